// Real headers, checked by a compiler that has heard nothing from the importer but its exports.

import { rmSync } from "node:fs";
import { afterAll, describe, expect, test } from "vitest";
import { run } from "../support/compile.js";
import { findTool } from "../support/tools.js";
import { Workplace } from "./support.js";

const place = new Workplace();
afterAll(() => rmSync(place.folder, { recursive: true }));

const HEADERS = [
  ["wasi/api.h", "clang", "__wasi_subscription_t"],
  ["netinet/ip.h", "clang", "iphdr"],
  ["emscripten/html5.h", "emcc", "EmscriptenKeyboardEvent"],
  ["sqlite3.h", "clang", "sqlite3_module"],
  ["zlib.h", "clang", "z_stream"],
  ["SDL2/SDL_events.h", "clang", "SDL_Event"],
];

const NEEDED = ["clang", "emcc", "sqlite3.h", "zlib.h", "SDL.h"];

describe.skipIf(!NEEDED.every(findTool))("a published header", () => {
  test.each(HEADERS)(
    "%s imports, type-checks and agrees with %s",
    async (header, compiler, one) => {
      const file = `${header.replace(/\W/g, "_")}.ts`;
      expect(await place.import([header, "-o", file])).toEqual({ code: 0, stdout: "", stderr: "" });
      expect(await place.typeCheck([file])).toBe("");
      const module = await place.load(file);

      const machine = (await run("clang", ["-print-multiarch"])).trim();
      const flags =
        compiler === "clang" ? ["--target=wasm32-wasi", `-idirafter/usr/include/${machine}`] : [];
      const compile = (source: string, mode: string): Promise<string> =>
        run(compiler, [
          ...flags,
          mode,
          place.path(place.write("check.c", `#include <${header}>\n${source}`)),
        ]);
      const declared = await compile("", "-E");
      const facts = Object.entries(module).flatMap(([name, value]) => {
        if (typeof value !== "object") return `${name} == ${value}${value >= 2 ** 63 ? "ULL" : ""}`;
        if (value.kind === "opaque") return [];
        const tag = new RegExp(`(struct|union|enum) ${name}\\s*\\{`).exec(declared)?.[1];
        const type = tag ? `${tag} ${name}` : name;
        const fields = (value.definition.fields ?? []).filter(
          (field) => field.type.kind !== "bits",
        );
        return [
          `sizeof(${type}) == ${value.size} && _Alignof(${type}) == ${value.align}`,
          ...fields.map(
            ({ name: field, offset, type: { size } }) =>
              `__builtin_offsetof(${type}, ${field}) == ${offset} && sizeof(((${type} *)0)->${field}) == ${size}`,
          ),
        ];
      });
      expect(facts.join()).toContain(`${one})`);
      await compile(
        facts.map((fact) => `_Static_assert(${fact}, "");\n`).join(""),
        "-fsyntax-only",
      );
    },
  );
});
