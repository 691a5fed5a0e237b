import { createHeap, f64, i32, joinHeap, struct } from "keyheap";
import { expect, test } from "vitest";
import { refused } from "../model/check.js";

test("a worker can view an array or a scalar of a type that it has not used before", () => {
  using heap = createHeap({ shared: true });
  using other = joinHeap(heap.ticket());
  const numbers = heap.allocArray(i32, [1, 2, 3]);
  const mass = heap.alloc(f64, 2.5);
  expect(other.view(i32, numbers.address + 4).value).toBe(2);
  expect([...other.viewArray(i32, numbers.address, 3)]).toEqual([1, 2, 3]);
  expect(other.view(f64, mass.address).value).toBe(2.5);
  refused("TYPE_MISMATCH", () => other.view(f64, numbers.address));
});

test("a part of an array can be viewed as an array, but not what lies beside it", () => {
  using heap = createHeap();
  const Pair = struct("Pair", { first: i32, second: i32 });
  const pairs = heap.allocArray(Pair, [{ first: 1 }, { first: 2 }, { first: 3 }]);
  const part = heap.viewArray(Pair, pairs.address + Pair.size, 2);
  expect([...part].map(({ first }) => first)).toEqual([2, 3]);
  refused("TYPE_MISMATCH", () => heap.viewArray(Pair, pairs.address + 4, 2));
  refused("OUT_OF_BOUNDS", () => heap.viewArray(Pair, pairs.address + Pair.size, 3));
});
