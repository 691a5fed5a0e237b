import { array, chars, createHeap, i32, struct } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { seeded } from "../support/random.js";
import { refused } from "../support/refusals.js";

const Item = struct("Item", { id: i32 });
const Other = struct("Other", { id: i32 });
const LONGEST_KEY = 2 ** 20;

inEveryMode((newHeap) => {
  function filled(keys: (string | Uint8Array)[]) {
    const heap = newHeap();
    for (const [id, key] of keys.entries()) heap.keys.set(key, heap.alloc(Item, { id }));
    return heap;
  }

  test("the index owns a block until it is taken or deleted", () => {
    const heap = newHeap();
    const owner = heap.alloc(Item, { id: 1 });
    heap.keys.set("a", owner);
    refused("USE_AFTER_MOVE", () => owner.value);
    expect(heap.dump()).toMatchObject([{ type: "Item", key: "a" }]);
    const view = heap.keys.get(Item, "a");
    const taken = heap.keys.take(Item, "a");
    expect([view.id, heap.keys.get(Item, "a"), heap.keys.take(Item, "a")]).toEqual([
      1,
      undefined,
      undefined,
    ]);
    heap.keys.set("b", taken);
    expect([heap.keys.delete(Item, "b"), heap.keys.delete(Item, "b"), heap.dump()]).toEqual([
      true,
      false,
      [],
    ]);
    refused("USE_AFTER_FREE", () => view.id);
  });

  test("a duplicate is refused and the caller keeps its owner, unless it replaces", () => {
    const heap = filled(["a"]);
    const second = heap.alloc(Item, { id: 2 });
    expect(refused("KEY_EXISTS", () => heap.keys.set("a", second))).toContain('"a"');
    expect([second.alive, heap.keys.get(Item, "a").id]).toEqual([true, 0]);
    heap.keys.set("a", second, { replace: true });
    expect([heap.keys.get(Item, "a").id, heap.dump().length]).toEqual([2, 1]);
  });

  test("one key under several types is several entries", () => {
    const heap = filled(["a"]);
    expect(heap.keys.get(Other, "a")).toBe(undefined);
    heap.keys.set("a", heap.alloc(Other, { id: 7 }));
    heap.keys.set("a", heap.allocArray(i32, [8]));
    heap.keys.set("a", heap.allocString("nine"));
    heap.keys.delete(Item, "a");
    expect(heap.keys.get(Other, "a").id).toBe(7);
    expect([...heap.keys.get(array(i32), "a"), heap.keys.get(chars(), "a").value]).toEqual([
      8,
      "nine",
    ]);
  });

  test("distinct keys never alias, and a string is its UTF-8", () => {
    const long = "x".repeat(70_000);
    const keys = [
      "",
      "\0",
      "\0\0",
      "a",
      "a\0",
      "a\0b",
      "é",
      "e\u0301",
      "\ufeff",
      "\ufffd",
      long,
      `${long}y`,
      Uint8Array.of(255),
      Uint8Array.of(0xe9),
    ];
    const heap = filled(keys);
    expect(keys.map((key) => heap.keys.get(Item, key).id)).toEqual([...keys.keys()]);
    expect(heap.keys.get(Item, Uint8Array.of(0xc3, 0xa9)).id).toBe(keys.indexOf("é"));
    expect(heap.dump().map((row) => row.key)).toEqual(
      expect.arrayContaining(["\ufeff", "a\0b", [255]]),
    );
  });

  test("a key that is too long, ill-formed or not a key is refused", () => {
    const heap = filled(["x".repeat(LONGEST_KEY)]);
    const owner = heap.alloc(Item);
    const bad = [
      "x".repeat(LONGEST_KEY + 1),
      "é".repeat(LONGEST_KEY),
      new Uint8Array(LONGEST_KEY + 1),
      "\ud800",
      5,
      null,
    ];
    for (const key of bad as never[]) {
      refused("INVALID_VALUE", () => heap.keys.set(key, owner));
      refused("INVALID_VALUE", () => heap.keys.get(Item, key));
    }
    refused("WRONG_HEAP", () => heap.keys.set("a", newHeap().alloc(Item)));
    refused("INVALID_VALUE", () => heap.keys.set("a", heap.alloc(Item).share() as never));
    expect(owner.alive).toBe(true);
  });

  test("entries come in byte order, by prefix, and survive changes on the way", () => {
    const random = seeded(1);
    const word = () => Array.from({ length: random(6) }, () => "\0abq~"[random(5)]).join("");
    const keys = [...new Set(Array.from({ length: 1500 }, word))];
    const heap = filled(keys);
    const listed = (prefix?: string) =>
      [...heap.keys.entries(Item, { prefix })].map(([key]) => key);
    keys.sort();
    for (const prefix of ["", "a", "ab", "b\0", "c", "~~~~~~", "x".repeat(5000)]) {
      expect(listed(prefix)).toEqual(keys.filter((key) => key.startsWith(prefix)));
    }
    const visited = [];
    for (const [key] of heap.keys.entries(Item)) {
      visited.push(key);
      heap.keys.delete(Item, key);
      heap.keys.delete(Item, keys[visited.length * 2 - 1] ?? "");
    }
    expect([visited, listed()]).toEqual([keys.filter((_, index) => index % 2 === 0), []]);
  });

  test("a guest looks a key up, and a block that it frees leaves the index", () => {
    const heap = filled(["alpha", "beta"]);
    const key = heap.allocString("beta");
    const find = () => heap.keys.lookup(heap.pool(Item).id, key.address, 4);
    expect(heap.view(Item, find()).id).toBe(1);
    expect(heap.keys.lookup(heap.pool(Item).id, key.address, 3)).toBe(0);
    heap.allocator.free(find());
    heap.alloc(Item);
    expect([find(), [...heap.keys.entries(Item)].length, heap.keys.get(Item, "beta")]).toEqual([
      0,
      1,
      undefined,
    ]);
  });
});

