import { createHeap, i32 } from "keyheap";
import { expect, test } from "vitest";

test("a weak pointer does not lock a block that has its slot and, after a wrap, its stamp", () => {
  using heap = createHeap();
  const first = heap.alloc(i32).share();
  const { address, stamp, store } = first;
  const weak = first.weak();
  first.dispose();
  store.lastStamp = stamp - 2;
  const second = heap.alloc(i32).share();
  expect([second.address, second.stamp]).toEqual([address, stamp]);
  expect(weak.lock()).toBeUndefined();
});

test("an owner that was moved is empty after reset()", () => {
  using heap = createHeap();
  const owner = heap.alloc(i32);
  owner.move();
  owner.reset();
  expect(() => owner.value).toThrow(/is empty/);
});
