// A guest has freed a block that the host still holds, and its address is in use again.

import { addressOf, type Heap, i32, owned, struct, take } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Child = struct("Child", { id: i32 });
const Slot = owned(() => Child);
const Parent = struct("Parent", { child: owned(() => Child) });

/** A parent whose field has the address of a block that it was never given. */
function parentOf(heap: Heap, address: number) {
  const parent = heap.alloc(Parent);
  new DataView(heap.memory.buffer).setUint32(parent.address, address, true);
  return parent;
}

inEveryMode((newHeap) => {
  test("a stale field takes no count from a shared block that no field was given", () => {
    const heap = newHeap();
    const shared = heap.alloc(Child, { id: 2 }).share();
    const parent = parentOf(heap, shared.address);
    refused("USE_AFTER_FREE", () => parent.value.child);
    refused("DOUBLE_FREE", () => parent.dispose());
    expect([shared.useCount, shared.value.id]).toEqual([1, 2]);
  });

  test("a guest may move a count from one field to another, and a weak pointer still locks", () => {
    const heap = newHeap();
    const shared = heap.alloc(Child).share();
    const weak = shared.weak();
    const first = heap.alloc(Parent, { child: shared.clone() });
    const second = parentOf(heap, shared.address);
    new DataView(heap.memory.buffer).setUint32(first.address, 0);
    second.dispose();
    expect(weak.lock()?.useCount).toBe(2);
  });

  test("a stale field does not free a released block of another type", () => {
    const heap = newHeap();
    const address = heap.allocArray(struct("Other", { a: i32 }), 1).release();
    refused("TYPE_MISMATCH", () => take(parentOf(heap, address).value, "child"));
    if (!heap.shared) refused("TYPE_MISMATCH", () => parentOf(heap, address).dispose());
    expect(heap.dump().map((row) => row.address)).toContain(address);
  });

  test("a guest may copy children within their parent, as removing an element does", () => {
    const heap = newHeap();
    const children = [1, 2, 3, 4].map((id) => heap.alloc(Child, { id }));
    const list = heap.allocArray(Slot, children);
    const words = new Uint32Array(heap.memory.buffer, list.address, 4);
    heap.allocator.free(words[1]);
    words.copyWithin(1, 2);
    expect([0, 1, 2].map((index) => list.value.get(index).id)).toEqual([1, 3, 4]);
    list.dispose();
    expect(heap.dump()).toEqual([]);
  });

  test("a field whose child a guest has freed is refused when a sibling gets the address", () => {
    const heap = newHeap();
    const list = heap.allocArray(Slot, [heap.alloc(Child), null]);
    const address = addressOf(list.value.get(0));
    heap.allocator.free(address);
    let next = heap.alloc(Child);
    // Debug mode holds a freed block back for a while.
    while (next.address !== address) {
      next.dispose();
      next = heap.alloc(Child);
    }
    list.value.set(1, next);
    refused("USE_AFTER_FREE", () => list.value.get(0));
    expect(addressOf(list.value.get(1))).toBe(address);
  });

  test("reset keeps its argument when the owner's block was freed behind its back", () => {
    const heap = newHeap();
    const [owner, next] = [heap.alloc(Child), heap.alloc(Child, { id: 2 })];
    heap.allocator.free(addressOf(owner.value));
    refused("DOUBLE_FREE", () => owner.reset(next));
    expect([owner.alive, next.value.id]).toEqual([false, 2]);
  });

  test("a destructor that looks its own key up finds what has replaced it", () => {
    const heap = newHeap();
    const found: unknown[] = [];
    const Entry = struct(
      "Entry",
      { id: i32 },
      { destroy: () => found.push(heap.keys.get(Entry, "k")?.id) },
    );
    heap.keys.set("k", heap.alloc(Entry, { id: 1 }));
    heap.keys.get(Entry, "k");
    heap.keys.set("k", heap.alloc(Entry, { id: 2 }), { replace: true });
    heap.keys.get(Entry, "k");
    heap.keys.delete(Entry, Uint8Array.of(107));
    expect(found).toEqual([2, undefined]);
  });
});
