import {
  array,
  bool,
  chars,
  cstring,
  enumeration,
  f32,
  f64,
  i8,
  i16,
  i32,
  i64,
  pointer,
  struct,
  toObject,
  u8,
  u16,
  u32,
  u64,
  union,
} from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const Vec2 = struct("Vec2", { x: f32, y: f32 });
const STRINGS = ["", "plain", "😀 déjà 漢", "\ufeffmarked", "\ufffd"];

test("a struct is laid out by the wasm32 C ABI", () => {
  const fields = { a: u8, b: f64, c: u16 };
  const layout = (type) => [
    ...["a", "b", "c"].map((name) => type.offsetOf(name)),
    type.size,
    type.align,
  ];
  expect(layout(struct("Plain", fields))).toEqual([0, 8, 16, 24, 8]);
  expect(layout(struct("Packed", fields, { packed: true }))).toEqual([0, 1, 9, 11, 1]);
  expect(layout(struct("Aligned", fields, { align: 64 }))).toEqual([0, 8, 16, 64, 64]);
  expect(layout(union("Either", fields))).toEqual([0, 0, 0, 8, 8]);
});

test("a type that C could not have is refused when it is defined", () => {
  const definitions = [
    () => struct("Bad", { x: "f32" as never }),
    () => struct("Bad", { x: f32 }, { align: 3 }),
    () => struct("Bad", { x: f32 }, { pakced: true } as never),
    () => struct("Bad", { x: f32 }, { extends: Vec2 }),
    () => struct("Bad", { open: array(f32) }),
    () => array(f32, -1),
    () => array(f64, 2 ** 30),
    () => chars(0),
    () => enumeration(f32, ["A"]),
    () => enumeration(u8, { A: 256 }),
    () => pointer(Vec2 as never),
  ];
  for (const define of definitions) refused("INVALID_VALUE", define);
});

