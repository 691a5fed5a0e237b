import { createHeap, i32, owned, struct } from "keyheap";
import { expect, test } from "vitest";
import { refused } from "../model/check.js";

test("a destructor can clear the pool that its own block and its child are in", () => {
  using heap = createHeap();
  const destroyed: number[] = [];
  const Link = struct(
    "Link",
    { id: i32, next: owned(() => Link) },
    {
      destroy({ id }) {
        destroyed.push(id);
        heap.pool(Link).clear();
      },
    },
  );
  heap.alloc(Link, { id: 1, next: heap.alloc(Link, { id: 2 }) }).dispose();
  expect(destroyed).toEqual([1, 2]);
  expect(heap.dump()).toEqual([]);
});

test("clearing a pool empties a field that one of its destructors has filled from that pool", () => {
  using heap = createHeap();
  const Box = struct("Box", { item: owned(() => Item) });
  const Item = struct(
    "Item",
    { id: i32 },
    {
      destroy({ id }) {
        if (id === 2) box.value.item = older.asChild();
      },
    },
  );
  const box = heap.alloc(Box);
  const older = heap.alloc(Item, { id: 1 });
  heap.alloc(Item, { id: 2 });
  heap.pool(Item).clear();
  expect(box.value.item).toBeNull();
});

test("an object with the id of a type that has a pool is not taken for that type", () => {
  using heap = createHeap();
  heap.alloc(i32).dispose();
  refused("INVALID_VALUE", () => heap.alloc({ id: i32.id }));
});
