// Compiled and general code must have one idea of alignment, of what a value holds, and of when a
// view is alive. Each test runs with and without `eval`, and on every kind of heap.

import {
  aligned,
  array,
  chars,
  f32,
  f64,
  flexible,
  functionPointer,
  i16,
  i32,
  i64,
  owned,
  pointer,
  struct,
  text,
  toObject,
  u8,
  u16,
  u32,
  union,
} from "keyheap";
import { expect, test, vi } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Vec2 = struct("Vec2", { x: f32, y: f32 });
const Mover = struct("Mover", { position: Vec2, speed: f32 });

inEveryMode((newHeap) => {
  test.each([1, 2, 3, 5])("an array whose alignment is lowered lies %i bytes in", (offset) => {
    const Row = aligned(array(f64, 2), 1);
    const Sheet = struct(`Sheet${offset}`, {
      head: array(u8, offset),
      rows: array(Row, 2),
      tail: u8,
    });
    const sheet = newHeap().alloc(Sheet, { head: new Array(offset).fill(9), tail: 8 }).value;
    sheet.rows.get(1).set(0, 1.5);
    sheet.rows.get(0).assign(Float64Array.of(2.5, 3.5));
    expect(toObject(sheet)).toEqual({
      head: new Array(offset).fill(9),
      rows: [
        [2.5, 3.5],
        [1.5, 0],
      ],
      tail: 8,
    });
    refused("INVALID_ADDRESS", () => sheet.rows.get(0).typedArray());
  });

  test("an over-aligned array stays aligned through every resize", () => {
    const heap = newHeap();
    const samples = heap.alloc(aligned(array(i16, 3), 256), [1, 2, 3]);
    for (const length of [40, 2, 900, 70_000, 5]) {
      heap.allocArray(u8, length);
      samples.resize(length);
      expect([samples.address % 256, samples.value.get(1)]).toEqual([0, 2]);
    }
  });

  test("a struct that is read from each's view stays on its own element", () => {
    const heap = newHeap();
    for (const length of [3, 600]) {
      const movers = heap.allocArray(Mover, length).value;
      const positions = [];
      movers.each((mover, index) => {
        mover.position.x = index;
        positions.push(mover.position);
      });
      expect(positions.map(({ x }) => x)).toEqual([...positions.keys()]);
    }
  });

  test("the view from a pool's each ends with the call, for adopted blocks too", () => {
    const heap = newHeap();
    heap.alloc(Vec2);
    heap.adopt(Vec2, heap.allocator.calloc(1, Vec2.size));
    const views = [];
    heap.pool(Vec2).each((view) => views.push(view));
    expect(views).toHaveLength(2);
    for (const view of views) refused("USE_AFTER_FREE", () => view.x);
  });

  test("a dead view is refused before the struct that is assigned to it is read", () => {
    const Inner = struct("Inner", { x: f32 });
    const owner = newHeap().alloc(struct("Outer", { inner: Inner }));
    const view = owner.value;
    owner.dispose();
    refused("USE_AFTER_FREE", () => Object.assign(view, { inner: { x: "text" } }));
  });

  test("a struct inside a dead view is refused when it is used", () => {
    const owner = newHeap().alloc(Mover);
    const { value } = owner;
    owner.dispose();
    const { position } = value;
    refused("USE_AFTER_FREE", () => position.x);
    refused("USE_AFTER_FREE", () => toObject(position));
  });

  test("overwriting a struct gives back a function pointer's entry at any depth", () => {
    const heap = newHeap();
    heap.table = new WebAssembly.Table({ element: "anyfunc", initial: 1 });
    const Hook = struct("Hook", { order: i32, run: functionPointer([]) });
    const Plugin = struct("Plugin", { id: i32, hook: Hook });
    const Host = struct("Host", { plugin: Plugin });
    const host = heap.alloc(Host, { plugin: { hook: { run() {} } } }).value;
    expect(heap.dump()).toHaveLength(2);
    host.plugin = { id: 1 };
    expect([host.plugin.hook.run, heap.dump().length]).toEqual([null, 1]);
  });

  test("each getter of an initialiser runs once, whichever path takes the value", () => {
    const heap = newHeap();
    const Clock = struct("Clock", { at: Vec2, ticks: i64, name: chars(4) });
    const Wall = struct("Wall", { clock: Clock });
    const wall = heap.alloc(Wall).value;
    for (const rest of [{}, { ticks: 5 }, { name: "a" }]) {
      const read = vi.fn(() => 2);
      const literal = () => ({
        at: {
          get x() {
            return read();
          },
        },
        ...rest,
      });
      expect(heap.alloc(Clock, literal()).value.at.x).toBe(2);
      wall.clock = literal();
      expect([wall.clock.at.x, read.mock.calls.length]).toEqual([2, 2]);
    }
  });

  test("a spread of a union with one member changed replaces the union that it came from", () => {
    const heap = newHeap();
    const Word = union("Word", { whole: u32, half: u16, low: u8 });
    const word = heap.alloc(Word, { whole: 0x1122_3344 });
    word.value = { ...toObject(word.value), half: 0x5566 };
    expect(word.value.whole).toBe(0x1122_5566);
    word.value = { ...toObject(word.value), whole: 7 };
    expect(word.value.low).toBe(7);
    refused("INVALID_VALUE", () => Object.assign(word, { value: { whole: 1, half: 2, low: 3 } }));
    expect(word.value.whole).toBe(7);
  });

  test("a text whose size passes 32 bits is refused", () => {
    const heap = newHeap();
    refused("OUT_OF_MEMORY", () => heap.alloc(text("utf-16"), 2 ** 31 + 4));
    expect(heap.dump()).toEqual([]);
  });

  test("a struct of very many numbers is written and copied", () => {
    const fields = (type) =>
      Object.fromEntries(Array.from({ length: 40 }, (_, at) => [`f${at}`, type]));
    const Cube = struct("Cube", fields(struct("Plane", fields(struct("Line", fields(u8))))));
    const cube = newHeap().alloc(Cube, { f0: { f1: { f2: 3 } }, f39: { f39: { f39: 4 } } });
    const copy = toObject(cube.value);
    expect([copy.f0.f1.f2, copy.f39.f39.f39, copy.f20.f0.f0]).toEqual([3, 4, 0]);
  });

  test("a flexible struct that a guest has linked is listed and destroyed with its children", () => {
    const heap = newHeap();
    const names = flexible(
      owned(() => chars()),
      "count",
    );
    const Names = struct("Names", { count: u16, names });
    const Book = struct("Book", { index: owned(() => Names) });
    const book = heap.alloc(Book);
    const [index, first, second] = [12, 4, 4].map((size) => heap.allocator.calloc(1, size));
    const words = new Uint32Array(heap.memory.buffer);
    words.set([2, first, second], index / 4);
    words[book.address / 4] = index;
    const { blocks } = heap.snapshot();
    expect(blocks.find(({ address }) => address === index).owns).toHaveLength(2);
    book.dispose();
    expect(heap.dump()).toEqual([]);
  });

  test("types that are spelt in place are compiled once", () => {
    const heap = newHeap();
    const target = heap.alloc(Vec2);
    const use = () => {
      const link = heap.alloc(
        pointer(() => Vec2),
        target,
      );
      const rows = heap.allocArray(
        array(
          pointer(() => Vec2),
          2,
        ),
        [[target]],
      );
      expect([link.value.x, rows.value.get(0).get(0).x]).toEqual([0, 0]);
      return [Object.getPrototypeOf(rows.value), Object.getPrototypeOf(rows.value.get(0))];
    };
    const [first, second] = [use(), use()];
    expect(second.map((prototype, index) => prototype === first[index])).toEqual([true, true]);
  });

  test("scalars are viewed across a long array of vectors, but not across other fields", () => {
    const heap = newHeap();
    const vectors = heap.allocArray(Vec2, 50_000);
    vectors.value.get(49_999).y = 4;
    expect(heap.viewArray(f32, vectors.address + 4, 99_999).get(99_998)).toBe(4);
    refused("OUT_OF_BOUNDS", () => heap.viewArray(f32, vectors.address + 4, 100_000));
    const Tagged = struct("Tagged", { points: array(Vec2, 3), id: i32, kind: i32 });
    const { address } = heap.allocArray(Tagged, 2);
    expect(heap.viewArray(f32, address + Tagged.size, 6).length).toBe(6);
    refused("TYPE_MISMATCH", () => heap.viewArray(f32, address, 8));
  });
});
