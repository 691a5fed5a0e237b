import {
  array,
  callable,
  callback,
  chars,
  cstring,
  cstrings,
  f32,
  f64,
  functionPointer,
  type Heap,
  i32,
  i64,
  opaque,
  owned,
  pointer,
  slice,
  struct,
  text,
  toObject,
  u8,
  u16,
  union,
  voidPointer,
} from "keyheap";
import { expect, it } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Point = struct("Point", { x: f32, y: f32 });
const Binary = functionPointer([i32, i32], i32);
const Operations = struct("Operations", { add: Binary, subtract: Binary, id: u8 });

function withTable(heap: Heap, maximum?: number): Heap {
  heap.table = new WebAssembly.Table({ element: "anyfunc", initial: 1, maximum });
  return heap;
}

function entriesOf({ table }: Heap): number {
  return Array.from({ length: table.length }, (_, index) => table.get(index)).filter(Boolean)
    .length;
}

inEveryMode((newHeap) => {
  it("a void or opaque pointer takes anything that has an address, and reads as that", () => {
    const Database = opaque("Database");
    const Context = struct("Context", { user: voidPointer, database: pointer(() => Database) });
    const heap = newHeap();
    const points = heap.allocArray(Point, 2);
    const { value: context } = heap.alloc(Context);
    const given = [
      [points, points.address],
      [points.value.get(1), points.address + 8],
      [-16, 2 ** 32 - 16],
      [heap.track(64, { type: "Handle", destroy() {} }), 64],
      [null, 0],
    ];
    for (const [value, address] of given) {
      Object.assign(context, { user: value, database: value });
      expect([context.user, context.database, toObject(context).user]).toEqual([
        address,
        address,
        address,
      ]);
    }
    refused("INVALID_VALUE", () => Object.assign(context, { user: {} }));
    refused("TYPE_MISMATCH", () => heap.alloc(Database));
    refused("TYPE_MISMATCH", () => heap.view(Database, points.address));
    refused("INVALID_VALUE", () => struct("Bad", { database: Database }));
  });

  it("a slice reads as what it borrows, and is checked as a pointer is", () => {
    const Mesh = struct("Mesh", {
      points: slice(() => Point),
      name: slice(() => chars()),
      wide: slice(() => text("utf-16")),
    });
    const heap = newHeap();
    const points = heap.allocArray(Point, [{ x: 1 }, { x: 2 }, { x: 3 }]);
    const name = heap.allocString("héllo");
    const { value: mesh } = heap.alloc(Mesh, {
      points,
      name,
      wide: heap.allocArray(u16, [0x61, 0, 0x62]),
    });
    expect([mesh.points.length, mesh.points.get(2).x]).toEqual([3, 3]);
    expect(toObject(mesh)).toEqual({
      points: { address: points.address, length: 3 },
      name: "héllo",
      wide: "a\0b",
    });
    mesh.name = { address: name.address + 1, length: 3 };
    expect(mesh.name).toBe("él");
    refused("INVALID_VALUE", () => Object.assign(mesh, { name: "text" }));
    refused("TYPE_MISMATCH", () => Object.assign(mesh, { points: heap.alloc(Point) }));
    refused("TYPE_MISMATCH", () => Object.assign(mesh, { points: name }));
    mesh.name = { address: name.address, length: 1e9 };
    refused("OUT_OF_BOUNDS", () => mesh.name);
    points.dispose();
    refused("USE_AFTER_FREE", () => mesh.points);
    // Rust's empty slices dangle.
    Object.assign(mesh, { points: { address: 4, length: 0 }, name: null });
    expect([[...mesh.points], mesh.name]).toEqual([[], ""]);
  });

  it("cstrings is one block of pointers, a null and the strings", () => {
    const heap = newHeap();
    const argv = heap.alloc(cstrings, ["prog", "", "é"]);
    expect(heap.dump()).toMatchObject([{ type: "cstrings", size: 25 }]);
    expect([...heap.viewArray(cstring, argv.address, 4)]).toEqual(["prog", "", "é", null]);
    expect(
      heap.alloc(
        pointer(() => cstrings),
        argv,
      ).value,
    ).toEqual(["prog", "", "é"]);
    refused("INVALID_VALUE", () => heap.alloc(cstrings, ["a", 1]));
    refused("TYPE_MISMATCH", () => Object.assign(argv, { value: ["b"] }));
    expect([argv.value, heap.alloc(cstrings, []).value]).toEqual([["prog", "", "é"], []]);
  });

  it("a callback is listed until it is disposed, and its place is used again", () => {
    const heap = withTable(newHeap());
    const add = callback(heap, Binary, (a, b) => a + b);
    const stale = heap.table.get(add.address);
    const call = callable(heap, Binary, add.address);
    expect([stale(2, 3), call(4, 5)]).toEqual([5, 9]);
    expect(heap.dump()).toMatchObject([{ type: "i32(*)(i32, i32)", address: add.address }]);
    add.dispose();
    expect([heap.dump(), entriesOf(heap)]).toEqual([[], 0]);
    refused("USE_AFTER_FREE", () => stale(2, 3));
    for (let round = 0; round < 100; round++)
      heap.scope((scope) => scope.own(callback(heap, Binary, () => round)));
    callback(heap, Binary, () => 0);
    refused("USE_AFTER_FREE", () => call(4, 5));
    expect([heap.table.length, heap.dispose().length, entriesOf(heap)]).toEqual([2, 1, 0]);
  });

  it("at the end of the heap a destructor can still call its block's functions", () => {
    const heap = withTable(newHeap());
    const results = [];
    const Job = struct(
      "Job",
      { finish: Binary },
      { destroy: (job) => results.push(job.finish(5, 3)) },
    );
    heap.alloc(Job, { finish: (a, b) => a + b });
    heap.alloc(Job).value.finish = callback(heap, Binary, (a, b) => a - b);
    heap.dispose();
    expect([results, entriesOf(heap)]).toEqual([[2, 8], 0]);
  });

  it("a string pointer that the host has never given a string may lead into any block", () => {
    const heap = newHeap();
    const words = heap.allocArray(u16, [0x6b6f, 0]);
    const name = heap.alloc(cstring);
    new DataView(heap.memory.buffer).setUint32(name.address, words.address, true);
    expect(name.value).toBe("ok");
  });

  it("a field owns the entry of a function that is assigned to it, and borrows any other", () => {
    const heap = withTable(newHeap());
    using lent = callback(heap, Binary, (a, b) => a - b);
    const operations = heap.alloc(Operations, { add: (a, b) => a + b, subtract: lent });
    const { value: view } = operations;
    expect([view.add(5, 3), view.subtract(5, 3), entriesOf(heap)]).toEqual([8, 2, 2]);
    [view.add, view.subtract] = [view.subtract, view.add];
    operations.value = toObject(view);
    expect([view.add(5, 3), view.subtract(5, 3), entriesOf(heap)]).toEqual([2, 8, 3]);
    view.add = null;
    expect([view.add, entriesOf(heap)]).toEqual([null, 2]);
    operations.dispose();
    expect([heap.dump().length, entriesOf(heap)]).toEqual([1, 1]);
  });

  it("entries follow their fields into unions, children and resized arrays", () => {
    const Either = union("Either", { call: Binary, number: i32 });
    const Parent = struct("Parent", { either: Either, list: owned(() => array(Binary)) });
    const heap = withTable(newHeap());
    const list = heap.allocArray(Binary, [() => 1, () => 2]);
    list.resize(5000);
    expect(list.value.get(1)(0, 0)).toBe(2);
    list.resize(1);
    expect(entriesOf(heap)).toBe(1);
    heap.alloc(Parent, { either: { call: () => 3 }, list }).dispose();
    expect([heap.dump(), entriesOf(heap)]).toEqual([[], 0]);
  });

  it("a refused function leaves no entry and no block", () => {
    const bare = newHeap();
    expect(refused("INVALID_VALUE", () => bare.alloc(Operations, { add: () => 1 }))).toMatch(
      /--export-table/,
    );
    expect(refused("INVALID_VALUE", () => bare.alloc(Binary, 1).value(1, 2))).toMatch(
      /heap\.table/,
    );
    const heap = withTable(newHeap(), 3);
    const kept = heap.alloc(Operations, { add: () => 1 });
    const both = { add: () => 2, subtract: () => 3 };
    refused("INVALID_VALUE", () => heap.alloc(Operations, { add: () => 1, id: 256 }));
    expect(refused("OUT_OF_MEMORY", () => heap.alloc(Operations, both))).toMatch(/growable-table/);
    refused("OUT_OF_MEMORY", () => Object.assign(kept, { value: both }));
    refused("INVALID_VALUE", () => Object.assign(kept.value, { add: kept }));
    expect([bare.dump().length, heap.dump().length, entriesOf(heap), kept.value.add(0, 0)]).toEqual(
      [1, 2, 1, 1],
    );
  });

  it("a call checks its signature, arguments and result, and frees what it borrowed", () => {
    const heap = withTable(newHeap());
    const Visit = functionPointer([cstring, Point, slice(() => u8), Binary, i64], f64);
    const { value: visit } = heap.alloc(
      Visit,
      (name, point, bytes, add, big) =>
        name.length + point.y + bytes.get(1) + add(1, 2) + Number(big),
    );
    expect(visit("four", { y: 0.5 }, [0, 10], (a, b) => a + b, 100)).toBe(117.5);
    refused("INVALID_VALUE", () => visit("four"));
    refused("INVALID_VALUE", () => visit("four", {}, [0, 10], () => "three", 0));
    refused("INVALID_VALUE", () => visit("four", { z: 1 }, [], null, 0));
    refused("TYPE_MISMATCH", () => heap.alloc(Binary, visit));
    refused("TYPE_MISMATCH", () => callable(heap, Binary, 1)(1, 2));
    refused("INVALID_ADDRESS", () => callable(heap, Binary, 99)(1, 2));
    expect(heap.dump().length).toBe(2);
  });
});
