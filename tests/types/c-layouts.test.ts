import {
  addressOf,
  aligned,
  anonymous,
  array,
  bits,
  bool,
  chars,
  cstring,
  enumeration,
  f16,
  f32,
  flags,
  flexible,
  type Heap,
  i8,
  i16,
  i32,
  i64,
  owned,
  pointer,
  struct,
  tagged,
  text,
  toObject,
  u8,
  u16,
  u32,
  u64,
  union,
} from "keyheap";
import { describe, expect, it } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { seeded } from "../support/random.js";
import { refused } from "../support/refusals.js";

function bytesOf(heap: Heap, { address, type }): Uint8Array {
  return new Uint8Array(heap.memory.buffer, address, type.size);
}

/** Copies a block through toObject, and checks that the bytes are the same. */
function expectRoundTrip(heap: Heap, type, owner): void {
  const copy = heap.alloc(type, toObject(owner.value));
  expect([...bytesOf(heap, copy)]).toEqual([...bytesOf(heap, owner)]);
  copy.dispose();
}

const Key = struct("Key", { code: u16 });
const Mouse = struct("Mouse", { x: i32, y: i32 });
const Kind = enumeration(u32, ["quit", "key", "mouse"]);

describe("a definition", () => {
  it.each([
    [() => bits(f32, 3), /an integer, bool/],
    [() => bits(u8, 9), /from 0 to 8/],
    [() => bits(bool, 2), /from 0 to 1/],
    [() => array(bits(u8, 1), 2), /only a struct or a union can hold/],
    [() => array(aligned(struct("V", { x: f32 }), 16), 2), /multiple of its alignment/],
    [() => aligned(u8, 3), /power of two/],
    [() => struct("S", { x: u8 }, { packed: 3 }), /power of two/],
    [() => struct("S", { x: u8 }, { packed: "2" as never }), /packed/],
    [() => struct("S", { items: flexible(u8), after: u8 }), /last member/],
    [() => union("U", { items: flexible(u8) }), /last member of a struct/],
    [() => struct("S", { size: f32, items: flexible(u8, "size") }), /an integer/],
    [() => struct("S", { code: u8, key: anonymous(Key) }), /"code"/],
    [() => anonymous(u8 as never), /a struct, a union or a bit-field/],
    [() => tagged(Mouse, "x", { 1: "y" }), /case "1"/],
    [() => tagged(Mouse, "z" as never), /tag of Mouse/],
    [() => flags(u8, { high: 256 }), /from 0 to 255/],
    [() => text("klingon", 4), /no encoding "klingon"/],
  ])("that C could not have is refused: %s", (define, message) => {
    expect(refused("INVALID_VALUE", define)).toMatch(message);
  });
});

