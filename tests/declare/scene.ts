// One of everything that has a name or refers to another type.

import {
  array,
  chars,
  cstring,
  enumeration,
  f32,
  f64,
  i8,
  owned,
  pointer,
  struct,
  u8,
  u16,
  u32,
  union,
} from "keyheap";

export const Colour = enumeration(u8, ["red", "green", "blue"]);
export const Mask = enumeration(u32, { none: 0, all: 0xffff_ffff });
export const Sign = enumeration(i8, { minus: -1, plus: 1 });
export const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
export const Shape = struct("Shape", { area: f64, colour: Colour });
export const Circle = struct("Circle", { base: u16, radius: f32 }, { extends: Shape });
export const Word = union("Word", { whole: u32, bytes: array(u8, 4) });
export const Item = struct("Item", {
  type: Sign,
  mask: Mask,
  position: Vec3,
  label: chars(8),
  note: cstring,
  title: owned(() => chars()),
  grid: array(array(u16, 3), 2),
  points: pointer(() => array(Vec3)),
  word: pointer(() => pointer(() => Word)),
  shape: pointer(() => Circle),
  next: owned(() => Item),
});

export const scene = { Colour, Mask, Sign, Item };
