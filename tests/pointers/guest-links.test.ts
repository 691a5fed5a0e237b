// A guest that changes `owned` fields, or frees what the host holds, without telling the heap.

import {
  addressOf,
  array,
  attachHeap,
  createHeap,
  f32,
  findLeaks,
  type Heap,
  i32,
  joinHeap,
  owned,
  struct,
  u8,
} from "keyheap";
import { expect, test } from "vitest";
import { store } from "../model/metadata.js";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Link = struct("Link", { next: owned(() => Link), id: i32 });

/** A list as C would build it. Returns its head. */
function guestList(heap: Heap, length: number, tail = 0): number {
  const head = heap.allocator.calloc(1, Link.size);
  store(heap, head, length > 1 ? guestList(heap, length - 1, tail) : tail);
  return head;
}

inEveryMode((newHeap) => {
  test("a child can be adopted once a guest has taken it out of its field, and not before", () => {
    const heap = newHeap();
    const parent = heap.alloc(Link, { next: heap.alloc(Link, { id: 2 }) });
    const child = addressOf(parent.value.next);
    expect(refused("ALREADY_OWNED", () => heap.adopt(Link, child))).toContain("take()");
    store(heap, parent.address, guestList(heap, 2, child));
    refused("ALREADY_OWNED", () => heap.adopt(Link, child));
    store(heap, addressOf(parent.value.next.next), 0);
    const owner = heap.adopt(Link, child);
    parent.dispose();
    expect(owner.value.id).toBe(2);
    owner.dispose();
    expect(heap.dump()).toEqual([]);
  });

  test("a list that a guest built is one root in a leak report", () => {
    const heap = newHeap();
    heap.adopt(Link, guestList(heap, 100));
    expect(findLeaks(heap.snapshot()).groups).toMatchObject([{ type: "Link", blocks: 1 }]);
  });

  test("clearing a pool empties a field in a guest's block too", () => {
    const heap = newHeap();
    const Root = struct("Root", { list: owned(() => Link) });
    const root = heap.alloc(Root);
    store(heap, root.address, guestList(heap, 2, heap.alloc(Link).release()));
    heap.pool(Link).clear();
    expect(root.value.list.next.next).toBeNull();
  });

  test("an array of owners from malloc is adopted only with its length", () => {
    const heap = newHeap();
    const address = heap.allocator.calloc(5, 4);
    refused("TYPE_MISMATCH", () => heap.adopt(array(Link), address));
    expect(heap.adopt(array(Link, 2), address).value.length).toBe(2);
  });

  test("destructors stop once one of them has had a guest free the block", () => {
    const heap = newHeap();
    let baseRuns = 0;
    const Base = struct("Base", { bytes: array(u8, 70_000) }, { destroy: () => baseRuns++ });
    const destroy = (view: object): void => heap.allocator.free(addressOf(view));
    heap.alloc(struct("Derived", {}, { extends: Base, destroy })).dispose();
    expect([baseRuns, heap.dump()]).toEqual([0, []]);
  });
});

test("reclaiming a worker spares the blocks that it linked into another's", () => {
  const heap = createHeap({ shared: true });
  const worker = joinHeap(heap.ticket());
  const list = heap.alloc(Link);
  store(heap, list.address, guestList(worker, 2));
  const loose = worker.allocator.malloc(8);
  expect(heap.reclaim(worker.worker)).toMatchObject([{ address: loose }]);
  expect(list.value.next.next.id).toBe(0);
});

test("an array is copied from the guest's memory although making it grows that", () => {
  const memory = new WebAssembly.Memory({ initial: 1 });
  const malloc = (size: number): number => memory.grow(Math.ceil(size / 65536)) * 65536;
  const heap = attachHeap({ memory, malloc, free() {} });
  const source = new Float32Array(memory.buffer, 1024, 2).fill(1.5);
  expect([...heap.allocArray(f32, source).value]).toEqual([1.5, 1.5]);
});
