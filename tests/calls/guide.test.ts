// The guide's way from a header to a first call, followed as it is written.

import { mkdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { resolve } from "node:path";
import { afterAll, expect, test } from "vitest";
import { Workplace } from "../import/support.js";
import { run } from "../support/compile.js";
import { printedBy } from "../support/console.js";
import { findTool } from "../support/tools.js";

const place = new Workplace();
afterAll(() => rmSync(place.folder, { recursive: true }));

test.skipIf(!findTool("clang"))("the guide's first call prints what it says", async () => {
  const guide = readFileSync("docs/guide.md", "utf8");
  const [section] = /^## Start from a header$.*?(?=^## )/ms.exec(guide) ?? [""];
  const [header, source, commands, program] = Array.from(
    section.matchAll(/^```\w+\n(.*?)^```$/gms),
    ([, code]) => code,
  );
  const [importing, compiling] = commands
    .trim()
    .split("\n")
    .map((line) => line.split(" "));
  place.write("words.h", header);
  place.write("words.c", source);
  mkdirSync(place.path("node_modules/keyheap"), { recursive: true });
  symlinkSync(resolve("guest"), place.path("node_modules/keyheap/guest"), "junction");
  expect(await place.import(importing.slice("npx keyheap import".split(" ").length))).toEqual({
    code: 0,
    stdout: "",
    stderr: "",
  });
  await run(compiling[0], compiling.slice(1), { cwd: place.folder });
  rmSync(place.path("node_modules"), { recursive: true });
  place.write("main.ts", program.replace('"words.wasm"', JSON.stringify(place.path("words.wasm"))));
  const [, promised] = /; \/\/ (.*)$/m.exec(program) ?? [];
  expect(await printedBy(() => place.load("main.ts"))).toEqual([promised]);
});
