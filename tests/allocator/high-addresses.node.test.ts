// Memory that is never touched costs nothing, so these heaps are cheap although they span 4 GiB.

import { addressOf, attachHeap, createHeap, i32, owned, pointer, struct, u8 } from "keyheap";
import { expect, test } from "vitest";
import { refused } from "../support/refusals.js";

const GIBIBYTE = 2 ** 30;
const Item = struct("Item", { id: i32, next: owned(() => Item), peer: pointer(() => Item) });

function attachedAbove(reserve: number) {
  const { memory, allocator } = createHeap({ reserve });
  return attachHeap({ memory, malloc: allocator.malloc, free: allocator.free });
}

test.each([
  ["its own memory", () => createHeap({ reserve: 3 * GIBIBYTE })],
  ["debug mode", () => createHeap({ reserve: 3 * GIBIBYTE, debug: true, onLostOwner() {} })],
  [
    "shared memory",
    () => createHeap({ reserve: 3 * GIBIBYTE, shared: true, maxBytes: 4 * GIBIBYTE }),
  ],
  ["a guest's memory", () => attachedAbove(3 * GIBIBYTE)],
])("in %s, addresses above 2 GiB are accepted signed and reported unsigned", (_name, make) => {
  const heap = make();
  const signed = heap.allocator.calloc(1, Item.size);
  expect(signed).toBeLessThan(0);
  const owner = heap.adopt(Item, signed);
  owner.value.next = heap.alloc(Item, { id: 2, peer: signed }).asChild();
  heap.view(Item, signed).id = 1;
  expect([owner.address, addressOf(owner.value.next.peer)]).toEqual([signed >>> 0, signed >>> 0]);
  expect(heap.viewArray(i32, signed, 1).get(0)).toBe(1);
  const mark = heap.mark();
  heap.keys.set("high", heap.receive(Item, owner.transfer()));
  const shared = heap.allocString("text").share();
  expect([heap.keys.get(Item, "high").next.id, shared.weak().lock().value]).toEqual([2, "text"]);
  expect(heap.dump({ since: mark, type: "string" })).toMatchObject([{ address: shared.address }]);
  expect(heap.snapshot().blocks.every((block) => block.address > 3 * GIBIBYTE)).toBe(true);
  for (let round = 0; round < 3; round++) heap.alloc(i32).dispose();
  heap.keys.delete(Item, "high");
  expect(refused("DOUBLE_FREE", () => heap.allocator.free(signed))).toContain(
    `0x${(signed >>> 0).toString(16)}`,
  );
  heap.verify();
  expect(heap.dispose()).toHaveLength(1);
});

test("all 4 GiB can be used, to the last page, and used again as one block", () => {
  const heap = createHeap();
  const { malloc, free } = heap.allocator;
  const blocks: number[] = [];
  for (const size of [GIBIBYTE, 2 ** 24, 2 ** 16, 64]) {
    for (let address = malloc(size); address; address = malloc(size)) blocks.push(address);
  }
  expect(heap.memory.buffer.byteLength).toBe(4 * GIBIBYTE);
  expect(heap.stats().liveBytes / (4 * GIBIBYTE)).toBeGreaterThan(0.995);
  refused("OUT_OF_MEMORY", () => heap.alloc(Item));
  heap.verify();
  for (const address of blocks) free(address);
  const size = 4 * GIBIBYTE - 2 ** 25;
  const whole = heap.viewArray(u8, malloc(size), size);
  whole.set(size - 1, 7);
  expect(whole.get(size - 1)).toBe(7);
  heap.verify();
});
