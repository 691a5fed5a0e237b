import { toObject } from "keyheap";
import { expect, test } from "vitest";
import { randomBytes, randomRecord } from "../model/round-trip.js";
import { inEveryMode } from "../support/modes.js";
import { seeded } from "../support/random.js";

const TYPES = 150;
const FILLINGS = 12;

inEveryMode((newHeap) => {
  test("takes back what toObject gave as the same bytes", () => {
    const heap = newHeap();
    const random = seeded(3);
    for (let round = 0; round < TYPES; round++) {
      const { type, significant } = randomRecord(random);
      const bytesAt = (address: number) => new Uint8Array(heap.memory.buffer, address, type.size);
      using original = heap.alloc(type);
      for (let filling = 0; filling < FILLINGS; filling++) {
        const bytes = randomBytes(random, type.size);
        bytesAt(original.address).set(bytes);
        using assigned = heap.alloc(type);
        bytesAt(assigned.address).fill(0x55);
        const plain = toObject(original.value as object) as never;
        assigned.value = plain;
        using initialised = heap.alloc(type, plain);
        const offsets = new Set<number>();
        significant(bytes, 0, offsets);
        const dataOf = (all: Uint8Array) => Array.from(offsets, (at) => `${at}: ${all[at]}`);
        for (const copy of [assigned, initialised]) {
          expect(dataOf(bytesAt(copy.address)), `${type.name} ${bytes}`).toEqual(dataOf(bytes));
        }
      }
    }
  });
});