inEveryMode((newHeap) => {
  it("a bit-field of any width, at any bit, holds its range and spares its neighbours", () => {
    const heap = newHeap();
    const random = seeded(7);
    for (let round = 0; round < 60; round++) {
      const base = [u8, i8, u16, i16, u32, i32, u64, i64][round % 8];
      const width = round < 8 ? base.size * 8 : 1 + random(base.size * 8);
      const before = 1 + random(31);
      const members = { low: bits(u32, before), it: bits(base, width), high: bits(u8, 3) };
      const Bits = struct(`Bits${round}`, members, {
        packed: round % 3 === 0,
        align: 1 << random(4),
      });
      const cast = base.size === 8 ? BigInt : Number;
      const least = base.name[0] === "i" ? -(1n << BigInt(width - 1)) : 0n;
      const most = least + (1n << BigInt(width)) - 1n;
      for (const others of [
        { low: 0, high: 0 },
        { low: 2 ** before - 1, high: 7 },
      ]) {
        using owner = heap.alloc(Bits, { ...others, it: cast(least) });
        expect(toObject(owner.value)).toEqual({ ...others, it: cast(least) });
        for (const value of [most, most / 3n, least / 5n, least]) {
          owner.value.it = cast(value);
          expect([owner.value.low, owner.value.it, owner.value.high]).toEqual([
            others.low,
            cast(value),
            others.high,
          ]);
        }
        for (const value of [cast(most + 1n), cast(least - 1n), 0.5, "1", null]) {
          refused("INVALID_VALUE", () => Object.assign(owner.value, { it: value }));
          refused("INVALID_VALUE", () => heap.alloc(Bits, { it: value }));
        }
        expect(toObject(owner.value)).toEqual({ ...others, it: cast(least) });
      }
    }
  });

  it("a bit-field can be a bool, an enumeration or flags, also in a large array", () => {
    const Cell = struct("Cell", {
      on: bits(bool, 1),
      kind: bits(Kind, 2),
      mode: bits(flags(u8, ["r", "w", "x"]), 2),
    });
    const heap = newHeap();
    const cells = heap.allocArray(Cell, 2000);
    const cell = cells.value.get(1999);
    Object.assign(cell, { on: true, kind: "mouse", mode: ["w"] });
    expect(toObject(cell)).toEqual({ on: true, kind: "mouse", mode: ["w"] });
    expect(bytesOf(heap, cells).at(-4)).toBe(0b10_10_1);
    refused("INVALID_VALUE", () => Object.assign(cell, { mode: ["x"] }));
    cells.value.set(1999, { kind: 3 });
    expect(toObject(cell)).toEqual({ on: false, kind: 3, mode: [] });
    cells.dispose();
    refused("USE_AFTER_FREE", () => cell.kind);
    refused("USE_AFTER_FREE", () => Object.assign(cell, { on: true }));
  });

  it("an aligned type keeps its size, and its blocks are aligned", () => {
    const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
    const heap = newHeap();
    for (const type of [
      aligned(array(f32, 3), 64),
      aligned(struct("Wide", { x: f32 }), 64),
      aligned(cstring, 64),
    ]) {
      expect([1, 2, 3].map(() => heap.alloc(type).address % 64)).toEqual([0, 0, 0]);
    }
    const light = heap.alloc(struct("Light", { on: u8, at: aligned(Vec3, 16), power: f32 }), {
      at: { z: 2 },
      power: 3,
    });
    expect([...heap.viewArray(f32, light.address + 16, 4)]).toEqual([0, 0, 2, 3]);
  });

  it("anonymous members are fields, and a copy of them gives the same bytes", () => {
    const Vector = union("Vector", {
      _: anonymous(struct("Axes", { x: u16, y: bits(u16, 9), z: bits(u16, 7) })),
      all: array(u8, 4),
    });
    const Node = struct("Node", {
      id: u32,
      _: anonymous(Vector),
      __: anonymous(union("Truth", { flag: bool, word: u32 })),
      next: owned(() => Node),
    });
    const heap = newHeap();
    const node = heap.alloc(Node, { id: 1, x: 0x0201, z: 1, word: 0x0a0b0c0d });
    expect(toObject(node.value)).toEqual({
      id: 1,
      x: 0x0201,
      y: 0,
      z: 1,
      all: [1, 2, 0, 2],
      flag: true,
      word: 0x0a0b0c0d,
      next: null,
    });
    expectRoundTrip(heap, Node, node);
    const copy = toObject(node.value);
    expect(toObject(heap.alloc(Node, structuredClone(copy)).value)).toEqual(copy);
    copy.y = 5;
    expect(toObject(heap.alloc(Node, copy).value.all)).toEqual([1, 2, 5, 2]);
    refused("INVALID_VALUE", () => heap.alloc(Node, { flag: false, word: 1 }));
  });

  const EVENTS = {
    "an anonymous union": [
      tagged(
        struct("Flat", { type: Kind, _: anonymous(union("Data", { key: Key, mouse: Mouse })) }),
        "type",
      ),
      (data) => data,
    ],
    "a named union": [
      tagged(struct("Nested", { type: Kind, u: union("U", { key: Key, mouse: Mouse }) }), "type"),
      (u) => ({ u }),
    ],
  };
  it.each(Object.entries(EVENTS))("a tag chooses the member of %s", (_name, [Event, wrap]) => {
    const heap = newHeap();
    const event = heap.alloc(Event, { type: "mouse", ...wrap({ mouse: { x: -1, y: 9 } }) });
    expect(toObject(event.value)).toEqual({ type: "mouse", ...wrap({ mouse: { x: -1, y: 9 } }) });
    for (const [tag, copy] of [
      [1, { type: "key", ...wrap({ key: { code: 0xffff } }) }],
      [0, { type: "quit", ...wrap({}) }],
      [9, { type: 9, ...wrap({}) }],
    ]) {
      bytesOf(heap, event)[0] = tag;
      expect(toObject(event.value)).toEqual(copy);
      expect(JSON.parse(JSON.stringify(event.value))).toEqual(copy);
      expectRoundTrip(heap, Event, event);
    }
    expect(
      refused("INVALID_VALUE", () => heap.alloc(Event, { type: "key", ...wrap({ mouse: {} }) })),
    ).toMatch(/has key .* not mouse/);
    expect(toObject(heap.allocArray(Event, [{ type: "key" }]).value)).toEqual([
      { type: "key", ...wrap({ key: { code: 0 } }) },
    ]);
  });

  it("a tag may be an integer that lies in the union itself", () => {
    const Drop = struct("Drop", { type: u32, file: cstring });
    const Raw = union("Raw", {
      type: u32,
      motion: struct("Motion", { type: u32, x: u32 }),
      drop: Drop,
    });
    const Event = tagged(Raw, "type", { 1: "motion", 2: "motion", 3: "drop", 4: null });
    const heap = newHeap();
    const event = heap.alloc(Event, { type: 2, motion: { x: 77 } });
    expect(toObject(event.value)).toEqual({ type: 2, motion: { type: 2, x: 77 } });
    expectRoundTrip(heap, Event, event);
    expect(toObject(heap.view(Event, heap.allocArray(Raw, [{ type: 4 }]).address))).toEqual({
      type: 4,
    });
  });

  const Packet = struct("Packet", { count: u16, items: flexible(Mouse, "count") });
  it("a flexible member is as long as its initialiser says, in one block", () => {
    const heap = newHeap();
    const packet = heap.alloc(Packet, { items: [{ x: 1 }, { y: 2 }] });
    expect(toObject(packet.value)).toEqual({
      count: 2,
      items: [
        { x: 1, y: 0 },
        { x: 0, y: 2 },
      ],
    });
    expect(heap.dump()).toMatchObject([{ type: "Packet", size: 20 }]);
    expect(addressOf(packet.value.items)).toBe(packet.address + Packet.offsetOf("items"));
    refused("OUT_OF_BOUNDS", () => packet.value.items.get(2));
    expectRoundTrip(heap, Packet, packet);
    expect(toObject(heap.alloc(Packet, packet.value).value)).toEqual(toObject(packet.value));
    const lengths = [{}, { items: 5000 }, { count: 3 }, { count: 1, items: 4 }, { items: [] }];
    expect(lengths.map((init) => heap.alloc(Packet, init).value.items.length)).toEqual([
      0, 5000, 3, 1, 0,
    ]);
    expect([...heap.pool(Packet)].length).toBe(7);

    const { items } = packet.value;
    packet.value.count = 3;
    expect(refused("OUT_OF_BOUNDS", () => packet.value.items)).toMatch(/count is 3.*room for 2/);
    packet.dispose();
    refused("USE_AFTER_FREE", () => items.get(0));
  });

  it("a refused flexible member allocates and changes nothing", () => {
    const heap = newHeap();
    const packet = heap.alloc(Packet, { items: [{ x: 1 }] });
    refused("INVALID_VALUE", () => heap.alloc(Packet, { count: 3, items: [{}] }));
    refused("INVALID_VALUE", () => heap.alloc(Packet, { items: 70_000 }));
    refused("INVALID_VALUE", () => heap.alloc(Packet, { items: -1 }));
    refused("OUT_OF_BOUNDS", () => Object.assign(packet.value, { items: [{}, {}] }));
    refused("OUT_OF_BOUNDS", () => Object.assign(packet, { value: { items: [{}, {}] } }));
    refused("OUT_OF_BOUNDS", () => heap.allocArray(Packet, [{ items: [{}] }]));
    expect([heap.dump().length, packet.value.items.get(0).x]).toEqual([1, 1]);
    packet.value.items = [{ y: 4 }];
    expect(toObject(packet.value.items)).toEqual([{ x: 0, y: 4 }]);
  });

  it("a flexible member without a count has the length of its block, through any pointer", () => {
    const Tree = struct("Tree", { id: u8, children: flexible(owned(() => Tree)) });
    const heap = newHeap();
    const root = heap.alloc(Tree, { children: [heap.alloc(Tree, { id: 1, children: 3 }), null] });
    const holder = heap.alloc(struct("Holder", { tree: pointer(() => Tree) }), { tree: root });
    expect(holder.value.tree.children.get(0).children.length).toBe(3);
    root.value.children.set(1, heap.alloc(Tree, { id: 2 }));
    expect(toObject(heap.view(Tree, root.address)).children).toEqual([
      { id: 1, children: [null, null, null] },
      { id: 2, children: [] },
    ]);
    heap.adopt(Tree, root.release()).dispose();
    expect(heap.dump()).toMatchObject([{ type: "Holder" }]);
  });

  it("a guest's struct with a flexible member can be viewed and adopted", () => {
    const heap = newHeap({ reserve: 8192 });
    const block = heap.allocator.malloc(28);
    for (const address of [4096, block]) {
      new Int32Array(heap.memory.buffer, address, 7).set([3, 1, 2, 3, 4, 5, 6]);
      expect(heap.view(Packet, address).items.get(2).y).toBe(6);
    }
    expect(toObject(heap.adopt(Packet, block).value).items.length).toBe(3);
    const Open = struct("Open", { count: u32, items: flexible(Mouse) });
    expect(refused("TYPE_MISMATCH", () => heap.view(Open, 4096).items)).toMatch(/viewArray/);
  });

  it.each([
    ["UTF-8", chars(), 11],
    ["UTF-16", text("utf-16"), 16],
  ])("a flexible member can be %s", (name, type, size) => {
    const Entry = struct(`Entry ${name}`, { id: u32, name: flexible(type) });
    const heap = newHeap({ reserve: 8192 });
    const entry = heap.alloc(Entry, { name: "héllo" });
    expect([entry.value.name, heap.dump()[0].size]).toEqual(["héllo", size]);
    refused("INVALID_VALUE", () => Object.assign(entry.value, { name: "much too long" }));
    entry.value.name = "hi";
    new Uint8Array(heap.memory.buffer).set(bytesOf(heap, entry), 4096);
    expect(toObject(heap.view(Entry, 4096))).toEqual({ id: 0, name: "hi" });
    bytesOf(heap, entry).fill(0xd8, 4);
    expectRoundTrip(heap, Entry, entry);
    const longer = Object.assign(toObject(entry.value), { name: "longer than before" });
    expect(heap.alloc(Entry, longer).value.name).toBe(longer.name);
  });

  it("every f16 reads and writes back as itself, and others round to the nearest even", () => {
    const heap = newHeap();
    const all = heap.allocArray(f16, 65536);
    const raw = new Uint16Array(heap.memory.buffer, all.address, 65536);
    for (const index of raw.keys()) raw[index] = index;
    const values = [...all.value];
    expect([1, 0x3c00, 0x7bff, 0xfc00, 0x8000].map((index) => values[index])).toEqual([
      2 ** -24,
      1,
      65504,
      -Infinity,
      -0,
    ]);
    raw.fill(0);
    for (const [index, value] of values.entries()) all.value.set(index, value);
    expect(raw.findIndex((half, index) => half !== index && !Number.isNaN(values[index]))).toBe(-1);
    for (let index = 0; index < 0x7bff; index++)
      all.value.set(index, (values[index] + values[index + 1]) / 2);
    expect(raw.subarray(0, 0x7bff).findIndex((half, index) => half !== index + (index & 1))).toBe(
      -1,
    );
    refused("INVALID_VALUE", () => all.value.set(0, 65520));
    refused("TYPE_MISMATCH", () => all.value.typedArray());
    expect([...heap.allocArray(f16, new Float32Array([0.5])).value]).toEqual([0.5]);
  });

  it("an open enumeration takes any number that fits, and no unknown name", () => {
    const members = { read: 1, write: 2 };
    const File = struct("File", {
      open: enumeration(u8, members, { open: true }),
      closed: enumeration(u8, members),
    });
    const { value } = newHeap().alloc(File, { open: 1 | 2 });
    for (const change of [{ closed: 3 }, { open: 256 }, { open: "run" }])
      refused("INVALID_VALUE", () => Object.assign(value, change));
    expect(value.open).toBe(3);
    value.open = 2;
    expect(value.open).toBe("write");
  });

  it("flags read as their names and the bits that have none", () => {
    const Mode = flags(u32, { none: 0, read: 1, write: 2, both: 3, top: 1 << 31 });
    const File = struct("File", { mode: Mode, rights: flags(u64, { seek: 1n << 40n }) });
    const heap = newHeap();
    const file = heap.alloc(File, { mode: 1 | 8 | (1 << 31), rights: ["seek", 1n] });
    expect(toObject(file.value)).toEqual({ mode: ["read", "top", 8], rights: ["seek", 1n] });
    expect(JSON.stringify(file.value.mode) + JSON.stringify(file)).toContain(
      '"rights":["seek","1"]',
    );
    expectRoundTrip(heap, File, file);
    file.value.mode = new Set(["write", "read"]);
    refused("INVALID_VALUE", () => Object.assign(file.value, { mode: ["top", "run"] }));
    refused("INVALID_VALUE", () => Object.assign(file.value, { mode: "read" }));
    expect(file.value.mode).toEqual(["read", "write", "both"]);
    expect(() => file.value.mode.push("top")).toThrow(TypeError);
  });

  it.each([
    ["utf-16", "a😀", "61003dd800de"],
    ["utf-16be", "é", "00e9"],
    ["utf-32", "a😀", "6100000000f60100"],
    ["latin1", "\x80é", "80e9"],
    ["windows-1252", "€é", "80e9"],
    ["gbk", "中文a", "d6d0cec461"],
    ["gb18030", "😀", "9439fc36"],
    ["shift_jis", "表ｱ", "955cb1"],
    ["euc-kr", "한", "c7d1"],
    ["big5", "中", "a4a4"],
    ["iso-2022-jp", "aあ", "611b244224221b2842"],
    ["koi8-r", "Да", "e4c1"],
  ])("text in %s has that encoding's bytes", (encoding, value, digits) => {
    const heap = newHeap();
    const string = heap.alloc(text(encoding), value);
    const bytes = Array.from(bytesOf(heap, string), (byte) => byte.toString(16).padStart(2, "0"));
    expect(bytes.join("")).toBe(digits + "00".repeat(text(encoding).align));
    const Named = struct("Named", {
      name: text(encoding, 12),
      other: pointer(() => text(encoding)),
      own: owned(() => text(encoding)),
    });
    const named = heap.alloc(Named, {
      name: value,
      other: string,
      own: heap.alloc(text(encoding), value),
    });
    expect(toObject(named.value)).toEqual({ name: value, other: value, own: value });
    named.dispose();
    expect(heap.dump().length).toBe(1);
  });

  it("text refuses what it cannot hold, and a copy keeps bytes that are not text", () => {
    const Chunk = struct("Chunk", {
      id: text("ascii", 4, { terminated: false }),
      wide: text("utf-32", 2),
      name: text("gbk", 4),
    });
    const heap = newHeap();
    const chunk = heap.alloc(Chunk, { id: "RIFF", wide: "😀", name: "中" });
    for (const wrong of [
      { id: "RIFFS" },
      { id: "é" },
      { id: "a\0" },
      { wide: "ab" },
      { wide: "\ud800" },
      { name: "中文" },
      { name: "😀" },
      { name: "x".repeat(1e7) },
    ]) {
      refused("INVALID_VALUE", () => Object.assign(chunk.value, wrong));
    }
    expect(toObject(chunk.value)).toEqual({ id: "RIFF", wide: "😀", name: "中" });
    const random = seeded(3);
    for (let round = 0; round < 50; round++) {
      bytesOf(heap, chunk).set(Array.from({ length: Chunk.size }, () => random(3) && random(256)));
      expectRoundTrip(heap, Chunk, chunk);
    }
    bytesOf(heap, chunk).fill(0).fill(0xff, 4, 8);
    expect(chunk.value.wide).toBe("\ufffd");
    refused("INVALID_VALUE", () => heap.alloc(Chunk, structuredClone(toObject(chunk.value))));
  });
});
