import { createHeap, f64, type Heap, i32, type Owned, struct } from "keyheap";
import { expect, test } from "vitest";
import { attached } from "../model/kinds.js";

test("shared memory that came without room for its page map is used once there is room", () => {
  const { heap, guest } = attached("grow", { shared: true });
  const size = 1 << 20;
  let calls = 0;
  guest.answer = () => (++calls === 2 ? "refuse" : "grant");
  expect(heap.allocator.malloc(size)).toBe(0);
  expect(heap.allocator.malloc(size)).not.toBe(0);
  expect(heap.stats().totalBytes).toBeLessThan(2 * size);
  heap.verify();
});

test("a reserve is given up when memory cannot grow", () => {
  using heap = createHeap({ maxBytes: 8 << 20 });
  heap.pool(f64).reserve(500_000);
  expect(heap.allocator.malloc(4 << 20)).not.toBe(0);
});

const Late = struct("Late", { id: i32 });

test.each<[string, (heap: Heap, owner: Owned) => unknown]>([
  ["a new type", (heap) => heap.alloc(Late)],
  ["a key", (heap, owner) => heap.keys.set("k".repeat(5000), owner)],
  ["a reserve", (heap) => heap.pool(i32).reserve(1000)],
])("in debug mode, freeing a full heap makes room for %s", (_name, allocate) => {
  using heap = createHeap({ debug: true, maxBytes: 1 << 18 });
  const owner = heap.alloc(i32);
  const { malloc, free } = heap.allocator;
  const addresses: number[] = [];
  for (const size of [4000, 500, 8]) {
    for (let address = malloc(size); address; address = malloc(size)) addresses.push(address);
  }
  for (const address of addresses) free(address);
  expect(() => allocate(heap, owner)).not.toThrow();
});
