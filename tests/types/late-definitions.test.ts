// Types that are defined after a heap has begun to use their neighbours.

import { createHeap, i32, joinHeap, owned, pointer, struct } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";

test.each([true, false])(
  "a null pointer can be read before its target is defined (codegen: %s)",
  (codegen) => {
    using heap = createHeap({ codegen });
    const Parent = struct("Parent", { child: owned(() => Child), friend: pointer(() => Child) });
    const parent = heap.alloc(Parent).value;
    expect([parent.child, parent.friend]).toEqual([null, null]);
    const Child = struct("Child", { id: i32 });
    parent.child = heap.alloc(Child, { id: 7 });
    parent.friend = parent.child;
    expect([parent.child.id, parent.friend.id]).toEqual([7, 7]);
  },
);

inEveryMode((newHeap) => {
  test("a pool takes in a derived type that is defined after its first loop", () => {
    const heap = newHeap();
    const Base = struct("Base", { id: i32 });
    const ids = () => [...heap.pool(Base)].map(({ id }) => id).sort();
    expect(ids()).toEqual([]);
    heap.alloc(Base, { id: 1 });
    expect(ids()).toEqual([1]);
    heap.alloc(struct("Derived", { more: i32 }, { extends: Base }), { id: 2 });
    expect(ids()).toEqual([1, 2]);
  });
});

test("a pool takes in a derived type that another worker has used since its first loop", () => {
  using heap = createHeap({ shared: true });
  using other = joinHeap(heap.ticket());
  const Base = struct("Base", { id: i32 });
  const Derived = struct("Derived", { more: i32 }, { extends: Base });
  heap.alloc(Base, { id: 1 });
  expect([...heap.pool(Base)]).toHaveLength(1);
  other.alloc(Derived, { id: 2 });
  expect([...heap.pool(Base)]).toHaveLength(2);
});

test("without eval, each of several hundred structs has only its own fields", () => {
  using heap = createHeap({ codegen: false });
  const views = Array.from({ length: 300 }, (_, index) => {
    const name = `field${index}`;
    return heap.alloc(struct(`Struct${index}`, { [name]: i32 }), { [name]: index }).value;
  });
  for (const [index, view] of views.entries()) {
    const fields = [];
    for (const name in view) fields.push([name, view[name]]);
    expect(fields).toEqual([[`field${index}`, index]]);
  }
});