inEveryMode((newHeap) => {
  test.each([
    [i8, [-128, 127], [-129, 128]],
    [u8, [0, 255], [-1, 256, 300]],
    [i16, [-32768, 32767], [-32769, 32768]],
    [u16, [0, 65535], [-1, 65536]],
    [i32, [-(2 ** 31), 2 ** 31 - 1], [2 ** 31, 1.5, Number.NaN, 1n]],
    [u32, [0, 2 ** 32 - 1], [-1, 2 ** 32, Number.POSITIVE_INFINITY]],
    [i64, [-(2n ** 63n), 2n ** 63n - 1n], [2n ** 63n, 2 ** 53, 0.5]],
    [u64, [0n, 2n ** 64n - 1n], [-1n, 2n ** 64n]],
    [f32, [-0, 1.5, Number.NaN, Number.NEGATIVE_INFINITY], [1e39, 1n]],
    [f64, [Number.MIN_VALUE, Number.MAX_VALUE, Number.NaN], [1n]],
    [bool, [true, false], [0, 1]],
  ])("scalar %# holds its extremes exactly, and refuses what it cannot hold", (type, good, bad) => {
    const heap = newHeap();
    const Holder = struct("Holder", { pad: u8, field: type }, { packed: true });
    const [view, list] = [heap.alloc(Holder).value, heap.allocArray(type, 1).value];
    for (const value of good as never[]) {
      view.field = value;
      list.set(0, value);
      expect([view.field, list.get(0), heap.alloc(Holder, { field: value }).value.field]).toEqual([
        value,
        value,
        value,
      ]);
    }
    for (const value of [...bad, "1", null, {}] as never[]) {
      expect(refused("INVALID_VALUE", () => (view.field = value))).toContain("Holder.field");
      refused("INVALID_VALUE", () => list.set(0, value));
      refused("INVALID_VALUE", () => heap.alloc(Holder, { field: value }));
    }
    expect(view.field).toBe(good.at(-1));
  });

  test("a failed initialiser or assignment leaks nothing and changes nothing", () => {
    const heap = newHeap();
    const Line = struct("Line", { from: Vec2, to: Vec2 });
    const line = heap.alloc(Line, { to: { y: 1 } });
    expect(refused("INVALID_VALUE", () => heap.alloc(Line, { from: { z: 1 } } as never))).toMatch(
      /"z".*x, y/,
    );
    refused("INVALID_VALUE", () => heap.alloc(Line, 5 as never));
    refused("INVALID_VALUE", () => heap.alloc({} as never));
    refused("INVALID_VALUE", () => heap.alloc(undefined as never));
    refused("INVALID_VALUE", () => heap.allocArray(Vec2, [{ x: 1 }, { x: "no" as never }]));
    refused("INVALID_VALUE", () => (line.value.to = { x: 7, y: "no" as never }));
    expect(heap.dump()).toHaveLength(1);
    expect(toObject(line.value.to)).toEqual({ x: 0, y: 1 });
    expect(toObject(heap.alloc(Line, {}).value)).toEqual({
      from: { x: 0, y: 0 },
      to: { x: 0, y: 0 },
    });
  });

  test("any string is a safe name for a type or a field", () => {
    const heap = newHeap();
    const names = [
      "value",
      "address",
      "dispose",
      "constructor",
      "__proto__",
      "toJSON",
      "then",
      "length",
      "",
      "a b",
      '"];throw 1;//',
      "\n",
      "😀",
    ];
    const Odd = struct('`"\n*/', Object.fromEntries(names.map((name) => [name, i32])));
    const init = Object.fromEntries(names.map((name, index) => [name, index]));
    const { value } = heap.alloc(Odd, init);
    for (const name of names) value[name] += 1;
    expect(Object.entries(toObject(value))).toEqual(names.map((name, index) => [name, index + 1]));
    expect(heap.dump()[0].type).toBe('`"\n*/');
  });

  test("whole structs and arrays are assigned from objects and from views, overlapping or not", () => {
    const heap = newHeap();
    const Shape = struct("Shape", { corners: array(Vec2, 3), grid: array(array(i16, 3), 2) });
    const shape = heap.alloc(Shape, {
      corners: [{ x: 1 }, { x: 2 }],
      grid: [
        [1, 2, 3],
        [4, 5, 6],
      ],
    });
    const { corners, grid } = shape.value;
    corners.set(2, corners.get(0));
    corners.set(0, { y: 9 });
    grid.assign([grid.get(1), grid.get(0)]);
    const copy = heap.alloc(Shape, shape.value);
    shape.value = {};
    expect(toObject(copy.value)).toEqual({
      corners: [
        { x: 0, y: 9 },
        { x: 2, y: 0 },
        { x: 1, y: 0 },
      ],
      grid: [
        [4, 5, 6],
        [1, 2, 3],
      ],
    });
    expect([...grid.get(0)]).toEqual([0, 0, 0]);
    refused("OUT_OF_BOUNDS", () => grid.set(0, [1, 2, 3, 4]));
  });

  test("an array refuses an index outside it", () => {
    const heap = newHeap();
    for (const list of [heap.allocArray(i32, 3).value, heap.allocArray(Vec2, 3).value]) {
      for (const index of [-1, 3, 1.5, Number.NaN, 2 ** 32, "1" as never, undefined as never]) {
        refused("OUT_OF_BOUNDS", () => list.get(index));
        refused("OUT_OF_BOUNDS", () => list.set(index, list.get(0) as never));
      }
    }
  });

  test("a length that is negative, fractional, NaN or too large is refused, and memory does not grow", () => {
    const heap = newHeap();
    const list = heap.allocArray(f64, 1);
    const before = heap.memory.buffer.byteLength;
    for (const length of [
      -1,
      1.5,
      Number.NaN,
      Number.POSITIVE_INFINITY,
      2 ** 32,
      2 ** 29,
      null as never,
    ]) {
      refused("INVALID_VALUE", () => heap.allocArray(f64, length));
      refused("INVALID_VALUE", () => heap.viewArray(f64, list.address, length));
      refused("INVALID_VALUE", () => list.resize(length));
    }
    expect(heap.memory.buffer.byteLength).toBe(before);
  });

  test("typed arrays copy in and out in bulk, even from memory that the copy makes grow", () => {
    const heap = newHeap();
    const source = heap.allocArray(
      f32,
      Float32Array.from({ length: 300_000 }, (_, index) => index),
    );
    const copy = heap.allocArray(f32, source.value.typedArray());
    copy.value.assign(Float32Array.of(-1, -2), 1);
    expect([...copy.value.typedArray().slice(0, 4), copy.value.get(299_999)]).toEqual([
      0, -1, -2, 3, 299_999,
    ]);
    refused("OUT_OF_BOUNDS", () => copy.value.assign([1, 2], 299_999));
    refused("INVALID_VALUE", () => heap.allocArray(u8, Int32Array.of(256)));
    refused("TYPE_MISMATCH", () => heap.allocArray(Vec2, 1).value.typedArray());
  });

  test("resizing keeps the elements, zeroes new ones and ends old views", () => {
    const heap = newHeap();
    const list = heap.allocArray(i32, [1, 2, 3]);
    for (const length of [4, 2, 3, 50_000, 40_000, 90_000, 2, 0]) {
      const old = list.value;
      const expected = Int32Array.from({ length }, (_, index) =>
        index < old.length ? old.get(index) : 0,
      );
      list.resize(length);
      expect(list.value.typedArray().every((value, index) => value === expected[index])).toBe(true);
      refused("USE_AFTER_FREE", () => old.get(0));
      expect(heap.dump()).toMatchObject([{ type: `i32[${length}]`, size: length * 4 }]);
      list.value.typedArray().fill(length);
    }
  });

  test("an over-aligned struct is aligned, alone and in an array", () => {
    const heap = newHeap();
    for (const align of [32, 256, 1024, 4096, 65_536]) {
      const Aligned = struct(`Aligned${align}`, { x: u8 }, { align });
      const owners = [heap.alloc(Aligned), heap.alloc(Aligned), heap.allocArray(Aligned, 3)];
      expect(owners.map((owner) => owner.address % align)).toEqual([0, 0, 0]);
    }
  });

  test("a union's members share their bytes", () => {
    const { value } = newHeap().alloc(union("Bits", { real: f32, whole: u32 }), { real: 1 });
    expect(value.whole).toBe(0x3f80_0000);
  });

  test("an enumeration reads as a name, takes a name or a value, and shows a stray number", () => {
    const heap = newHeap();
    const owner = heap.alloc(struct("Light", { colour: enumeration(u8, { Red: 1, Green: 4 }) }), {
      colour: "Green",
    });
    expect([owner.value.colour, heap.view(u8, owner.address).value]).toEqual(["Green", 4]);
    owner.value.colour = 1;
    expect(owner.value.colour).toBe("Red");
    for (const bad of ["Blue", "toString", 2])
      refused("INVALID_VALUE", () => (owner.value.colour = bad as never));
    heap.view(u8, owner.address).value = 9;
    expect(owner.value.colour).toBe(9);
  });

  test.each(STRINGS)(
    "the string %j round-trips in place, on its own and through a pointer",
    (text) => {
      const heap = newHeap();
      const Label = struct("Label", { inline: chars(20), borrowed: cstring });
      const string = heap.allocString(text);
      const label = heap.alloc(Label, { inline: "something long here", borrowed: string });
      label.value.inline = text;
      expect([string.value, toObject(label.value)]).toEqual([
        text,
        { inline: text, borrowed: text },
      ]);
    },
  );

  test("a string that does not fit or cannot be stored exactly is refused", () => {
    const heap = newHeap();
    const { value } = heap.alloc(struct("Tag", { text: chars(4) }), { text: "abc" });
    for (const text of ["abcd", "😀", "a\0", "\ud800", 5 as never])
      refused("INVALID_VALUE", () => (value.text = text));
    for (const text of ["a\0", "\udc00", 5 as never])
      refused("INVALID_VALUE", () => heap.allocString(text));
    expect(value.text).toBe("abc");
  });

  test("a pointer takes an owner, a view, an address or null, and throws once it dangles", () => {
    const heap = newHeap();
    const Ref = struct("Ref", { to: pointer(() => Vec2), name: cstring });
    const [target, name] = [heap.alloc(Vec2, { x: 4 }), heap.allocString("a")];
    const { value: ref } = heap.alloc(Ref, { name });
    expect(ref.to).toBe(null);
    for (const source of [target, target.value, target.address]) {
      ref.to = null;
      ref.to = source as never;
      expect([ref.to.x, toObject(ref).to]).toEqual([4, target.address]);
    }
    refused("TYPE_MISMATCH", () => (ref.to = name as never));
    refused("WRONG_HEAP", () => (ref.to = newHeap().alloc(Vec2).value));
    refused("INVALID_VALUE", () => (ref.name = "a JavaScript string"));
    target.dispose();
    name.dispose();
    refused("USE_AFTER_FREE", () => ref.to);
    refused("USE_AFTER_FREE", () => ref.name);
  });
});
