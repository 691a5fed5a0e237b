// One test for each row of docs/safety.md, under the words that the row starts with. Those of what
// is not caught show that it is not, and that the help works.

import { readFileSync } from "node:fs";
import {
  addressOf,
  array,
  bool,
  chars,
  createHeap,
  cstring,
  enumeration,
  f32,
  findLeaks,
  functionPointer,
  type Heap,
  type HeapOptions,
  i32,
  joinHeap,
  owned,
  pointer,
  type Row,
  slice,
  struct,
  toObject,
  u8,
  u32,
  union,
} from "keyheap";
import { reserveOf } from "keyheap/guest";
import { expect, test } from "vitest";
import { Abi } from "../../src/core/abi.generated.js";
import { collect } from "../support/collect.js";
import { compileC, instantiate } from "../support/compile.js";
import { refused, thrownBy } from "../support/refusals.js";
import { findTool } from "../support/tools.js";

const Point = struct("Point", { x: i32 });
const Node = struct("Node", {
  id: u8,
  name: chars(4),
  next: owned(() => Node),
  point: pointer(() => Point),
});
const Holder = struct("Holder", { list: owned(() => array(i32, 4)) });
const Odd = struct("Odd", {
  word: union("Word", { bits: u32, flag: bool }),
  number: f32,
  on: bool,
  mode: enumeration(u8, ["off"]),
  name: chars(2),
});

const bytesOf = ({ memory }: Heap) => new Uint8Array(memory.buffer);
const debugHeap = (options: HeapOptions = {}) =>
  createHeap({ debug: true, onLostOwner() {}, ...options });

function filled(heap: Heap, byte: number) {
  const odd = heap.alloc(Odd);
  bytesOf(heap).fill(byte, odd.address, odd.address + Odd.size);
  return odd;
}

/** A holder, and the address in its field, whose block a guest has freed. */
function staleHolder(heap: Heap) {
  const holder = heap.alloc(Holder, { list: heap.allocArray(i32, 4) });
  const address = addressOf(holder.value.list as object);
  heap.allocator.free(address);
  return { holder, address };
}

/** A guest with a stack of 256 KiB, and a function that starts it with a reserve. */
async function guestWith(prelude: string) {
  const source = `${prelude}\n#include "${process.cwd()}/guest/keyheap.h"
    __attribute__((export_name("make"))) char *make(void) { char *made = keyheap_malloc(1); *made = 1; return made; }`;
  const binary = await compileC(source, ["-Wl,--import-memory,-z,stack-size=262144"]);
  const start = (reserve: number): number => {
    const heap = createHeap({ reserve });
    heap.memory.grow(8);
    const imports = { env: { memory: heap.memory }, keyheap: { ...heap.allocator } };
    return instantiate<{ make(): number }>(binary, imports).make();
  };
  return { start, reserve: reserveOf(binary) };
}

const NEED_CLANG = /^A `reserve`/;

