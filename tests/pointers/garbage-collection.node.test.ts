// What has been dropped keeps no JavaScript memory, and destroying many blocks needs little.

import {
  array,
  chars,
  createHeap,
  f32,
  type Heap,
  i32,
  owned,
  pointer,
  struct,
  text,
} from "keyheap";
import { expect, test } from "vitest";
import { collect, usedBytes } from "../support/collect.js";

const Point = struct("Point", { x: i32 });

/** Each makes something for the last time, uses it, and returns it. */
const DROPPED: Record<string, (heap: Heap, index: number) => object> = {
  "a struct": (heap) => used(heap.alloc(struct("Row", { id: i32 }))),
  "a struct with a destructor": (heap, index) =>
    used(heap.alloc(struct(`Closing${index}`, { id: i32 }, { destroy() {} }))),
  "a struct that had a key"(heap, index) {
    const type = struct(`Keyed${index}`, { id: i32 });
    heap.keys.set("key", heap.alloc(type));
    heap.keys.get(type, "key");
    heap.keys.delete(type, "key");
    return type;
  },
  "a matrix's row"(heap, index) {
    const row = array(f32, index + 1);
    heap.allocArray(row, 2).dispose();
    return row;
  },
  "a string in an array"(heap, index) {
    const cell = chars(index + 1);
    heap.allocArray(cell, 2).dispose();
    return cell;
  },
  "text of a length": (_heap, index) => text("utf-16", index + 1),
  "a tracked name": (heap, index) => used(heap.track({ free() {} }, { type: `Job ${index}` })),
  "a tracked object"(heap) {
    const object = { free() {} };
    heap.keys.set("object", heap.track(object, { type: "Thing" }));
    heap.keys.get("Thing", "object");
    heap.keys.delete("Thing", "object");
    return object;
  },
};

function used(owner: { type: object; dispose(): void }): object {
  owner.dispose();
  return owner.type;
}

async function countAlive(references: WeakRef<object>[]): Promise<number> {
  await collect();
  return references.filter((reference) => reference.deref()).length;
}

// This comes first, since the first types that need no `eval` get classes that are never collected.
test("without eval, a dropped type does not keep alive what its functions refer to", async () => {
  const references = Array.from({ length: 20 }, () => {
    const heap = createHeap({ codegen: false });
    heap.alloc(struct("Closing", { id: i32 }, { destroy: () => heap.stats() })).dispose();
    heap.allocArray(struct("Linked", { point: pointer(() => heap && Point) }), 1).dispose();
    return new WeakRef(heap.memory);
  });
  expect(await countAlive(references)).toBeLessThan(5);
});

test.each(Object.keys(DROPPED))("%s is let go", async (name) => {
  const heap = createHeap({ codegen: false });
  const references = Array.from(
    { length: 3000 },
    (_, index) => new WeakRef(DROPPED[name](heap, index)),
  );
  // The newest types stay, and the first that have destructors.
  expect(await countAlive(references.slice(600, -600))).toBe(0);
  heap.verify();
});

test("a type's compiled code keeps neither the type nor a heap alive", async () => {
  const references = Array.from({ length: 50 }, () => {
    const heap = createHeap();
    const type = struct("Short", { point: Point });
    heap.alloc(Point, { x: 1 }).value.x++;
    heap.view(type, heap.alloc(type).address);
    return [new WeakRef(heap.memory), new WeakRef(type)];
  });
  expect(await countAlive(references.flat())).toBeLessThan(10);
});

test("a type does not keep alive the heap for which its code was first compiled", async () => {
  const types = Array.from({ length: 50 }, () => struct("Kept", { point: pointer(() => Point) }));
  const references = types.map((type) => {
    const heap = createHeap();
    heap.view(type, heap.alloc(type, { point: heap.alloc(Point) }).address).point;
    heap.viewArray(type, heap.allocArray(type, 2).address, 2);
    return new WeakRef(heap.memory);
  });
  expect(await countAlive(references)).toBeLessThan(5);
  expect(types).toHaveLength(50);
});

test("a type that nothing refers to still has its blocks, keys and destructor", async () => {
  const heap = createHeap();
  let ended = 0;
  heap.keys.set("rows", heap.allocArray(array(f32, 7), 2));
  heap.keys.set("job", heap.track(64, { type: "Job", destroy: () => ended++ }));
  for (let index = 0; index < 300; index++) heap.allocArray(array(f32, 8 + index), 1).dispose();
  await collect();
  expect(heap.keys.get(array(array(f32, 7)), "rows")?.length).toBe(2);
  expect(() => heap.track(64, { type: "Job", destroy() {} })).toThrow("tracked already");
  expect([heap.keys.delete("Job", "job"), ended]).toEqual([true, 1]);
});

test("debug mode's sites do not keep the objects that called", async () => {
  const heap = createHeap({ debug: true });
  const references = Array.from({ length: 200 }, () => {
    const job = { run: (): unknown => 0 };
    job.run = function (this: object) {
      heap.alloc(Point).release();
      return heap.alloc(Point).dispose();
    };
    job.run();
    return new WeakRef(job);
  });
  expect(await countAlive(references)).toBeLessThan(10);
  heap.verify();
});

test("a scope that lives long forgets the owners that have left it", async () => {
  const heap = createHeap();
  using scope = heap.scope();
  const ways = [
    () => scope.alloc(Point).dispose(),
    () => scope.alloc(Point).move().dispose(),
    () => scope.own(heap.alloc(Point).share()).dispose(),
    () => scope.alloc(Point).reset(),
    () => [scope.allocArray(i32, 2), heap.pool(array(i32)).clear()],
  ];
  for (const leave of ways) {
    const usedAfter = (count: number): number => {
      for (let index = 0; index < count; index++) leave();
      return usedBytes();
    };
    const before = usedAfter(5000);
    expect((usedAfter(20_000) - before) / 20_000, `${leave}`).toBeLessThan(24);
  }
});

test("destroying many blocks at once needs few bytes for each", () => {
  const COUNT = 100_000;
  let destroyed = 0;
  let peak = 0;
  const Item = struct(
    "Item",
    { next: owned(() => Item) },
    {
      destroy(): void {
        if (++destroyed % (COUNT / 2) === 0) peak = Math.max(peak, usedBytes());
      },
    },
  );
  const ways: Record<string, (heap: Heap) => () => void> = {
    pool(heap) {
      for (let index = 0; index < COUNT; index++) heap.alloc(Item);
      return () => heap.pool(Item).clear();
    },
    list(heap) {
      let head = heap.alloc(Item);
      for (let index = 1; index < COUNT; index++) head = heap.alloc(Item, { next: head });
      return () => head.dispose();
    },
    array(heap) {
      const all = heap.allocArray(
        owned(() => Item),
        COUNT,
      );
      for (let index = 0; index < COUNT; index++) all.value.set(index, heap.alloc(Item));
      return () => all.dispose();
    },
  };
  for (const [name, build] of Object.entries(ways)) {
    const end = build(createHeap());
    const before = usedBytes();
    peak = 0;
    end();
    expect(peak, name).toBeGreaterThan(0);
    expect((peak - before) / COUNT, name).toBeLessThan(32);
  }
});
