import { attachHeap, createHeap, f32, i32, owned, struct, take, u8 } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { seeded } from "../support/random.js";
import { refused } from "../support/refusals.js";

const MEBIBYTE = 2 ** 20;

inEveryMode((newHeap) => {
  test("two buffers that realloc grows in turn keep their bytes, and copy a few times their size", () => {
    const heap = newHeap();
    const { malloc, realloc } = heap.allocator;
    const [step, steps] = [3000, 700];
    const buffers = [0, 0];
    let copied = 0;
    for (let count = 0; count < steps; count++) {
      for (const [index, old] of buffers.entries()) {
        buffers[index] = realloc(old, (count + 1) * step);
        if (buffers[index] !== old) copied += count * step;
        new Uint8Array(heap.memory.buffer, buffers[index] + count * step, step).fill(count + index);
      }
      malloc(200);
    }
    expect(copied / (2 * step * steps)).toBeLessThan(16);
    for (const [index, address] of buffers.entries()) {
      const bytes = new Uint8Array(heap.memory.buffer, address, step * steps);
      expect(bytes.findIndex((byte, at) => byte !== ((at / step + index) & 255))).toBe(-1);
    }
  });

  test("an array that grows in steps keeps its elements, children, alignment and age", () => {
    const heap = newHeap();
    const Child = struct("Child", { id: i32 });
    const Row = struct("Row", { mass: f32, child: owned(() => Child) }, { align: 256 });
    const rows = heap.allocArray(Row, 1);
    const mark = heap.mark();
    const steps = 400;
    let copied = 0;
    for (let count = 1; count <= steps; count++) {
      const { address, value } = rows;
      const first = value.get(0);
      rows.resize(count * 8);
      if (rows.address !== address) copied += count;
      refused("USE_AFTER_FREE", () => first.mass);
      const last = rows.value.get(count * 8 - 1);
      expect([rows.address % 256, last.mass, last.child]).toEqual([0, 0, null]);
      last.child = heap.alloc(Child, { id: count }).asChild();
      heap.allocator.malloc(3000);
    }
    expect(copied / steps).toBeLessThan(20);
    expect(heap.dump({ since: mark }).filter(({ address }) => address === rows.address)).toEqual(
      [],
    );
    using child = take(rows.value.get(7), "child");
    expect([child.value.id, rows.value.get(200 * 8 - 1).child.id]).toEqual([1, 200]);
    heap.verify();
    rows.dispose();
    expect(heap.dump({ type: Child })).toHaveLength(1);
  });
});

test.each([
  [false, 100],
  [false, 1500],
  [true, 1500],
])(
  "a buffer that grows among small blocks needs no second copy (shared: %s, %i B)",
  (shared, small) => {
    const heap = createHeap({ shared, maxBytes: 64 * MEBIBYTE });
    const array = heap.allocArray(u8, 1);
    for (let count = 1; count <= 1000; count++) {
      array.resize(count * 20_000);
      heap.allocator.malloc(small);
      expect(heap.stats().totalBytes).toBeLessThan(count * (20_000 + small) * 1.3 + 2 * MEBIBYTE);
    }
    heap.verify();
  },
);

test("debug mode guards the new end of a block that has grown, and checks the old one first", () => {
  const heap = createHeap({ debug: true });
  const { malloc, realloc } = heap.allocator;
  const address = realloc(malloc(100_000), 100_100);
  const bytes = new Uint8Array(heap.memory.buffer);
  bytes.fill(1, address, address + 100_100);
  heap.verify();
  bytes[address + 100_100] ^= 1;
  expect(refused("CORRUPTED", () => realloc(address, 100_200))).toContain("byte 100100");
});

test("a guest whose memory is fixed is never asked for much more than a block needs", () => {
  const memory = new WebAssembly.Memory({ initial: 512, maximum: 512 });
  let top = 1024;
  let largest = 0;
  const malloc = (size: number): number => {
    largest = Math.max(largest, size);
    top += size;
    return top - size;
  };
  const heap = attachHeap({ memory, malloc, free() {} });
  while (top < 31 * MEBIBYTE) heap.allocator.malloc(5000);
  expect(largest).toBeLessThanOrEqual(MEBIBYTE / 4);
  heap.verify();
});

test("a full heap reuses a single freed block of any slab", () => {
  const heap = createHeap({ maxBytes: MEBIBYTE });
  const { malloc, free } = heap.allocator;
  const blocks: number[] = [];
  for (let address = malloc(32); address; address = malloc(32)) blocks.push(address);
  for (let index = 0; index < blocks.length; index += 997) {
    free(blocks[index]);
    expect([malloc(32), malloc(32)]).toEqual([blocks[index], 0]);
  }
  heap.verify();
});

test("blocks that are allocated together lie together, however the last ones were freed", () => {
  const { malloc, free } = createHeap().allocator;
  const count = 10_007;
  const old = Array.from({ length: count }, () => malloc(48));
  for (let index = 0; index < count; index++) free(old[(index * 4099) % count]);
  const blocks = Array.from({ length: count }, () => malloc(48));
  const adjacent = blocks.filter((address, index) => blocks[index + 1] === address + 48);
  expect(adjacent.length / count).toBeGreaterThan(0.9);
});

test("realloc gives back what a block no longer needs", () => {
  const heap = createHeap();
  const { malloc, realloc } = heap.allocator;
  for (let count = 0; count < 4000; count++) realloc(malloc(4096), 1200);
  expect(heap.memory.buffer.byteLength).toBeLessThan(1.5 * 4000 * 1200);
});

test.each([1, 4])("a heap of %i MiB is mostly full before many size classes fail", (mebibytes) => {
  const { malloc } = createHeap({ maxBytes: mebibytes * MEBIBYTE }).allocator;
  const sizeOf = (count: number): number => 16 + (count % 50) * 16;
  let used = 0;
  for (let count = 0; malloc(sizeOf(count)); count++) used += sizeOf(count);
  expect(used / MEBIBYTE / mebibytes).toBeGreaterThan(mebibytes === 1 ? 0.75 : 0.8);
});

test("pools that compete for pages get room to spare, but not much", () => {
  const heap = createHeap();
  const { malloc, free } = heap.allocator;
  const random = seeded(3);
  const blocks = new Array(16).fill(0);
  for (let step = 0; step < 50_000; step++) {
    const index = random(blocks.length);
    free(blocks[index]);
    blocks[index] = malloc(1000 + random(60_000));
  }
  heap.verify();
  expect(heap.memory.buffer.byteLength / MEBIBYTE).toBeGreaterThan(1.5);
  expect(heap.memory.buffer.byteLength / MEBIBYTE).toBeLessThan(3);
});