const ROWS: Record<string, (heap: Heap) => unknown> = {
  "Using an owner or a view after"(heap) {
    const owner = heap.alloc(Point);
    const { value, address } = owner;
    heap.allocator.free(address);
    expect(heap.alloc(Point).address).toBe(address);
    refused("USE_AFTER_FREE", () => owner.value);
    refused("USE_AFTER_FREE", () => value.x);
  },
  "Using a pointer after"(heap) {
    for (const how of ["move", "release", "transfer"] as const) {
      const owner = heap.alloc(Point);
      owner[how]();
      refused("USE_AFTER_MOVE", () => owner.value);
    }
  },
  "Using a view of a tracked address"(heap) {
    const owner = heap.track(64, { type: "Point", size: 4, destroy() {} });
    const view = heap.view(Point, 64);
    owner.dispose();
    refused("USE_AFTER_FREE", () => view.x);
  },
  "Freeing a block twice"({ allocator: { malloc, free } }) {
    const address = malloc(32);
    refused("INVALID_ADDRESS", () => free(address + 16));
    refused("INVALID_ADDRESS", () => free(64));
    free(address);
    refused("DOUBLE_FREE", () => free(address));
  },
  "A second owner"(heap) {
    const node = heap.alloc(Node, { next: heap.alloc(Node) });
    refused("ALREADY_OWNED", () => heap.adopt(Node, node.address));
    refused("ALREADY_OWNED", () => Object.assign(node.value.next as object, { next: node }));
  },
  "An owner of another heap"(heap) {
    refused("WRONG_HEAP", () => heap.alloc(Node, { next: createHeap().alloc(Node) }));
    refused("TYPE_MISMATCH", () => heap.alloc(Node, { next: heap.alloc(Point) as never }));
  },
  "An index out of range"(heap) {
    refused("OUT_OF_BOUNDS", () => heap.allocArray(i32, 2).value.get(2));
    for (const init of [{ di: 1 }, { id: 300 }, { name: "four" }]) {
      refused("INVALID_VALUE", () => heap.alloc(Node, init as never));
    }
  },
  "Following a `pointer`"(heap) {
    for (const field of [pointer(() => array(u8, 16)), cstring, slice(() => chars())]) {
      const target =
        field === cstring ? heap.allocString("fifteen letters") : heap.allocArray(u8, 16);
      const owner = heap.alloc(field, target as never);
      target.dispose();
      refused("USE_AFTER_FREE", () => owner.value);
      heap.allocArray(f32, 4);
      refused("TYPE_MISMATCH", () => owner.value);
    }
  },
  "An `owned` field whose child a guest has freed, while"(heap) {
    const { holder, address } = staleHolder(heap);
    refused("USE_AFTER_FREE", () => holder.value.list);
    const successor = heap.allocArray(i32, 4);
    expect(successor.address).toBe(address);
    refused("ALREADY_OWNED", () => holder.value.list);
    const parent = heap.alloc(Holder, { list: successor });
    refused("DOUBLE_FREE", () => Object.assign(holder.value, { list: heap.allocArray(i32, 4) }));
    refused("DOUBLE_FREE", () => holder.dispose());
    expect(parent.value.list?.length).toBe(4);
  },
  "A heap, a pointer or a view behind a proxy"(heap) {
    const owner = heap.alloc(Point);
    refused("INVALID_VALUE", () => new Proxy(heap, {}).alloc(Point));
    const wrapsDeeply = { get: (...access) => new Proxy(Reflect.get(...access), {}) };
    refused("INVALID_VALUE", () => new Proxy(owner, wrapsDeeply).value);
    expect(new Proxy(owner, {}).value).toBe(owner.value);
    refused("INVALID_VALUE", () => new Proxy(owner.value, {}).x);
    // Vue wraps only what is tagged as an object, an array or a collection.
    const tags = [heap, owner, owner.value].map((thing) => ({}).toString.call(thing));
    expect(tags.filter((tag) => /(Object|Array|Map|Set)]/.test(tag))).toEqual([]);
  },
  "A struct that a hot reload"(heap) {
    const [old, fresh] = [0, 1].map(() => struct("Player", { score: i32 }));
    heap.keys.set("one", heap.alloc(old));
    refused("TYPE_MISMATCH", () => heap.keys.get(fresh, "one"));
    refused("TYPE_MISMATCH", () => [...heap.pool(fresh)]);
    refused("TYPE_MISMATCH", () => heap.view(fresh, heap.alloc(old).address));
  },
  // tests/guests has Rust and AssemblyScript.
  async "A `reserve` that is too small for a guest with"() {
    const { start, reserve } = await guestWith("#define KEYHEAP_REPLACE_MALLOC");
    refused("CORRUPTED", () => start(65536));
    expect(start(reserve)).toBeGreaterThan(reserve);
  },

  // tests/heap/bad-arguments.node.test.ts does these four to every method.
  "A refusal, other than"(heap) {
    const [node, child] = [heap.alloc(Node), heap.alloc(Node)];
    const before = heap.snapshot().blocks;
    refused("INVALID_VALUE", () => Object.assign(node, { value: { next: child, id: 300 } }));
    expect([heap.snapshot().blocks, child.alive]).toEqual([before, true]);
    refused("DOUBLE_FREE", () => staleHolder(heap).holder.dispose());
    expect(heap.dump()).toHaveLength(2);
  },
  "A getter of an argument"(heap) {
    const point = heap.alloc(Point);
    let successor = point;
    const value = {
      get x() {
        point.dispose();
        successor = heap.alloc(Point);
        return 7;
      },
    };
    refused("USE_AFTER_FREE", () => Object.assign(point, { value }));
    expect(successor.value.x).toBe(0);
  },
  "A destructor that throws"(heap) {
    const Brittle = struct(
      "Brittle",
      { next: owned(() => Brittle) },
      { destroy: () => expect.unreachable() },
    );
    const error = thrownBy(() => heap.alloc(Brittle, { next: heap.alloc(Brittle) }).dispose());
    expect([(error as AggregateError).errors.length, heap.dump()]).toEqual([2, []]);
  },
  "A stack overflow"(heap) {
    const descend = (): never =>
      heap.scope((scope) => [scope.alloc(Node, { next: scope.alloc(Node) }), descend()]) as never;
    expect(descend).toThrow();
    heap.scope(() => {});
    expect(heap.dump()).toEqual([]);
  },

  "A union, a NaN"(heap) {
    const odd = filled(heap, 0xff);
    const copy = heap.alloc(Odd, toObject(odd.value));
    expect(bytesOf(heap).subarray(copy.address, copy.address + Odd.size)).toEqual(
      new Uint8Array(Odd.size).fill(0xff),
    );
  },
  "The same after a spread"(heap) {
    const { word, number, on, mode, name } = structuredClone(toObject(filled(heap, 0xff).value));
    for (const init of [{ word: { ...word, flag: false } }, { mode }, { name }]) {
      refused("INVALID_VALUE", () => heap.alloc(Odd, init));
    }
    const copy = heap.alloc(Odd, { word, number, on });
    expect([copy.value.word.bits, copy.value.number]).toEqual([2 ** 32 - 1, Number.NaN]);
    expect(bytesOf(heap)[copy.address + Odd.offsetOf("on")]).toBe(1);
  },
  "What an `owned` field or a string pointer"(heap) {
    const Label = struct("Label", { text: cstring });
    const list = heap.alloc(Node, { next: heap.alloc(Node) });
    const label = heap.alloc(Label, { text: heap.allocString("text") });
    refused("INVALID_VALUE", () => heap.alloc(Node, toObject(list.value) as never));
    refused("INVALID_VALUE", () => heap.alloc(Label, toObject(label.value) as never));
  },

  Sites() {
    const heap = debugHeap();
    const [freed, moved] = [heap.alloc(Point), heap.alloc(Point)];
    expect(heap.dump()[0].site).toContain("safety.test.ts");
    freed.dispose();
    moved.move();
    expect(refused("USE_AFTER_FREE", () => freed.value)).toMatch(/freed at .*safety\.test\.ts/);
    expect(refused("USE_AFTER_MOVE", () => moved.value)).toMatch(/moved at .*safety\.test\.ts/);
  },
  "Guard bytes"() {
    const ends = [
      (heap: Heap, address: number) => heap.allocator.free(address),
      (heap: Heap) => heap.verify(),
      (heap: Heap) => heap.dispose(),
    ];
    for (const end of ends) {
      const heap = debugHeap();
      const address = heap.allocator.malloc(10);
      bytesOf(heap)[address + 10 + 15] = 0;
      refused("CORRUPTED", () => end(heap, address));
    }
  },
  "A quarantine"() {
    for (const [size, kept] of [
      [1, 4096],
      [1 << 16, 16],
    ]) {
      const heap = debugHeap();
      const { malloc, free } = heap.allocator;
      const address = malloc(size);
      free(address);
      bytesOf(heap)[address] = 0;
      for (let count = 1; count < kept; count++) free(malloc(size));
      refused("CORRUPTED", () => heap.verify());
      refused("CORRUPTED", () => free(malloc(size)));
    }
  },
  async "Lost owners"() {
    const lost: Row[] = [];
    const heap = debugHeap({ onLostOwner: (row) => lost.push(row) });
    (() => void heap.alloc(Point))();
    await collect();
    expect(lost).toHaveLength(1);
    expect(heap.dump()).toEqual(lost);
  },

  "A guest reading or writing outside"(plain) {
    const overrun = (heap: Heap): void => {
      const [address] = [heap.allocator.malloc(16), heap.allocator.malloc(16)];
      bytesOf(heap)[address + 16] = 1;
      heap.verify();
    };
    overrun(plain);
    refused("CORRUPTED", () => overrun(debugHeap()));
  },
  "A guest damaging metadata"() {
    const heap = createHeap();
    const [first, second] = [heap.allocator.malloc(20_000), heap.allocator.malloc(20_000)].sort(
      (a, b) => a - b,
    );
    bytesOf(heap).fill(0xab, first, second);
    refused("CORRUPTED", () => heap.verify());
  },
  "A guest's second `free`"(plain) {
    const freeTwice = ({ allocator: { malloc, free } }: Heap): void => {
      const address = malloc(16);
      free(address);
      malloc(16);
      free(address);
    };
    freeTwice(plain);
    refused("DOUBLE_FREE", () => freeTwice(debugHeap()));
  },
  "A `pointer` field or a raw address"(heap) {
    const point = heap.alloc(Point).share();
    const [node, weak] = [heap.alloc(Node, { point }), point.weak()];
    point.dispose();
    heap.alloc(Point, { x: 9 }).share();
    expect([node.value.point?.x, weak.lock()]).toEqual([9, undefined]);
  },
  "A pointer to bytes"(heap) {
    const Bytes = pointer(() => u8);
    heap.alloc(Bytes, heap.alloc(Point) as never);
    const bytes = heap.allocArray(u8, 16);
    const owner = heap.alloc(Bytes, bytes);
    bytes.dispose();
    heap.allocArray(i32, [9, 9, 9, 9]);
    expect(owner.value?.value).toBe(9);
  },
  "A function pointer that was copied"(heap) {
    heap.table = new WebAssembly.Table({ element: "anyfunc", initial: 1 });
    const Source = struct("Source", { next: functionPointer([], i32) });
    const first = heap.alloc(Source, { next: () => 1 });
    const [copied, assigned] = [
      heap.alloc(Source, first.value),
      heap.alloc(Source, { next: first.value.next }),
    ];
    first.dispose();
    heap.alloc(Source, { next: () => 2 });
    expect([copied.value.next?.(), assigned.value.next?.()]).toEqual([2, 1]);
  },
  "An `owned` field whose child a guest has freed, once"(heap) {
    const { holder, address } = staleHolder(heap);
    expect(heap.allocator.malloc(16)).toBe(address);
    holder.dispose();
    expect(heap.dump()).toEqual([]);
  },
  "A guest's `free` of a block with a destructor"(heap) {
    const list = () => heap.alloc(Node, { next: heap.alloc(Node) }).release();
    heap.adopt(Node, list()).dispose();
    expect(heap.dump()).toHaveLength(0);
    heap.allocator.free(list());
    expect(heap.dump()).toHaveLength(1);
  },
  async "A `reserve` that is too small for a guest that"() {
    const { start, reserve } = await guestWith("");
    expect(start(65536)).toBeLessThan(262_144);
    expect(start(reserve)).toBeGreaterThan(262_144);
  },
  "A view of the guest's own memory"(heap) {
    const early = heap.view(Point, 64);
    heap.track(64, { type: "Point", size: 4, destroy() {} }).dispose();
    expect(early.x).toBe(0);
    refused("OUT_OF_BOUNDS", () => heap.view(Point, 2 ** 31));
  },
  "Any use of `typedArray()`"(heap) {
    const owner = heap.allocArray(u8, 16);
    const { address } = owner;
    const bytes = owner.value.typedArray();
    owner.dispose();
    bytes[0] = 7;
    expect(bytesOf(heap)[address]).toBe(7);
    heap.memory.grow(1);
    expect(bytes).toHaveLength(0);
  },
  // tests/types/inference.test-d.ts has what TypeScript says.
  "Assigning to a misspelt field"(heap) {
    const { value } = heap.alloc(Point);
    expect(toObject(Object.assign(value, { y: 1 }))).toEqual({ x: 0 });
  },
  "A view used while"() {
    // Only the race is not caught. With a count held, there is no free to race with.
    const heap = createHeap({ shared: true });
    const count = heap.alloc(Point, { x: 1 }).share();
    const { value } = count;
    const other = joinHeap(heap.ticket());
    const last = other.receive(Point, count.clone().transfer());
    other.receive(Point, count.clone().transfer()).dispose();
    expect(value.x).toBe(1);
    count.dispose();
    last.dispose();
    refused("USE_AFTER_FREE", () => value.x);
  },
  "A dead view whose slot"(heap) {
    const first = heap.alloc(Point);
    const { value } = first;
    first.dispose();
    // Stamps are odd.
    expect(Math.round((Abi.STAMP_MASK + 1) / 2e6)).toBe(67);
    heap.store.lastStamp -= 2;
    heap.alloc(Point, { x: 9 });
    expect(value.x).toBe(9);
  },
  "A leak"(heap) {
    heap.alloc(Point);
    expect(findLeaks(heap.snapshot()).blocks).toBe(1);
  },
};

test("each row has one test, and each test a row", () => {
  const text = readFileSync("docs/safety.md", "utf8").replace(/^\|.*\n\| -.*\n/gm, "");
  const rows = text.match(/(?<=^\| ).*/gm) ?? [];
  const starts = Object.keys(ROWS);
  expect(rows.map((row) => starts.filter((start) => row.startsWith(start)).join() || row)).toEqual(
    starts,
  );
});

test.for(Object.keys(ROWS))("%s", async (start, { skip }) => {
  if (NEED_CLANG.test(start) && !findTool("clang")) skip();
  const heap = createHeap();
  await ROWS[start](heap);
  heap.verify();
});
