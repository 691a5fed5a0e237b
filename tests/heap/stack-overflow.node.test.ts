// The C functions and some short paths, called with every amount of stack from none to enough.

import { addressOf, chars, createHeap, i32, struct, u8 } from "keyheap";
import { expect, test } from "vitest";
import { Abi, Root } from "../../src/core/abi.generated.js";
import { KINDS } from "../model/kinds.js";
import { load, rootOf, slotsOf } from "../model/metadata.js";
import { seeded } from "../support/random.js";

const SIZES = [24, 900, 5000, 20_000, 70_000, 300_000];
const ROUNDS = 2;
const BURST = 60;

/** Tries `action` at the end of the stack, and again with more room each time that it overflows. */
function onLeastStack(action: () => void): number {
  let overflows = 0;
  let failure: unknown;
  const descend = (): void => {
    try {
      descend();
    } catch {
      try {
        action();
      } catch (error) {
        overflows++;
        if (error instanceof RangeError) throw error;
        failure = error;
      }
    }
  };
  descend();
  if (failure) throw failure;
  return overflows;
}

test.each(["own", "attached-malloc", "attached-grow", "sampled", "shared"])(
  "on a heap of the kind %s, a call that overflows the stack changes nothing",
  (kind) => {
    const random = seeded(3);
    const { heap } = KINDS[kind](random);
    const { calloc, realloc, free } = heap.allocator;
    let overflows = 0;
    const check = (live: number[]): void => {
      heap.verify();
      expect(load(heap, rootOf(heap) + Root.lock)).toBe(0);
      expect(heap.dump().map(({ address }) => address)).toEqual(live.toSorted((a, b) => a - b));
    };
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    try {
      for (let round = 0; round < ROUNDS; round++) {
        for (const size of SIZES) {
          const live = new Array<number>(size > 50_000 ? 3 : BURST).fill(0);
          // Each burst goes on from the call that overflowed, until that one succeeds.
          const burst = (call: (address: number) => number): void => {
            let index = 0;
            overflows += onLeastStack(() => {
              for (; index < live.length; index++) live[index] = call(live[index]);
            });
            check(live.filter(Boolean));
          };
          burst(() => calloc(1, size));
          // A view gives the slab a window, which releasing it must close.
          for (const address of live) addressOf(heap.viewArray(u8, address, 1));
          burst((address) => realloc(address, size + (size >> 3)));
          burst((address) => free(address) ?? 0);
        }
      }
    } finally {
      Error.stackTraceLimit = limit;
    }
    expect(overflows).toBeGreaterThan(100);
  },
);

test.each(["own", "attached-malloc", "shared"])(
  "on a heap of the kind %s, a change of keys that overflows the stack loses no memory",
  (kind) => {
    const Entry = struct("Entry", { id: i32 });
    const keys = Array.from({ length: 150 }, (_, id) => `${id * 7}`.padEnd(id % 90, "x"));
    keys.push("a key in a large block".padEnd(70_000));
    /** Returns how many blocks of metadata the heap has after the sets, and after the deletes. */
    const metadataAfter = (call: (action: () => void) => unknown): number[] => {
      const { heap } = KINDS[kind](seeded(3));
      const owners = keys.map(() => heap.alloc(Entry));
      const steps = [
        (index: number) => heap.keys.set(keys[index], owners[index]),
        (index: number) => heap.keys.delete(Entry, keys[index]),
      ];
      return steps.map((step) => {
        for (const index of keys.keys()) call(() => step(index));
        heap.verify();
        // Counting also sweeps away a key whose block was freed just before an overflow.
        expect(heap.keys.count(Entry)).toBe(step === steps[0] ? keys.length : 0);
        const slabs = heap.snapshot({ bytes: 0 }).pages.filter(({ use }) => use === "metadata");
        const slots = slabs.flatMap(({ address }) => slotsOf(heap, address));
        return slots.filter((slot) => load(heap, slot) === Abi.RESERVED).length;
      });
    };
    const expected = metadataAfter((action) => action());
    expect(expected[0]).toBeGreaterThan(keys.length);
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    try {
      expect(metadataAfter(onLeastStack)).toEqual(expected);
    } finally {
      Error.stackTraceLimit = limit;
    }
  },
);

test("a move or an assignment of text that overflows the stack changes nothing", () => {
  const Label = struct("Label", { id: i32, text: chars(8) });
  const limit = Error.stackTraceLimit;
  Error.stackTraceLimit = 0;
  try {
    // Unused arguments move the end of the stack by a word at a time.
    for (let padding = 0; padding < 16; padding++) {
      const heap = createHeap();
      let label = heap.alloc(Label, { text: "old" });
      const { value } = label;
      const first = new Uint8Array(heap.memory.buffer, label.address + Label.offsetOf("text"), 1);
      let wasEmptied = false;
      const move = (): void => {
        label = label.move();
      };
      const assign = (): void => {
        wasEmptied ||= first[0] === 0;
        value.text = "néw";
      };
      for (const action of [move, assign])
        Reflect.apply(onLeastStack, null, [action, ...new Array(padding)]);
      expect([wasEmptied, label.value.text]).toEqual([false, "néw"]);
    }
  } finally {
    Error.stackTraceLimit = limit;
  }
});
