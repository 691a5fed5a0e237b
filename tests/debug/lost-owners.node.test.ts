import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { createHeap, i32, owned, type Row, struct } from "keyheap";
import { expect, test } from "vitest";

setFlagsFromString("--expose-gc");
const collect: () => void = runInNewContext("gc");

test("debug mode reports an owner that was collected undisposed, and leaves its block alone", async () => {
  const lost: Row[] = [];
  const heap = createHeap({ debug: true, onLostOwner: (row) => lost.push(row) });
  const Item = struct("Item", { id: i32, next: owned(() => Item) });
  const kept = heap.alloc(Item).move();
  const address = (() => {
    heap.alloc(Item).dispose();
    heap.alloc(Item).release();
    heap.keys.set("a", heap.alloc(Item, { next: heap.alloc(Item) }));
    kept.reset(heap.alloc(Item));
    return heap.alloc(Item, { id: 7 }).move().address;
  })();
  for (let round = 0; round < 5; round++) {
    collect();
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
  expect(lost).toMatchObject([
    { address, type: "Item", site: expect.stringContaining("lost-owners.node.test.ts") },
  ]);
  expect([heap.view(Item, address).id, kept.alive]).toEqual([7, true]);
});
