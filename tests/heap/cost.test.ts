// An operation on one pool, link or view does not look at other blocks. The heap's reads of its
// memory are counted, since time belongs to the benchmarks.

import { addressOf, array, chars, createHeap, type Heap, i32, owned, struct, take } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Rare = struct("Rare", { id: i32 });
const Parent = struct("Parent", { child: owned(() => Rare) });
const Crowd = struct("Crowd", {
  name: owned(() => chars()),
  next: owned(() => Crowd),
  rest: array(i32, 30),
});
const Slot = owned(() => Crowd);
const Branch = struct("Branch", {
  below: owned(() => Branch),
  left: owned(() => array(Slot)),
  right: owned(() => array(Slot)),
});

function readsOf({ store }: Heap, action: () => unknown): number {
  const { reach } = store;
  let reads = 0;
  store.reach = (end) => ++reads > 0 && reach.call(store, end);
  action();
  store.reach = reach;
  return reads;
}

const crowd = (heap: Heap, count: number) => Array.from({ length: count }, () => heap.alloc(Crowd));

/** Each is given a heap, and the owners of the crowd in it, and returns what is to be measured. */
const OPERATIONS: Record<string, (heap: Heap, others: ReturnType<typeof crowd>) => () => unknown> =
  {
    "iterating a pool": (heap) => () => [...heap.pool(Rare)],
    "iterating a pool of arrays"(heap) {
      heap.allocArray(i32, 4);
      return () => [...heap.pool(array(i32))];
    },
    "dump by type": (heap) => () => heap.dump({ type: Rare }),
    "dump by name": (heap) => () => heap.dump({ type: "Rare" }),
    "clearing a pool of owned, shared, keyed, released and child blocks": (heap) => () => {
      heap.alloc(Rare).share();
      heap.alloc(Rare).release();
      heap.keys.set("key", heap.alloc(Rare));
      heap.alloc(Parent, { child: heap.alloc(Rare) });
      heap.pool(Rare).clear();
    },
    "adopting a child that a guest has unlinked": (heap) => () => {
      const parent = heap.alloc(Parent, { child: heap.alloc(Rare) });
      const address = addressOf(parent.value.child as object);
      new DataView(heap.memory.buffer).setUint32(parent.address, 0);
      heap.adopt(Rare, address);
    },
    "moving a wide subtree"(heap, others) {
      const inner = heap.alloc(Branch, { left: heap.allocArray(Slot, others) });
      const branch = heap.alloc(Branch, { below: heap.alloc(Branch, { below: inner }) }).value.below
        ?.below;
      if (!branch) throw new Error("The branch is missing.");
      return () => {
        branch.right = take(branch, "left")?.asChild() ?? null;
        branch.left = take(branch, "right")?.asChild() ?? null;
      };
    },
    "moving a long list"(heap, others) {
      const list = others.reduce((next, node) => Object.assign(node, { value: { next } }));
      const holder = heap.alloc(Crowd, { next: list }).value;
      return () => {
        holder.next = take(holder, "next")?.asChild() ?? null;
      };
    },
    "refusing a freed address": (heap) => () => {
      const owner = heap.alloc(Rare);
      const { address } = owner;
      owner.dispose();
      refused("USE_AFTER_FREE", () => heap.view(Rare, address));
    },
  };

inEveryMode((newHeap) => {
  test.each(Object.keys(OPERATIONS))("%s costs the same beside more blocks", (name) => {
    const [few, many] = [100, 3000].map((count) => {
      const heap = newHeap();
      heap.alloc(Rare);
      const action = OPERATIONS[name](heap, crowd(heap, count));
      action();
      return readsOf(heap, action);
    });
    expect(few).toBeGreaterThan(0);
    expect(many).toBeLessThan(few * 1.5);
  });
});

test("a shared heap looks for a type's layout at the same cost beside more types", () => {
  const [few, many] = [10, 300].map((count) => {
    using heap = createHeap({ shared: true });
    for (let index = 0; index < count; index++) heap.alloc(struct(`Other${index}`, { id: i32 }));
    return readsOf(heap, () => heap.pool(Rare).id);
  });
  expect(few).toBeGreaterThan(0);
  expect(many).toBeLessThan(few * 1.5);
});