test("a full heap still finds, lists and deletes keys", () => {
  const heap = createHeap({ maxBytes: 1 << 20 });
  for (const key of ["a", "b"]) heap.keys.set(key, heap.alloc(Item));
  refused("OUT_OF_MEMORY", () => {
    for (let id = 0; ; id++) heap.keys.set(`key ${id}`, heap.alloc(Item));
  });
  for (const size of [500, 8]) while (heap.allocator.malloc(size));
  expect([heap.keys.get(Item, "y".repeat(9000)), heap.keys.get(Other, "a")]).toEqual([
    undefined,
    undefined,
  ]);
  expect([heap.keys.delete(Item, "a"), heap.keys.entries(Item).next().value[0]]).toEqual([
    true,
    "b",
  ]);
  heap.verify();
});

test("a growing index makes memory grow in few steps, also near the heap's limit", () => {
  const heap = createHeap({ maxBytes: 10 << 20 });
  const sizes = new Set<number>();
  for (let id = 0; id < 40_000; id++) {
    heap.keys.set(`${id}`.padEnd(200), heap.alloc(i32));
    sizes.add(heap.memory.buffer.byteLength);
  }
  expect(Math.max(...sizes)).toBeGreaterThan(9 << 20);
  expect(sizes.size).toBeLessThan(30);
});

test("the index gives back its memory when keys are deleted or their pool is cleared", () => {
  const heap = createHeap();
  const round = (prefix: string) => {
    for (let id = 0; id < 5000; id++) heap.keys.set(`${prefix}/${id}`, heap.alloc(Item));
    for (let id = 0; id < 2500; id++) heap.keys.delete(Item, `${prefix}/${id}`);
    heap.pool(Item).clear();
    return heap.memory.buffer.byteLength;
  };
  const sizes = [..."abcdefgh"].map(round);
  expect(sizes.at(-1)).toBe(sizes[1]);
});

test("a key under another definition is refused, even after look-ups that found none", () => {
  const heap = createHeap();
  const [Old, New] = [0, 1].map(() => struct("Reloaded", { id: i32 }));
  heap.keys.set("other", heap.alloc(Other));
  expect(heap.keys.has(New, "key")).toBe(false);
  heap.keys.set("key", heap.alloc(Old));
  refused("TYPE_MISMATCH", () => heap.keys.has(New, "key"));
  expect(heap.keys.has(New, "absent")).toBe(false);
});
