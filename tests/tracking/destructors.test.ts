// How `track` ends an object. tests/guests has the real embind and wasm-bindgen.

import { createHeap, i32, struct } from "keyheap";
import { expect, test } from "vitest";
import { refused } from "../support/refusals.js";

test.each(["delete", "free", "dispose", "destroy"])("an object ends by its %s, once", (name) => {
  const heap = createHeap();
  let calls = 0;
  const [left, ended, frozen] = [0, 1, 2].map(() => ({ [name]: () => calls++ }));
  const owners = [left, ended, frozen].map((object) => heap.track(object, { type: "Thing" }));
  ended[name]();
  Object.freeze(frozen);
  expect(heap.dump()).toHaveLength(2);
  for (const owner of owners) owner.dispose();
  expect([calls, heap.stats().liveBlocks]).toEqual([3, 0]);
});

test("an object that is deeply frozen while it is tracked ends once, whoever ends it", () => {
  const freeze = (value: unknown): void => {
    if (Object(value) !== value || Object.isFrozen(value)) return;
    for (const key of Reflect.ownKeys(Object.freeze(value))) freeze(value[key]);
  };
  const heap = createHeap();
  let calls = 0;
  for (const isEndedDirectly of [false, true]) {
    const object = { dispose: () => calls++ };
    const owner = heap.track(object, { type: "Thing" });
    freeze(object);
    if (isEndedDirectly) object.dispose();
    owner.dispose();
  }
  expect(calls).toBe(2);
});

test("a method that takes an argument is not taken for the destructor", () => {
  const calls: string[] = [];
  const list = { delete: (_index: number) => calls.push("delete"), free: () => calls.push("free") };
  createHeap().track(list, { type: "List" }).dispose();
  expect(calls).toEqual(["free"]);
});

test("a wasm-bindgen object that a call has consumed is not freed, or listed", () => {
  const heap = createHeap();
  const builder = { __wbg_ptr: 8, free: () => expect.unreachable() };
  const owner = heap.track(builder, { type: "Builder" });
  builder.__wbg_ptr = 0;
  expect([owner.alive, heap.dump()]).toEqual([false, []]);
  owner.dispose();
  expect(heap.stats().liveBlocks).toBe(0);
});

test("the option destroy is used in place of a method, and an unknown option is refused", () => {
  const heap = createHeap();
  const object = { free: () => expect.unreachable() };
  const ended: unknown[] = [];
  refused("INVALID_VALUE", () => heap.track(object, { type: "Thing", dispose() {} } as never));
  heap.track(object, { type: "Thing", destroy: (thing) => ended.push(thing) }).dispose();
  expect(ended).toEqual([object]);
});

test("JSON has what a tracked object's own toJSON gives", () => {
  const owner = createHeap().track({ free() {}, toJSON: () => "a texture" }, { type: "Texture" });
  expect(JSON.stringify([owner])).toBe('["a texture"]');
});

test("a view of a tracked address lives as long as that, in any hands", () => {
  const heap = createHeap({ reserve: 65536 });
  const Point = struct("Point", { x: i32, y: i32 });
  const owner = heap.track(4096, { type: "Point", size: Point.size, destroy() {} });
  const [whole, part, beside] = [
    heap.view(Point, 4096),
    heap.view(i32, 4100),
    heap.view(i32, 4104),
  ];
  heap.keys.set("point", owner);
  whole.y = 3;
  expect(part.value).toBe(3);
  heap.keys.delete("Point", "point");
  refused("USE_AFTER_FREE", () => whole.x);
  refused("USE_AFTER_FREE", () => part.value);
  expect(beside.value).toBe(0);
});

test("a view ends with its tracked address, though untracked memory around it was viewed first", () => {
  const heap = createHeap({ reserve: 65536 });
  const Point = struct("Point", { x: i32, y: i32 });
  const viewAll = () => [4088, 4096, 4104].map((address) => heap.view(Point, address));
  for (let round = 0; round < 3; round++) {
    viewAll();
    const owner = heap.track(4096, { type: "Point", size: Point.size, destroy() {} });
    const [before, tracked, after] = viewAll();
    owner.dispose();
    refused("USE_AFTER_FREE", () => tracked.x);
    expect([before.x, after.x]).toEqual([0, 0]);
  }
  heap.dispose();
  refused("HEAP_DISPOSED", viewAll);
});
