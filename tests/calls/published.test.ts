// Bindings to what other toolchains and other people have built.

import { readFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { delimiter, resolve } from "node:path";
import { attachLibrary } from "keyheap/library";
import { afterAll, expect, test } from "vitest";
import { Workplace } from "../import/support.js";
import { run } from "../support/compile.js";
import { printedBy } from "../support/console.js";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { importLibrary, SOURCES } from "./library.js";

const place = new Workplace();
afterAll(() => rmSync(place.folder, { recursive: true }));

test.skipIf(!findTool("clang") || !findTool("sqlite3.h"))(
  "the example binds the published SQLite, compiles and leaks nothing",
  async () => {
    const main = resolve("examples/sqlite-binding/main.ts");
    expect(await printedBy(() => import(main))).toEqual([
      "Error: no such table: comets",
      "SELECT name FROM moons WHERE planet = 'Jupiter' ORDER BY name",
      "Moon: Europa",
      "Moon: Io",
      "Alive: sqlite3,sqlite3_stmt",
      "Leaks: 0",
    ]);
    expect(await place.typeCheck([resolve("examples/sqlite-binding/query.ts")])).toBe("");
  },
);

test.skipIf(!findTool("clang") || !findTool("emcc"))(
  "an Emscripten module is bound through its wrappers, which are checked and keep their stack",
  async () => {
    const { bind } = await importLibrary(place);
    // npm puts a wasm-opt on PATH that is too new for Debian's emcc.
    const folders = (process.env.PATH ?? "").split(delimiter);
    const PATH = folders.filter((folder) => !folder.includes("node_modules")).join(delimiter);
    const env = { NODE_PATH: "/usr/share/nodejs", ...process.env, PATH };
    const settings = [
      "MODULARIZE",
      "ALLOW_TABLE_GROWTH",
      "NODEJS_CATCH_EXIT=0",
      "NODEJS_CATCH_REJECTION=0",
    ];
    const flags = ["-O1", "-w", ...settings.map((setting) => `-s${setting}`), "-o", "guest.cjs"];
    await run("emcc", [...SOURCES, ...flags], { cwd: place.folder, env });
    const factory = createRequire(import.meta.url)(place.path("guest.cjs"));
    const wasmBinary = readFileSync(place.path("guest.wasm"));
    const { heap, library } = await attachLibrary(() => factory({ wasmBinary }));
    refused("TYPE_MISMATCH", () => bind(heap, { _vec_sum: library._text_count }).vec_sum([]));
    const c = bind(heap, library);
    const level = c.stack_level();
    expect(() => c.deep_trap()).toThrow();
    {
      using store = c.store_open("abc").store;
      expect([c.store_size(store), c.text_repeat("ab", 2), c.stack_level()]).toEqual([
        3,
        "abab",
        level,
      ]);
    }
    expect([c.live_objects(), heap.dump()]).toEqual([0, []]);
  },
);
