// What comes naturally in JavaScript, and does not apply to a view or a pointer.

import {
  array,
  createHeap,
  enumeration,
  f32,
  formatTable,
  owned,
  pointer,
  struct,
  u8,
} from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Vec2 = struct("Vec2", { x: f32, y: f32 });
const Tree = struct("Tree", { child: owned(() => Tree), parent: pointer(() => Tree) });

inEveryMode((newHeap) => {
  test("a spread view is refused, and not taken for zeroes", () => {
    const point = newHeap().alloc(Vec2, { x: 1, y: 2 });
    const message = refused("INVALID_VALUE", () => {
      point.value = { ...point.value, x: 5 };
    });
    expect(message).toContain("toObject");
    expect([point.value.x, point.value.y]).toEqual([1, 2]);
  });

  test("Object.assign cannot point a view at another block", () => {
    const heap = newHeap();
    const [a, b] = [heap.alloc(Vec2), heap.alloc(Vec2)];
    const [short, long] = [heap.allocArray(u8, 1), heap.allocArray(u8, 100)];
    Object.assign(a.value, b.value).x = 9;
    Object.assign(long.value, short.value).set(0, 9);
    expect([a.value.x, b.value.x, long.value.get(0), short.value.get(0)]).toEqual([9, 0, 9, 0]);
  });

  test("a frozen view survives growth", () => {
    const heap = newHeap();
    const view = Object.freeze(heap.alloc(Vec2, { x: 1 }).value);
    heap.memory.grow(1);
    heap.allocArray(u8, 1 << 20).dispose();
    expect(view.x).toBe(1);
  });

  test("an initialiser may have getters, but may not be a promise, a Map or an owner", () => {
    const heap = newHeap();
    class Polar {
      get x(): number {
        return 3;
      }
    }
    const point = heap.alloc(Vec2, new Polar());
    expect(point.value.x).toBe(3);
    const wrong = { "a Promise": Promise.resolve({}), "a Map": new Map(), "an Owned": point };
    for (const [name, value] of Object.entries(wrong)) {
      expect(refused("INVALID_VALUE", () => heap.alloc(Vec2, value))).toContain(`not ${name}.`);
    }
  });

  test("a pointer or a view is not taken for the address 0", () => {
    const heap = newHeap();
    const point = heap.alloc(Vec2);
    for (const value of [
      point,
      point.value,
      heap.alloc(Vec2).share(),
      heap.allocArray(u8, 1).value,
    ]) {
      refused("INVALID_ADDRESS", () => heap.allocator.free(value));
    }
  });

  test("brackets on an array's view are refused", () => {
    const { value } = newHeap().allocArray(u8, 2);
    refused("INVALID_VALUE", () => value[0]);
    refused("INVALID_VALUE", () => {
      value[0] = 1;
    });
  });

  test("JSON has the value of a pointer, and the address in a borrowed field", () => {
    const heap = newHeap();
    const root = heap.alloc(Tree);
    root.value.child = heap.alloc(Tree, { parent: root });
    expect(JSON.parse(JSON.stringify(root))).toEqual({
      child: { child: null, parent: root.address },
      parent: 0,
    });
  });
});

test("a typed array that growth has emptied is refused", () => {
  const heap = createHeap();
  const bytes = heap.allocArray(u8, 4);
  const stale = bytes.value.typedArray();
  heap.memory.grow(1);
  refused("USE_AFTER_FREE", () => heap.allocArray(u8, stale));
  refused("USE_AFTER_FREE", () => bytes.value.assign(stale));
  refused("USE_AFTER_FREE", () => heap.keys.get(array(u8), stale));
});

test("an enumeration takes a TypeScript enum", () => {
  enum Colour {
    Red,
    Green = 5,
  }
  expect(createHeap().alloc(enumeration(u8, Colour), Colour.Green).value).toBe("Green");
});

test("a flag must be a boolean, and a table must be rows", () => {
  refused("INVALID_VALUE", () => createHeap({ debug: "no" }));
  refused("INVALID_VALUE", () => formatTable(createHeap()));
});
