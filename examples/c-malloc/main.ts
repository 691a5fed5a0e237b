// The heap is a C guest's malloc: it lists what libc allocates, and catches a double free.

import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { chars, createHeap, formatTable, HeapError } from "keyheap";
import { buildFolder } from "../build-folder.js";

interface Guest {
  shout(text: number): number;
  consume(text: number): void;
  _initialize(): void;
}

/** The linker refuses a guest whose data and stack need more than this. */
const RESERVE = 2 * 65536;

const output = `${buildFolder("c-malloc")}guest.wasm`;
execFileSync("clang", [
  ...["--target=wasm32-wasi", "-mexec-model=reactor", "-O2", "-Iguest"],
  `-Wl,--import-memory,--initial-memory=${RESERVE}`,
  ...["examples/c-malloc/guest.c", "-o", output],
]);

const heap = createHeap({ reserve: RESERVE });
const { instance } = await WebAssembly.instantiate(readFileSync(output), {
  env: { memory: heap.memory },
  keyheap: { ...heap.allocator, lookup: heap.keys.lookup },
});
const guest = instance.exports as unknown as Guest;
guest._initialize();

using quiet = heap.allocString("hello");
const address = guest.shout(quiet.address);
console.log(formatTable(heap.dump()));

const loud = heap.adopt(chars(), address);
console.log(`The guest made ${loud.value}.`);
guest.consume(loud.release());

try {
  guest.consume(address);
} catch (error) {
  if (!(error instanceof HeapError)) throw error;
  console.log(`${error.code}: ${error.message}`);
}
