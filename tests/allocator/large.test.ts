// Blocks above 64 KiB: how they are reused once freed, and how an address inside one is found.

import { attachHeap, createHeap, u8 } from "keyheap";
import { expect, test } from "vitest";
import { seeded } from "../support/random.js";
import { refused } from "../support/refusals.js";

const MEBIBYTE = 2 ** 20;

/** Returns a heap, and a freed block that lies above a free run and below a live block. */
function heapWithSpare(size: number) {
  const heap = createHeap();
  const { malloc, free } = heap.allocator;
  const [below, spare] = [size * 2, size, size].map((bytes) => malloc(bytes));
  const view = heap.viewArray(u8, spare, size);
  free(below);
  free(spare);
  return { heap, spare, view };
}

test("a freed block is reused whole for a request that is a little smaller", () => {
  const { heap, spare } = heapWithSpare(200_000);
  expect(heap.allocator.malloc(170_000)).toBe(spare);
  heap.verify();
});

test("a freed block is not spent on a much smaller request, nor given for a larger one", () => {
  for (const size of [100_000, 150_000, 202_000]) {
    const { heap } = heapWithSpare(200_000);
    const { malloc, malloc_usable_size } = heap.allocator;
    const room = malloc_usable_size(malloc(size));
    expect(room).toBeGreaterThanOrEqual(size);
    expect(room).toBeLessThan(size + 1024);
    heap.verify();
  }
});

test("a block that waits to be reused is dead, and its old view stays dead after reuse", () => {
  const { heap, spare, view } = heapWithSpare(200_000);
  const { malloc, realloc, free } = heap.allocator;
  refused("DOUBLE_FREE", () => free(spare));
  refused("DOUBLE_FREE", () => realloc(spare, 10));
  expect(heap.stats().liveBlocks).toBe(1);
  expect(malloc(200_000)).toBe(spare);
  refused("USE_AFTER_FREE", () => view.get(0));
});

test("freed blocks merge before memory grows", () => {
  const { heap } = heapWithSpare(200_000);
  const { totalBytes } = heap.stats();
  expect(heap.allocator.malloc(590_000)).not.toBe(0);
  expect(heap.stats().totalBytes).toBe(totalBytes);
});

test("a block grows in place into a neighbour that has just been freed", () => {
  const { malloc, realloc, free } = createHeap().allocator;
  const [block, neighbour] = [200_000, 200_000, 200_000].map((size) => malloc(size));
  free(neighbour);
  expect(realloc(block, 390_000)).toBe(block);
});

test("after many blocks are freed, a new one does not split the room that they leave", () => {
  const heap = createHeap();
  const { malloc, free } = heap.allocator;
  const blocks = Array.from({ length: 100 }, () => malloc(MEBIBYTE / 2));
  for (const index of blocks.keys()) free(blocks[(index + 50) % 100]);
  const { totalBytes } = heap.stats();
  expect([malloc(MEBIBYTE / 2), malloc(48 * MEBIBYTE)]).not.toContain(0);
  expect(heap.stats().totalBytes).toBe(totalBytes);
});

test("blocks that are replaced at random never overlap", () => {
  const heap = createHeap();
  const { malloc, calloc, realloc, free } = heap.allocator;
  const random = seeded(5);
  const live = Array.from({ length: 24 }, () => ({ start: 0, end: 0 }));
  for (let step = 0; step < 3000; step++) {
    const block = live[random(live.length)];
    const size = 60_000 + random(random(400_000) + 1);
    const way = random(40);
    if (way) free(block.start);
    block.start = way > 1 ? malloc(size) : way ? calloc(1, size) : realloc(block.start, size);
    block.end = block.start + size;
    expect(live.filter(({ start, end }) => start < block.end && block.start < end)).toEqual([
      block,
    ]);
    if (step % 100 === 0) heap.verify();
  }
});

test("an address anywhere inside a block is traced to it, however long the block is", () => {
  const heap = createHeap();
  const { malloc, free } = heap.allocator;
  const random = seeded(6);
  for (const size of [70_000, 5 * MEBIBYTE, 100_000, 270 * MEBIBYTE, 9 * MEBIBYTE]) {
    const block = malloc(size);
    const offsets = [1, size - 1, ...Array.from({ length: 60 }, () => 1 + random(size - 1))];
    for (const offset of offsets) {
      expect(refused("INVALID_ADDRESS", () => free(block + offset))).toContain(block.toString(16));
    }
  }
  heap.verify();
});

/** Attaches a heap to a guest, and gives it 64 large blocks. `replace` renews `count` of them. */
function attachedWithLargeBlocks(pages: { initial: number; maximum: number }) {
  const memory = new WebAssembly.Memory(pages);
  const lent = new Map<number, number>();
  const calls = { count: 0 };
  // This guest takes the first gap that fits, and grows its memory if it must and may.
  const guestMalloc = (size: number): number => {
    calls.count++;
    let address = 1024;
    for (const [start, bytes] of [...lent].sort(([a], [b]) => a - b)) {
      if (address + size <= start) break;
      address = start + bytes;
    }
    const lacking = address + size - memory.buffer.byteLength;
    if (lacking > 0) memory.grow(Math.ceil(lacking / 65536));
    lent.set(address, size);
    return address;
  };
  const heap = attachHeap({ memory, malloc: guestMalloc, free: (address) => lent.delete(address) });
  const { malloc, free } = heap.allocator;
  const random = seeded(9);
  const blocks = Array.from({ length: 64 }, () => malloc(70_000 + random(900_000)));
  const replace = (count: number): void => {
    for (let step = 0; step < count; step++) {
      const index = random(blocks.length);
      free(blocks[index]);
      blocks[index] = malloc(70_000 + random(900_000));
    }
  };
  const lentBytes = (): number => [...lent.values()].reduce((sum, bytes) => sum + bytes);
  return { heap, blocks, replace, calls, lentBytes };
}

test("an attached heap that replaces large blocks seldom calls its guest, and gives all back", () => {
  const pages = { initial: 1, maximum: 2048 };
  const { heap, blocks, replace, calls, lentBytes } = attachedWithLargeBlocks(pages);
  const before = calls.count;
  replace(5000);
  expect(calls.count - before).toBeLessThan(20);
  heap.verify();
  for (const block of blocks) heap.allocator.free(block);
  expect(lentBytes()).toBeLessThan(MEBIBYTE);
  heap.verify();
});

test("a guest whose memory may be fixed gets each empty region back at once", () => {
  const { heap, replace, lentBytes } = attachedWithLargeBlocks({ initial: 2048, maximum: 2048 });
  replace(100);
  const before = lentBytes();
  heap.allocator.free(heap.allocator.malloc(2 * MEBIBYTE));
  expect(lentBytes()).toBe(before);
});

test("a guest that is full gets the empty regions back, and can then serve a larger request", () => {
  const { heap, blocks } = attachedWithLargeBlocks({ initial: 1, maximum: 540 });
  const { malloc, free } = heap.allocator;
  // Allocating in between keeps the frees from counting as a burst.
  for (const block of blocks.slice(0, 24)) {
    free(block);
    free(malloc(70_000));
  }
  expect(malloc(3.5 * MEBIBYTE)).not.toBe(0);
  heap.verify();
});
