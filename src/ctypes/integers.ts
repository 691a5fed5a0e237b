// Converts between values and the integers that are stored for them. This serves integer types,
// `bool`, enumerations and flags.

import type { Type, ValueReader } from "../types/type.js";

export type StoredInteger = number | bigint;

const INTEGERS = ["i8", "u8", "i16", "u16", "i32", "u32", "i64", "u64", "bool"];
const scratch = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));

/**
 * Returns the integer type or `bool` that a type is stored as, or nothing if it is not stored as
 * one.
 */
export function integerOf(type: Type): Type | undefined {
  const { kind, element } = type.definition;
  if (kind === "enumeration" || kind === "flags") return element;
  return kind === "scalar" && INTEGERS.includes(type.name) ? type : undefined;
}

export function isSigned(integer: Type): boolean {
  return integer.name[0] === "i";
}

/** Checks a value, and returns the integer that `type` stores for it. */
export function toInteger(type: Type, value: unknown, where: string): StoredInteger {
  type.write(scratch, 0, value, where);
  const integer = (integerOf(type) as Type).definition.read as ValueReader;
  const stored = integer(scratch, 0, undefined as never);
  return typeof stored === "boolean" ? +stored : (stored as StoredInteger);
}

/**
 * Returns the value that `type` reads from an integer. Bits that it has no room for are dropped.
 */
export function fromInteger(type: Type, integer: StoredInteger): unknown {
  if (type.size === 8) scratch.setBigUint64(0, BigInt(integer), true);
  else scratch.setUint32(0, Number(integer), true);
  return (type.definition.read as ValueReader)(scratch, 0, undefined as never);
}
