// A view by address has fast paths that remember slabs and gaps. Each test first lets them learn.

import { array, attachHeap, createHeap, f32, f64, i32, owned, struct, take, u8 } from "keyheap";
import { describe, expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Vec = struct("Vec", { x: f32, y: f32 });
const Pair = struct("Pair", { left: i32, right: i32 });
const Holder = struct("Holder", { child: owned(() => Vec), other: owned(() => Vec) });

inEveryMode((newHeap) => {
  test("a block that has been viewed is still refused as another type, inside, or once freed", () => {
    const heap = newHeap();
    const [first, second] = [heap.alloc(Vec, { x: 1 }), heap.alloc(Vec, { x: 2 })];
    const { address } = second;
    for (let round = 0; round < 3; round++) expect(heap.view(Vec, address).x).toBe(2);
    refused("TYPE_MISMATCH", () => heap.view(Pair, address));
    refused("TYPE_MISMATCH", () => heap.view(Vec, first.address + 4));
    refused("INVALID_ADDRESS", () => heap.view(Vec, address + 0.5));
    refused("INVALID_ADDRESS", () => heap.view(Vec, `${address}` as never));
    second.dispose();
    refused("USE_AFTER_FREE", () => heap.view(Vec, address));
  });

  test("an array that has been viewed is refused past its end, and as another element", () => {
    const heap = newHeap();
    const { address } = heap.allocArray(f32, [1, 2, 3]);
    for (const length of [3, 3, 2, 0]) {
      expect([...heap.viewArray(f32, address, length)]).toEqual([1, 2, 3].slice(0, length));
    }
    expect(() => heap.viewArray(f32, address, 4)).toThrow(/TYPE_MISMATCH|has no f32\[4\]|past/);
    refused("TYPE_MISMATCH", () => heap.viewArray(i32, address, 3));
    refused("TYPE_MISMATCH", () => heap.view(Pair, address));
    for (const length of [-1, 1.5, "2", undefined]) {
      refused("INVALID_VALUE", () => heap.viewArray(f32, address, length as never));
    }
  });

  test("a view of a block from malloc is as long as the block, and dies with it", () => {
    const heap = newHeap();
    const address = heap.allocator.malloc(16);
    const views = [heap.view(Vec, address), heap.view(Vec, address)];
    heap.viewArray(f64, address, 2).set(1, 5);
    refused("OUT_OF_BOUNDS", () => heap.viewArray(f64, address, 3));
    refused("OUT_OF_BOUNDS", () => heap.view(array(Vec, 3), address));
    heap.allocator.free(address);
    heap.allocator.malloc(16);
    for (const view of views) refused("USE_AFTER_FREE", () => view.x);
  });

  test("a field that has been followed does not reach the block once another holds it", () => {
    const heap = newHeap();
    const holder = heap.alloc(Holder, { child: heap.alloc(Vec, { x: 3 }) });
    for (let round = 0; round < 3; round++) expect(holder.value.child?.x).toBe(3);
    const child = take(holder.value, "child");
    const stale = heap.viewArray(u8, holder.address, 4).typedArray();
    new DataView(stale.buffer).setUint32(holder.address, child.address, true);
    refused("ALREADY_OWNED", () => holder.value.child);
    holder.value.other = child.asChild();
    refused("USE_AFTER_FREE", () => holder.value.child);
    heap.viewArray(u8, holder.address, 4).typedArray().fill(0);
  });

  test("a pool that passes from a dropped type to a new one is viewed as the new one", () => {
    const heap = newHeap();
    // With room to spare, no pool is made to give up its slab.
    heap.allocator.free(heap.allocator.malloc(1 << 20));
    const Old = struct("Old", { a: f64, b: f64, c: f64 });
    const old = heap.alloc(Old);
    const { address } = old;
    heap.view(Old, address);
    old.dispose();
    for (let index = 0; index < 70; index++)
      heap.alloc(struct(`Other${index}`, { a: u8 })).dispose();
    const fresh = heap.alloc(struct("New", { a: f64, b: f64, c: f64 }));
    refused("TYPE_MISMATCH", () => heap.view(Old, fresh.address));
  });
});

describe.each([true, false])("outside the heap, with codegen: %s", (codegen) => {
  function attached() {
    const { memory, allocator } = createHeap();
    const heap = attachHeap({ memory, malloc: allocator.malloc, free: allocator.free, codegen });
    return { heap, memory, ...allocator };
  }

  test("a view reaches any address that the guest has, and stops at the end of memory", () => {
    const { heap, memory, malloc } = attached();
    const address = malloc(32);
    for (const offset of [0, 8, 1, 3]) {
      heap.view(Vec, address + offset).y = offset + 1;
      expect(new DataView(memory.buffer).getFloat32(address + offset + 4, true)).toBe(offset + 1);
    }
    memory.grow(1);
    const end = memory.buffer.byteLength;
    expect(heap.view(Vec, end - 8).x).toBe(0);
    refused("OUT_OF_BOUNDS", () => heap.view(Vec, end - 4));
    refused("OUT_OF_BOUNDS", () => heap.viewArray(f32, end - 8, 3));
    refused("INVALID_ADDRESS", () => heap.view(Vec, 0));
  });

  test("memory that was the guest's is checked once the heap has taken it", () => {
    const { heap, malloc, free } = attached();
    const size = 4 << 20;
    const range = malloc(size);
    heap.view(Vec, range);
    free(range);
    let pair = heap.alloc(Pair);
    while (pair.address < range || pair.address >= range + size) pair = heap.alloc(Pair);
    refused("TYPE_MISMATCH", () => heap.view(Vec, pair.address));
  });

  test("memory that has been viewed gets a lifetime once it is tracked", () => {
    const { heap, malloc, free } = attached();
    const address = malloc(8);
    heap.view(Vec, address);
    const owner = heap.track(address, { type: "Vec", size: 8, destroy: free });
    const view = heap.view(Vec, address);
    owner.dispose();
    refused("USE_AFTER_FREE", () => view.x);
  });
});
