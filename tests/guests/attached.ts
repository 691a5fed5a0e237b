import { attachHeap, f64, type Heap, struct, u8 } from "keyheap";
import { expect, test } from "vitest";
import { type GuestAllocator, interleave } from "./interleave.js";

export interface Guest extends GuestAllocator {
  memory: WebAssembly.Memory;
  malloc(size: number): number;
  free(address: number): void;
}

export interface Attached {
  heap: Heap;
  /** The sizes of what the heap has from the guest's `malloc`, by address. */
  regions: Map<number, number>;
}

export function attach({ memory, malloc, free }: Omit<Guest, keyof GuestAllocator>): Attached {
  const regions = new Map<number, number>();
  const heap = attachHeap({
    memory,
    malloc(size) {
      const address = malloc(size);
      if (address) regions.set(address >>> 0, size);
      return address;
    },
    free(address) {
      expect(regions.delete(address >>> 0), `${address} came from malloc`).toBe(true);
      free(address);
    },
  });
  return { heap, regions };
}

export function total(regions: Map<number, number>): number {
  return [...regions.values()].reduce((sum, size) => sum + size, 0);
}

export const Point = struct("Point", { x: f64, y: f64 });
export const MEBIBYTE = 2 ** 20;

/** What holds in every guest that has an allocator. `start` gives a new instance each time. */
export function testAttaching(start: () => Guest | Promise<Guest>): void {
  test("host and guest allocate at random from the start, and every byte survives", async () => {
    const guest = await start();
    const { heap, regions } = attach(guest);
    interleave(heap, guest, 1);
    expect(heap.dispose()).toEqual([]);
    expect(regions.size).toBe(0);
  });

  test("memory grows only inside the guest's malloc, and views outlive that", async () => {
    const guest = await start();
    const size = (): number => guest.memory.buffer.byteLength;
    const initial = size();
    let grownByGuest = 0;
    const { heap } = attach({
      ...guest,
      malloc(bytes) {
        const before = size();
        const address = guest.malloc(bytes);
        grownByGuest += size() - before;
        return address;
      },
    });
    const point = heap.alloc(Point, { x: 1.5 }).value;
    heap.allocArray(u8, initial + MEBIBYTE);
    expect(grownByGuest).toBeGreaterThan(0);
    expect(size()).toBe(initial + grownByGuest);
    expect(point.x).toBe(1.5);
  });

  test("empty regions go back to the guest while the heap lives", async () => {
    const { heap, regions } = attach(await start());
    const blocks = Array.from({ length: 4096 }, () => heap.allocArray(u8, 4096));
    expect(total(regions)).toBeGreaterThan(16 * MEBIBYTE);
    for (const block of blocks) block.dispose();
    expect(total(regions)).toBeLessThan(8 * MEBIBYTE);
    heap.verify();
  });

  test("disposing the heap returns every region, with blocks still in them", async () => {
    const { heap, regions } = attach(await start());
    heap.alloc(Point);
    heap.allocArray(u8, 3 * MEBIBYTE);
    expect(heap.dispose()).toHaveLength(2);
    expect(regions.size).toBe(0);
  });
}

/** Fills a guest that cannot grow far, and checks that the refusal cost nothing. */
export function exhaust(guest: Guest): unknown {
  const { heap, regions } = attach(guest);
  const point = heap.alloc(Point, { x: 7 });
  const blocks = [];
  let refusal: unknown;
  try {
    while (blocks.length < 1000) blocks.push(heap.allocArray(u8, MEBIBYTE));
  } catch (error) {
    refusal = error;
  }
  heap.verify();
  expect(heap.stats().liveBlocks).toBe(blocks.length + 1);
  for (const block of blocks) block.dispose();
  expect(heap.allocArray(u8, MEBIBYTE).value.length).toBe(MEBIBYTE);
  expect(point.value.x).toBe(7);
  heap.dispose();
  expect(regions.size).toBe(0);
  return refusal;
}
