// The library in fixtures/, imported and built as a user would.

import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { expect } from "vitest";
import type { Workplace } from "../import/support.js";
import { run } from "../support/compile.js";

export const FIXTURES = resolve("tests/calls/fixtures");
export const SOURCES = [`${FIXTURES}/library.c`, "exports.c"];

/** Writes library.ts and exports.c, and loads the former. */
export async function importLibrary(place: Workplace) {
  const outputs = ["--functions", "-o", "library.ts", "--wrappers", "exports.c"];
  const rules = ["--as", `@${FIXTURES}/library.rules`];
  expect(await place.import([`${FIXTURES}/library.h`, ...outputs, ...rules])).toEqual({
    code: 0,
    stdout: "",
    stderr: "keyheap: warning: too_wide is left out: it passes long double by value.\n",
  });
  return place.load("library.ts");
}

export async function buildGuest(place: Workplace, name: string, args: string[]) {
  const target = ["--target=wasm32-wasi", "-mexec-model=reactor"];
  await run("clang", [...target, ...args, "-o", name], { cwd: place.folder });
  return new Uint8Array(readFileSync(place.path(name)));
}
