// A leaf is a value that compiled code loads and stores by itself: a number, a boolean, an
// enumeration or a bit-field. This file generates the source that does so.

import type { Code } from "../engine/code.js";
import type { Type } from "../types/type.js";

/**
 * Where a value is, for generated code. It lies `offset` bytes past `base`, which is the source of
 * an address in multiples of `unit` bytes.
 */
export interface ValueLocation {
  base: string;
  unit: number;
  offset: number;
}

/** The expressions for one kind of value. Each function takes source text and returns source text. */
export interface LeafCode {
  /** The scalar that is really stored. */
  raw: Type;
  /**
   * Tests a value. It must fail for all that `write` refuses. It may fail for more, which then goes
   * to `write`.
   */
  accepts(value: string): string;
  encode?(value: string): string;
  decode?(raw: string): string;
  /** The test that `Definition.isExact` makes. */
  isExact?(raw: string): string;
  /** A bit-field has these, since it must leave the other bits of its bytes as they are. */
  load?(spot: ValueLocation): string;
  store?(spot: ValueLocation, value: string, isShared?: boolean): string;
}

/** The square of the least number that is infinite as an `f32`. */
const F32_OVERFLOW_SQUARED = (2 ** 128 - 2 ** 103) ** 2;

function scalarLeaf(raw: Type): LeafCode {
  const { name, size } = raw;
  const bits = size * 8;
  const isNumber = (value: string): string => `typeof ${value} === "number"`;
  const isExact = (value: string): string => `${value} === ${value}`;
  if (name === "bool") {
    return {
      raw,
      accepts: (value) => `typeof ${value} === "boolean"`,
      encode: (value) => `+${value}`,
      decode: (byte) => `${byte} !== 0`,
      isExact: (byte) => `${byte} < 2`,
    };
  }
  if (name === "f64") return { raw, accepts: isNumber, isExact };
  if (name === "f32") {
    // The subtraction is 0 for a finite number. For an infinity it is NaN, so an infinity is
    // accepted.
    const overflows = (v: string): string =>
      `${v} * ${v} - (${v} - ${v}) >= ${F32_OVERFLOW_SQUARED}`;
    return { raw, accepts: (value) => `${isNumber(value)} && !(${overflows(value)})`, isExact };
  }
  const isSigned = name[0] === "i";
  if (bits === 64) {
    const wrap = `BigInt.as${isSigned ? "I" : "Ui"}ntN`;
    return { raw, accepts: (v) => `typeof ${v} === "bigint" && ${wrap}(64, ${v}) === ${v}` };
  }
  const wrap = `${bits < 32 ? `<< ${32 - bits}` : ""} ${isSigned ? ">>" : ">>>"} ${32 - bits}`;
  return { raw, accepts: (value) => `${isNumber(value)} && ${value} ${wrap} === ${value}` };
}

/** Returns a type's leaf, or nothing if only the type's own `read` and `write` can handle it. */
export function leafOf(code: Code, type: Type): LeafCode | undefined {
  const { kind, element, members = {}, leaf } = type.definition;
  if (leaf) return leaf(code) as LeafCode | undefined;
  if (kind === "scalar") return scalarLeaf(type);
  if (kind !== "enumeration") return undefined;
  const entries = Object.entries(members);
  const names = code.constant(
    new Map(entries.map(([name, value]) => [value, name] as const).reverse()),
  );
  const values = code.constant(
    new Map<unknown, number>([...entries, ...entries.map(([, value]) => [value, value] as const)]),
  );
  return {
    raw: element as Type,
    accepts: (value) => `${values}.has(${value})`,
    encode: (value) => `${values}.get(${value})`,
    decode: (raw) => `${names}.get(${raw}) ?? ${raw}`,
    isExact: (raw) => `${names}.has(${raw})`,
  };
}

export function inUnits(address: string, unit: number): string {
  return unit > 1 ? `${address} >>> ${Math.log2(unit)}` : address;
}

/**
 * Returns the source of a spot's index in a typed array of `size`-byte values. For 1 that is its
 * address.
 */
export function indexSource({ base, unit, offset }: ValueLocation, size = 1): string {
  return `${base}${unit > size ? ` * ${unit / size}` : ""}${offset ? ` + ${offset / size}` : ""}`;
}

export function isAligned({ unit, offset }: ValueLocation, size: number): boolean {
  return unit >= size && offset % size === 0;
}

/** Returns the name of the window's typed array for a scalar. */
export function arrayName({ name }: Type): string {
  return name === "bool" ? "u8" : name;
}

function methodOf({ definition }: Type): string {
  return `${definition.typedArray?.name.replace("Array", "")}`;
}

export function loadCode(raw: Type, spot: ValueLocation, window = "window"): string {
  return isAligned(spot, raw.size)
    ? `${window}.${arrayName(raw)}[${indexSource(spot, raw.size)}]`
    : `${window}.data.get${methodOf(raw)}(${indexSource(spot)}, true)`;
}

export function storeCode(raw: Type, spot: ValueLocation, value: string): string {
  return isAligned(spot, raw.size)
    ? `${loadCode(raw, spot)} = ${value}`
    : `window.data.set${methodOf(raw)}(${indexSource(spot)}, ${value}, true)`;
}
