import { expect, test } from "vitest";
import {
  createHeap,
  f64,
  type Heap,
  i32,
  joinHeap,
  type Owned,
  owned,
  struct,
} from "../../src/index.js";
import { refused } from "../model/check.js";
import { attached } from "../model/kinds.js";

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

test("an object with the id of a type that has a pool is not taken for that type", () => {
  using heap = createHeap();
  heap.alloc(i32).dispose();
  refused("INVALID_VALUE", () => heap.alloc({ id: i32.id }));
});

test("a reserve is given up when memory cannot grow", () => {
  using heap = createHeap({ maxBytes: 8 << 20 });
  heap.pool(f64).reserve(500_000);
  expect(heap.allocator.malloc(4 << 20)).not.toBe(0);
});

test("an owner that was moved is empty after reset()", () => {
  using heap = createHeap();
  const owner = heap.alloc(i32);
  owner.move();
  owner.reset();
  expect(() => owner.value).toThrow(/is empty/);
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
