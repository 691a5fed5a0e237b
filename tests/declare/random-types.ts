// Random structs and unions. Each is spelt in C from the same choices that define its type, and
// not from the layout that keyheap computed, so clang is an independent witness.

import {
  array,
  bool,
  chars,
  enumeration,
  f32,
  f64,
  i8,
  i16,
  i32,
  i64,
  pointer,
  type StructType,
  struct,
  type Type,
  u8,
  u16,
  u32,
  u64,
  union,
} from "keyheap";
import { seeded } from "../support/random.js";

type Random = (bound: number) => number;

/** One scalar of a value: its path, such as `.f1[2].f0`, and what it holds. */
export interface Leaf {
  path: string;
  kind: "integer" | "float" | "bool" | "pointer";
  literal: string;
}

interface Shape {
  type: Type;
  declare(name: string): string;
  /** A value, in which every pointer is `anchor`. Its scalars are added to `leaves`. */
  sample(random: Random, path: string, leaves: Leaf[], anchor: number): unknown;
}

export interface RandomRecord extends Shape {
  type: StructType;
  name: string;
  /** Paths as `offsetof` takes them, by field name. */
  paths: Map<string, string>;
  definition: string;
}

function leaf(
  type: Type,
  spelling: string,
  kind: Leaf["kind"],
  pick: (random: Random, anchor: number) => unknown,
): Shape {
  return {
    type,
    declare: (name) => `${spelling} ${name}`,
    sample(random, path, leaves, anchor) {
      const value = pick(random, anchor);
      leaves.push({ path, kind, literal: String(value) });
      return value;
    },
  };
}

function integer(type: Type): Shape {
  const bits = type.size * 8;
  const isSigned = type.name[0] === "i";
  return leaf(type, `${isSigned ? "" : "u"}int${bits}_t`, "integer", (random) => {
    const noise = (BigInt(random(2 ** 32)) << 32n) | BigInt(random(2 ** 32));
    const value = isSigned ? BigInt.asIntN(bits, noise) : BigInt.asUintN(bits, noise);
    return bits === 64 ? value : Number(value);
  });
}

/** Exact in an `f32`, and never whole, so that it is a float literal in every language. */
const fraction = (random: Random): number => random(20_000) - 10_000 + 0.125;

const SCALARS: Shape[] = [
  ...[i8, u8, i16, u16, i32, u32, i64, u64].map(integer),
  leaf(f32, "float", "float", fraction),
  leaf(f64, "double", "float", fraction),
  leaf(bool, "_Bool", "bool", (random) => random(2) === 1),
  leaf(enumeration(u16, { low: 7, high: 40_000 }), "uint16_t", "integer", () => 40_000),
  leaf(
    pointer(() => u32),
    "uint32_t *",
    "pointer",
    (_, anchor) => anchor,
  ),
];

function text(length: number): Shape {
  return {
    type: chars(length),
    declare: (name) => `char ${name}[${length}]`,
    sample(random, path, leaves) {
      const codes = Array.from({ length: random(length) }, () => 97 + random(26));
      for (const [index, code] of [...codes, 0].entries()) {
        leaves.push({ path: `${path}[${index}]`, kind: "integer", literal: String(code) });
      }
      return String.fromCharCode(...codes);
    },
  };
}

function repeated(element: Shape, length: number): Shape {
  return {
    type: array(element.type, length),
    declare: (name) => element.declare(`${name}[${length}]`),
    sample: (random, path, leaves, anchor) =>
      Array.from({ length }, (_, index) =>
        element.sample(random, `${path}[${index}]`, leaves, anchor),
      ),
  };
}

function randomShape(random: Random, nested: Shape[]): Shape {
  const choice = random(12);
  if (choice < 2) return repeated(randomShape(random, nested), random(4));
  if (choice < 3) return text(1 + random(7));
  const shapes = choice < 5 && nested.length ? nested : SCALARS;
  return shapes[random(shapes.length)];
}

function randomRecord(random: Random, name: string, earlier: RandomRecord[]): RandomRecord {
  const small = earlier.filter(({ type }) => type.size <= 64);
  const bases = small.filter(({ definition }) => definition.startsWith("struct"));
  const kind = random(5) ? "struct" : "union";
  const isStruct = kind === "struct";
  const packed = isStruct && random(5) === 0;
  const align = isStruct && random(6) === 0 ? 2 ** random(7) : undefined;
  const base = isStruct && random(6) === 0 ? bases[random(bases.length)] : undefined;
  const members = Array.from(
    { length: random(7) },
    (_, index) => [`${name.toLowerCase()}_${index}`, randomShape(random, small)] as const,
  );

  const fields = Object.fromEntries(members.map(([field, { type }]) => [field, type]));
  const type = isStruct
    ? struct(name, fields, { packed, align, extends: base?.type })
    : union(name, fields);
  const lines = members.map(([field, shape]) => `${shape.declare(field)};`);
  // A base keeps its alignment in a packed struct.
  if (base) lines.unshift(`_Alignas(${base.name}) ${base.declare("base")};`);
  const attributes = [packed && "packed", align && `aligned(${align})`].filter(Boolean);

  return {
    type: type as StructType,
    name,
    definition: `${kind} ${name} { ${lines.join(" ")} } __attribute__((${attributes}));
      typedef ${kind} ${name} ${name};`,
    paths: new Map([
      ...[...(base?.paths ?? [])].map(([field, path]) => [field, `base.${path}`] as const),
      ...members.map(([field]) => [field, field] as const),
    ]),
    declare: (field) => `${name} ${field}`,
    sample(random, path, leaves, anchor) {
      const value = (base?.sample(random, `${path}.base`, leaves, anchor) ?? {}) as object;
      const chosen = isStruct ? members : members.slice(random(members.length)).slice(0, 1);
      for (const [field, shape] of chosen) {
        Object.assign(value, { [field]: shape.sample(random, `${path}.${field}`, leaves, anchor) });
      }
      return value;
    },
  };
}

export function randomRecords(seed: number, count: number): RandomRecord[] {
  const random = seeded(seed);
  const records: RandomRecord[] = [];
  while (records.length < count) records.push(randomRecord(random, `T${records.length}`, records));
  return records;
}

/** A record's sample value and its scalars. They are the same each time, but for the pointers. */
export function sampleOf(record: RandomRecord, anchor = 0): { value: unknown; leaves: Leaf[] } {
  const leaves: Leaf[] = [];
  const value = record.sample(seeded(Number(record.name.slice(1))), "", leaves, anchor);
  return { value, leaves };
}
