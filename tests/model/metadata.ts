// Reading a heap's own structures by their named offsets, for tests that count or damage them.

import { Abi, Slab } from "../../src/core/abi.generated.js";
import { type Heap, u8 } from "../../src/index.js";

export function rootOf(heap: Heap): number {
  return heap.empty(u8).store.root;
}

export function load(heap: Heap, address: number): number {
  return new DataView(heap.memory.buffer).getUint32(address, true);
}

export function store(heap: Heap, address: number, value: number): void {
  new DataView(heap.memory.buffer).setUint32(address, value, true);
}

/** The addresses of a list's members. `link` is the offset of each one's link to the next. */
export function listFrom(heap: Heap, head: number, link: number): number[] {
  const members: number[] = [];
  for (let at = load(heap, head); at; at = load(heap, at + link)) members.push(at);
  return members;
}

export function slotsOf(heap: Heap, slab: number): number[] {
  const length = load(heap, slab + Slab.capacity);
  return Array.from({ length }, (_, index) => slab + Slab.SIZE + index * 4);
}

/** Type records, pools, notes, key nodes and the like. */
export function countMetadataBlocks(heap: Heap): number {
  return heap
    .snapshot({ bytes: 0 })
    .pages.filter(({ use }) => use === "metadata")
    .flatMap(({ address }) => slotsOf(heap, address))
    .filter((slot) => load(heap, slot) === Abi.RESERVED).length;
}
