// Each kind of mistake is caught, with each way to allocate, and its correct twin is not blamed.

import { describe, expect, test } from "vitest";
import { findTool } from "../support/tools.js";
import { type Attempt, onTheHeap, withEmscripten, withRust, withWasiLibc } from "./builds.js";
import { plantMistakes } from "./mistakes.js";

const SEED = Number(process.env.KEYHEAP_SEED ?? 1);
const ROUNDS = 5;
const [clang, emcc, rustc] = ["clang", "em++", "rustc for wasm32"].map(findTool);

type Build = (source: string, isOptimised: boolean) => Promise<Attempt>;

const dlmalloc: Build = (source, isOptimised) => withEmscripten(source, isOptimised, "dlmalloc");
const emmalloc: Build = (source, isOptimised) => withEmscripten(source, isOptimised, "emmalloc");
const rust: Build = (source, isOptimised) => withRust(rustc as string, source, isOptimised);

/** The last of each is whether to try it optimised, unless a seed is given, which tries both ways. */
const BUILDS: [string, "C" | "Rust", string | undefined, Build, boolean[]][] = [
  ["wasi-libc's dlmalloc", "C", clang, withWasiLibc, [false, true]],
  ["a keyheap heap", "C", clang, onTheHeap, [true]],
  ["Emscripten's dlmalloc", "C", emcc, dlmalloc, [true]],
  ["emmalloc", "C", emcc, emmalloc, [false]],
  ["Rust's dlmalloc", "Rust", rustc, rust, [false, true]],
];

describe.each(BUILDS)("on %s", (_, language, tool, build, ways) => {
  const each = test.skipIf(!tool).each(process.env.KEYHEAP_SEED ? [false, true] : ways);
  each("each planted mistake is caught (optimised and stripped: %s)", async (isOptimised) => {
    const { source, mistakes } = plantMistakes(language, SEED, ROUNDS);
    const attempt = await build(source, isOptimised);
    const wrong: string[] = [];
    for (const [which, { kind, code, source }] of mistakes.entries()) {
      const alarm = await attempt(which, false);
      if (alarm) wrong.push(`${alarm} for a correct ${source}`);
      const found = code && (await attempt(which, true));
      if (found !== code) wrong.push(`${found} for a ${kind}: ${source}`);
    }
    expect(wrong).toEqual([]);
  });
});
