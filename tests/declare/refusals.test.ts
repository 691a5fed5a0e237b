import { array, enumeration, f32, pointer, struct, type Type, u8, u32, union } from "keyheap";
import { toAssemblyScript, toC, toRust } from "keyheap/declare";
import { describe, expect, test } from "vitest";
import { Colour, Item, scene, Vec3 } from "./scene.js";

const refusal = (text: string): unknown =>
  expect.objectContaining({ code: "INVALID_VALUE", message: expect.stringContaining(text) });

describe.each([
  ["C", toC],
  ["Rust", toRust],
  ["AssemblyScript", toAssemblyScript],
])("in %s", (language, declare) => {
  test.each(["", "two words", "x; int y", "*/", "a\n", '"', "größe"])(
    "the text %j is refused as a type, a field and a member",
    (name) => {
      const expected = refusal(`${language} cannot express the name`);
      expect(() => declare([struct(name, { x: f32 })])).toThrow(expected);
      expect(() => declare([struct("Point", { [name]: f32 })])).toThrow(expected);
      expect(() => declare({ Kind: enumeration(u8, [`${name}!`]) })).toThrow(expected);
    },
  );

  test("a type behind a pointer is held to the same rules", () => {
    const Hidden = struct("no good", { x: f32 });
    const Outer = struct("Outer", { hidden: pointer(() => Hidden) });
    expect(() => declare([Outer])).toThrow(refusal('"no good"'));
  });

  test("a key renames a type wherever it is used", () => {
    const text = declare({ ...scene, Triple: Vec3 });
    expect(text).toContain("Triple");
    expect(text).not.toContain("Vec3");
  });

  test("two types of one name, and one type of two names, are refused", () => {
    expect(() => declare([Item, struct("Vec3", { x: u8 })])).toThrow(refusal("Two types"));
    expect(() => declare({ Vec3, Point: Vec3 })).toThrow(refusal("are one type"));
  });

  test("what is not a set of named types is refused", () => {
    expect(() => declare(Vec3 as never)).toThrow(refusal("a list or an object of types"));
    expect(() => declare({ Vec3, count: 3 } as never)).toThrow(refusal('"count"'));
    expect(() => declare([array(Vec3, 2)])).toThrow(refusal("Vec3[2]"));
    expect(() => declare([Colour])).toThrow(refusal("has no name"));
  });

  test("a pointer to its own type is refused", () => {
    const Loop: Type = pointer(() => Loop);
    expect(() => declare([struct("Holder", { loop: Loop })])).toThrow(refusal("Holder.loop"));
  });
});

test.each([
  ["a keyword", [struct("Car", { auto: u8 })], '"auto" in Car'],
  ["a macro", [struct("Limits", { INT8_MAX: u8 })], '"INT8_MAX" in Limits'],
  ["a standard type", [struct("size_t", { x: u8 })], '"size_t"'],
  ["a constant's name twice", { Colour, Colour_red: Vec3 }, '"Colour_red"'],
])("C refuses %s", (_, types, text) => {
  expect(() => toC(types)).toThrow(refusal(text));
});

test("C's checks alone accept no text that is not a name, and no unknown option", () => {
  expect(() => toC({ "struct a b": Vec3 }, { checksOnly: true })).toThrow(refusal('"a b"'));
  expect(() => toC([Vec3], { checkOnly: true } as never)).toThrow(refusal("checksOnly"));
});

const Aligned = struct("Aligned", { x: u8 }, { align: 16 });

test.each([
  ["self", struct("Node", { self: u8 }), '"self" in Node'],
  ["a primitive's name", struct("u8", { x: u32 }), '"u8"'],
  ["an empty union", union("Nothing", {}), "at least one field"],
  ["packed and aligned", struct("Both", { a: u8, b: u32 }, { packed: true, align: 4 }), "Both"],
  ["aligned in packed", struct("Outer", { a: Aligned }, { packed: true }), "over-aligned"],
])("Rust refuses %s", (_, type, text) => {
  expect(() => toRust([type])).toThrow(refusal(text));
});

test.each([
  ["constructor", [struct("Node", { constructor: u8 })], '"constructor" in Node'],
  ["a keyword as a member", { Mode: enumeration(u8, ["default"]) }, '"default" in Mode'],
  ["the name of an array's class", { Item, Item_grid: Vec3 }, '"Item_grid"'],
  ["an offset it cannot hold", [struct("Huge", { bytes: array(u8, 2 ** 31) })], "2 GiB"],
])("AssemblyScript refuses %s", (_, types, text) => {
  expect(() => toAssemblyScript(types)).toThrow(refusal(text));
});
