// Each scalar has functions of its own, so the engine compiles each to one load or store.

import { refuse } from "./error.js";
import type { ScalarType } from "./infer.js";
import {
  type Definition,
  Type,
  type TypedArrayClass,
  type ValueReader,
  type ValueWriter,
} from "./type.js";

function makeScalar<T extends Type>(
  name: string,
  size: number,
  typedArray: unknown,
  read: ValueReader,
  write: ValueWriter,
  isExact?: Definition["isExact"],
): T {
  return new Type({
    kind: "scalar",
    name,
    size,
    align: size,
    typedArray: typedArray as TypedArrayClass,
    read,
    write,
    isExact,
  }) as T;
}

function refuseInteger(where: string, sign: "i" | "u", bits: number, value: unknown): never {
  const span = 1n << BigInt(bits);
  const least = sign === "i" ? -span / 2n : 0n;
  refuse(where, `an integer from ${least} to ${least + span - 1n} (${sign}${bits})`, value);
}

/** Checks a value for a 64-bit integer. It accepts a `number` only if that is a safe integer. */
function toBigInt(value: unknown, where: string, sign: "i" | "u"): bigint {
  const exact = Number.isSafeInteger(value) ? BigInt(value as number) : value;
  const wrap = sign === "i" ? BigInt.asIntN : BigInt.asUintN;
  if (typeof exact === "bigint" && wrap(64, exact) === exact) return exact;
  refuseInteger(where, sign, 64, value);
}

/** This is an enum so that its value is inlined. A bundler would turn a `const` into a variable. */
enum F32 {
  /** The least magnitude that rounds to infinity. */
  Overflow = 3.4028235677973366e38,
}

/**
 * Writes NaN or an infinity, and refuses anything else. It is a separate function so that the usual
 * case stays small enough to be inlined in a user's loop.
 */
function writeUnusualF32(data: DataView, address: number, value: unknown, where: string): void {
  if (typeof value !== "number" || Number.isFinite(value)) {
    refuse(where, "a number in the range of f32", value);
  }
  data.setFloat32(address, value, true);
}

export interface i8 extends ScalarType<number, number, Int8Array> {}
export const i8: i8 = /* @__PURE__ */ makeScalar(
  "i8",
  1,
  Int8Array,
  (data, address) => data.getInt8(address),
  (data, address, value, where) =>
    typeof value === "number" && (value << 24) >> 24 === value
      ? data.setInt8(address, value)
      : refuseInteger(where, "i", 8, value),
);

export interface u8 extends ScalarType<number, number, Uint8Array> {}
export const u8: u8 = /* @__PURE__ */ makeScalar(
  "u8",
  1,
  Uint8Array,
  (data, address) => data.getUint8(address),
  (data, address, value, where) =>
    typeof value === "number" && (value & 0xff) === value
      ? data.setUint8(address, value)
      : refuseInteger(where, "u", 8, value),
);

export interface i16 extends ScalarType<number, number, Int16Array> {}
export const i16: i16 = /* @__PURE__ */ makeScalar(
  "i16",
  2,
  Int16Array,
  (data, address) => data.getInt16(address, true),
  (data, address, value, where) =>
    typeof value === "number" && (value << 16) >> 16 === value
      ? data.setInt16(address, value, true)
      : refuseInteger(where, "i", 16, value),
);

export interface u16 extends ScalarType<number, number, Uint16Array> {}
export const u16: u16 = /* @__PURE__ */ makeScalar(
  "u16",
  2,
  Uint16Array,
  (data, address) => data.getUint16(address, true),
  (data, address, value, where) =>
    typeof value === "number" && (value & 0xffff) === value
      ? data.setUint16(address, value, true)
      : refuseInteger(where, "u", 16, value),
);

export interface i32 extends ScalarType<number, number, Int32Array> {}
export const i32: i32 = /* @__PURE__ */ makeScalar(
  "i32",
  4,
  Int32Array,
  (data, address) => data.getInt32(address, true),
  (data, address, value, where) =>
    typeof value === "number" && (value | 0) === value
      ? data.setInt32(address, value, true)
      : refuseInteger(where, "i", 32, value),
);

export interface u32 extends ScalarType<number, number, Uint32Array> {}
export const u32: u32 = /* @__PURE__ */ makeScalar(
  "u32",
  4,
  Uint32Array,
  (data, address) => data.getUint32(address, true),
  (data, address, value, where) =>
    typeof value === "number" && value >>> 0 === value
      ? data.setUint32(address, value, true)
      : refuseInteger(where, "u", 32, value),
);

export interface i64 extends ScalarType<bigint, bigint | number, BigInt64Array> {}
export const i64: i64 = /* @__PURE__ */ makeScalar(
  "i64",
  8,
  BigInt64Array,
  (data, address) => data.getBigInt64(address, true),
  (data, address, value, where) => data.setBigInt64(address, toBigInt(value, where, "i"), true),
);

export interface u64 extends ScalarType<bigint, bigint | number, BigUint64Array> {}
export const u64: u64 = /* @__PURE__ */ makeScalar(
  "u64",
  8,
  BigUint64Array,
  (data, address) => data.getBigUint64(address, true),
  (data, address, value, where) => data.setBigUint64(address, toBigInt(value, where, "u"), true),
);

export interface f32 extends ScalarType<number, number, Float32Array> {}
/** Rounds to the nearest `float`, but refuses a finite number that would become infinite. */
export const f32: f32 = /* @__PURE__ */ makeScalar(
  "f32",
  4,
  Float32Array,
  (data, address) => data.getFloat32(address, true),
  (data, address, value, where) =>
    typeof value === "number" && Math.abs(value) < F32.Overflow
      ? data.setFloat32(address, value, true)
      : writeUnusualF32(data, address, value, where),
  (data, address) => !Number.isNaN(data.getFloat32(address, true)),
);

export interface f64 extends ScalarType<number, number, Float64Array> {}
export const f64: f64 = /* @__PURE__ */ makeScalar(
  "f64",
  8,
  Float64Array,
  (data, address) => data.getFloat64(address, true),
  (data, address, value, where) =>
    typeof value === "number"
      ? data.setFloat64(address, value, true)
      : refuse(where, "a number (f64)", value),
  (data, address) => !Number.isNaN(data.getFloat64(address, true)),
);

export interface bool extends ScalarType<boolean, boolean, Uint8Array> {}
export const bool: bool = /* @__PURE__ */ makeScalar(
  "bool",
  1,
  Uint8Array,
  (data, address) => data.getUint8(address) !== 0,
  (data, address, value, where) =>
    typeof value === "boolean" ? data.setUint8(address, +value) : refuse(where, "a boolean", value),
  (data, address) => data.getUint8(address) <= 1,
);
