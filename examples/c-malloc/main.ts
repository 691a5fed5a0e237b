// The heap is a C guest's malloc: it lists what libc allocates, and catches a double free.

import { readFileSync } from "node:fs";
import { chars, formatTable, HeapError } from "keyheap";
import { instantiateGuest } from "keyheap/guest";
import { buildFolder } from "../build-folder.js";
import { clang } from "../clang.js";

interface Guest {
  shout(text: number): number;
  consume(text: number): void;
}

const output = `${buildFolder("c-malloc")}guest.wasm`;
clang(["examples/c-malloc/guest.c", "guest/keyheap.c", "-o", output]);

const { heap, exports: guest } = await instantiateGuest<Guest>(readFileSync(output));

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
