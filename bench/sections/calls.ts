// A call through `bind` and `callable`, against the unchecked glue that one would write by hand.

import { bindFunctions, callable, cstring, f32, functionPointer, i32, struct } from "keyheap";
import { instantiateGuest } from "keyheap/guest";
import type { Context } from "../support/contestants.js";
import { interleaved, mapValues, settle, type Table, times } from "../support/measure.js";

const CALLS = 10_000;
const Vec = struct("Vec", { x: f32, y: f32 });

type Exports = Record<string, (...values: number[]) => number>;
type Functions = Record<string, (...values: never[]) => unknown>;

/** For each function, its row's label and the statement that is repeated. */
const JOBS: Record<string, [label: string, start: string, step: string]> = {
  add: ["Two small structs in, one out", "{ x: 0, y: 0 }", "call(value, { x: 1, y: 0.5 })"],
  length: [
    "A string of 12 bytes",
    "0",
    'value + call(index & 1 ? "hello, world" : "HELLO, WORLD")',
  ],
  larger: ["Two integers", "0", "call(value, index)"],
};

/** It checks nothing, and keeps one scratch block for good, so it can be neither nested nor grown. */
async function byHand(binary: Uint8Array): Promise<Functions> {
  const { heap, exports } = await instantiateGuest<Exports>(binary);
  const { add, length, larger } = exports;
  const scratch = heap.allocator.malloc(256);
  const floats = new Float32Array(heap.memory.buffer, scratch, 6);
  const bytes = new Uint8Array(heap.memory.buffer, scratch, 256);
  return {
    add(a: { x: number; y: number }, b: { x: number; y: number }) {
      floats[0] = a.x;
      floats[1] = a.y;
      floats[2] = b.x;
      floats[3] = b.y;
      add(scratch + 16, scratch, scratch + 8);
      return { x: floats[4], y: floats[5] };
    },
    length(text: string) {
      for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
      bytes[text.length] = 0;
      return length(scratch);
    },
    larger,
  };
}

async function bound(binary: Uint8Array, codegen: boolean): Promise<Functions> {
  const { heap, exports } = await instantiateGuest(binary, { codegen });
  return bindFunctions(heap, exports, {
    add: () => [{ a: Vec, b: Vec }, Vec],
    length: () => [{ text: cstring }, i32],
    larger: () => [{ a: i32, b: i32 }, i32],
  });
}

async function callables(binary: Uint8Array): Promise<Functions> {
  const { heap, exports } = await instantiateGuest(binary);
  return {
    add: callable(heap, functionPointer([Vec, Vec], Vec), exports.add),
    length: callable(heap, functionPointer([cstring], i32), exports.length),
    larger: callable(heap, functionPointer([i32, i32], i32), exports.larger),
  };
}

export default async function ({ load }: Context): Promise<Table[]> {
  const binary = await load("calls.wasm");
  const contestants = {
    hand: await byHand(binary),
    bind: await bound(binary, true),
    callable: await callables(binary),
    withoutEval: await bound(binary, false),
  };
  const rows: Table["rows"] = [];
  for (const [name, [label, start, step]] of Object.entries(JOBS)) {
    // Each loop is compiled apart, as loops in a program are.
    const loops = mapValues(contestants, (functions, contestant) => {
      const body = `let value = ${start};
        for (let index = 0; index < ${CALLS}; index++) value = ${step.replace("call", `c.${name}`)};
        return JSON.stringify(value);`;
      return new Function("c", `return function ${contestant}() { ${body} };`)(functions);
    });
    if (new Set(Object.values(loops).map((loop) => loop())).size > 1)
      throw new Error(`${label} gave several results.`);
    for (let round = 0; round < 3; round++) {
      interleaved(loops, 5, 0);
      await settle();
    }
    const { hand, ...others } = interleaved(loops, 61);
    const ratios = Object.values(others).map((time) => times(time / hand));
    rows.push([label, ((hand * 1e6) / CALLS).toFixed(1), ...ratios]);
  }
  const columns = ["Call", "By hand, ns", "`bind`", "`callable`", "`bind` without eval"];
  return [{ title: "Calls", columns, rows }];
}
