// Modules of WebAssembly 3.0 are read, whether or not this engine can run them.

import { watch } from "keyheap/library";
import { expect, test } from "vitest";
import { findDlmalloc } from "../../src/allocators/fingerprints.js";
import { listInstructions } from "../../src/wasm/instructions.js";
import { ModuleInfo } from "../../src/wasm/module.js";
import { FormatError } from "../../src/wasm/reader.js";
import { fileOf, watching } from "../library/support.js";
import { refused, thrownBy } from "../support/refusals.js";
import { type Bytes, get, I32, i32, instantiate, withAllocator } from "./modules.js";

const FUNCREF = 0x70;

test("GC types take their places among the indexes of types", () => {
  const struct = [0x5f, 2, 0x78, 1, 0x63, 2, 0];
  const group = [0x4e, 2, [0x50, 0, struct], [0x4f, 1, 2, 0x5e, 0x64, 3, 1]];
  const { types } = new ModuleInfo(withAllocator({}, { types: [group, [0x60, 1, 0x63, 2, 0]] }));
  expect(types.slice(2)).toEqual([undefined, undefined, { parameters: [0x63], results: [] }]);
});

test("each family of instructions is stepped over exactly", () => {
  const instructions: Bytes[] = [
    [0x1f, 0x63, 0, 2, [0, 0, 0], [3, 1]], // try_table
    [0x06, 0x40], // try
    [0x18, 0], // delegate
    [0x13, 0, 0], // return_call_indirect
    [0x1c, 1, 0x64, 0x6e], // select with a type
    [0xfb, 24, 3, 0, 0x6e, 1], // br_on_cast
    [0xfb, 17, 1, 2], // array.copy
    [0x29, 0x43, 1, 0x80, 0x80, 0x80, 0x80, 0x80, 1], // i64.load, in a second memory of 64 bits
    [0xfd, 0x93, 2], // the last relaxed vector instruction
    [0xfd, 85, 1, 0, 7], // v128.load16_lane
    [0xfe, 78, 2, 0], // the last atomic instruction
    [0x0e, 2, 0, 0, 0], // br_table
  ];
  const module = new ModuleInfo(withAllocator({ all: { code: instructions } }));
  expect(listInstructions(module.code(2)).map(({ start, end }) => end - start)).toEqual([
    ...instructions.map((bytes) => [bytes].flat(3).length),
    1,
  ]);
});

test("an error has the offset of what could not be read", () => {
  const bytes = withAllocator({ newer: { code: [0xff] } });
  const code = new ModuleInfo(bytes).code(2);
  expect(thrownBy(() => code.next())).toMatchObject({ offset: bytes.lastIndexOf(0xff) });
  expect(thrownBy(() => new ModuleInfo(bytes.subarray(0, -1)))).toBeInstanceOf(FormatError);
});

test("dlmalloc is found where the heap's set-up comes before its first test", () => {
  const module = new ModuleInfo(fileOf("@cwasm/lodepng/lodepng.wasm"));
  const [malloc] = findDlmalloc(module);
  const code = [Array(2000).fill(0x01), [...module.code(malloc).rest()].slice(0, -1)];
  const padded = withAllocator({ padded: { parameters: [I32], results: [I32], code } });
  expect(findDlmalloc(new ModuleInfo(padded))).toEqual([2]);
});

test.each([
  [2, undefined],
  [3, "NOT_WATCHED"],
])("Rust code that calls function %i to allocate gives %s", (callee, code) => {
  const allocating = (parameters: number[], code: Bytes) => ({ parameters, results: [I32], code });
  const watcher = watching();
  const { make } = instantiate(
    withAllocator({
      __rust_alloc: allocating([I32, I32], [get(1), get(0), 0x10, 3]),
      talc_allocate: allocating([I32, I32], [i32(1), 0x40, 0, i32(16), 0x74]),
      make: allocating([], [i32(100), i32(8), 0x10, callee]),
    }),
  );
  make();
  if (code) expect(refused("NOT_WATCHED", () => watcher.dump())).toContain("inlined");
  else expect(watcher.dump()).toMatchObject([{ size: 100 }]);
});

test("a watched export goes wherever a funcref does, also after the watcher has ended", () => {
  const watcher = watch();
  const isNull = { parameters: [FUNCREF], results: [I32], code: [get(0), 0xd1] };
  const exports = instantiate(withAllocator({ isNull }));
  const uses = (): unknown[] => [
    exports.isNull(exports.free),
    typeof new WebAssembly.Table({ element: "anyfunc", initial: 1 }, exports.free).get(0),
    typeof new WebAssembly.Global({ value: "anyfunc" }, exports.free).value,
  ];
  expect(uses()).toEqual([0, "function", "function"]);
  watcher.dispose();
  expect(uses()).toEqual([0, "function", "function"]);
});

const TWO_MEMORIES = withAllocator({}, { memories: Array(2).fill([0, 2]) });

// Node 20 allows only one memory, and there this checks the reader alone.
test("of two memories the first is the heap's, whatever the order of the exports", () => {
  const module = new ModuleInfo(TWO_MEMORIES);
  expect([module.memories.length, module.exportOf(2, 0)]).toEqual([2, "memory"]);
  if (!WebAssembly.validate(TWO_MEMORIES)) return;
  const watcher = watching();
  expect(instantiate(TWO_MEMORIES).memory).toBe(watcher.memory);
});
