// Attaches to a guest built with clang and wasi-libc, which sorts structs that the host owns.

import { readFileSync, writeFileSync } from "node:fs";
import { attachHeap, chars, struct, u16 } from "keyheap";
import { toC } from "keyheap/declare";
import { buildFolder } from "../build-folder.js";
import { clang } from "../clang.js";

interface Guest {
  memory: WebAssembly.Memory;
  malloc(size: number): number;
  free(address: number): void;
  rank(scores: number, count: number): void;
  _initialize(): void;
}

const Score = struct("Score", { player: chars(14), points: u16 });

const folder = buildFolder("wasi");
writeFileSync(`${folder}types.h`, toC([Score]));
clang([
  `-I${folder}`,
  "-Wl,--export=malloc,--export=free",
  ...["examples/wasi/guest.c", "-o", `${folder}guest.wasm`],
]);

const { instance } = await WebAssembly.instantiate(readFileSync(`${folder}guest.wasm`));
const guest = instance.exports as unknown as Guest;
guest._initialize();

const heap = attachHeap({ memory: guest.memory, malloc: guest.malloc, free: guest.free });
{
  using scores = heap.allocArray(Score, [
    { player: "Ada", points: 310 },
    { player: "Grace", points: 420 },
    { player: "Edsger", points: 150 },
  ]);
  guest.rank(scores.address, scores.value.length);
  for (const { player, points } of scores.value) console.log(`${player}: ${points}`);
}
console.log(`Leaks: ${heap.dispose().length}`);
