// Reading and writing a bit-field without generated code. It touches only the bytes that the field
// has bits in, as C11 asks for the sake of threads.

import { refuse } from "../types/error.js";
import type { Type, ValueReader, ValueWriter } from "../types/type.js";
import { bytesOf } from "../types/view.js";
import type { BitRange } from "./bits-leaf.js";
import { fromInteger, type StoredInteger, toInteger } from "./integers.js";

type LoadBits = (data: DataView, address: number) => StoredInteger;
type StoreBits = (data: DataView, address: number, integer: StoredInteger) => void;

/** Loads a little-endian integer of `size` bytes, and of at most four. */
function loadWord(data: DataView, at: number, size: number): number {
  if (size === 1) return data.getUint8(at);
  if (size >= 4) return data.getInt32(at, true);
  return size <= 0 ? 0 : data.getUint16(at, true) | (size === 3 ? data.getUint8(at + 2) << 16 : 0);
}

function mergeWord(data: DataView, at: number, size: number, mask: number, bits: number): void {
  const merged = (loadWord(data, at, size) & ~mask) | (bits & mask);
  if (size === 1) data.setUint8(at, merged);
  else if (size >= 4) data.setInt32(at, merged, true);
  else data.setUint16(at, merged, true);
  if (size === 3) data.setUint8(at + 2, merged >> 16);
}

/** Returns the accessors for a field that lies within four bytes. */
function accessWithinWord({ shift, width, signed, size }: BitRange): [LoadBits, StoreBits] {
  const above = 32 - width;
  const mask = (-1 >>> above) << shift;
  return [
    (data, at) => {
      const top = loadWord(data, at, size) << (above - shift);
      return signed ? top >> above : top >>> above;
    },
    (data, at, integer) => mergeWord(data, at, size, mask, (integer as number) << shift),
  ];
}

/**
 * Scratch space for splitting a BigInt into two words and joining it, which is far faster than
 * shifts.
 */
const halves = /* @__PURE__ */ new Int32Array(2);

/**
 * Returns the accessors for a field of more than 32 bits that lies within eight bytes. They use the
 * first four bytes and the last four, which may overlap.
 */
function accessWithinTwoWords({ shift, width, signed, size }: BitRange): [LoadBits, StoreBits] {
  const whole = new (signed ? BigInt64Array : BigUint64Array)(halves.buffer);
  const tail = size - 4;
  // `start` is the bit of the last word at which the field's high half starts. `above` is how many
  // bits of that half are unused.
  const start = 32 - 8 * tail + shift;
  const above = 64 - width;
  const rise = above - start;
  const firstMask = -1 << shift;
  const lastMask = (-1 >>> rise) & (-1 << (start - shift));
  // JavaScript treats a shift by 32 as a shift by 0. So a shift by `32 - shift` is done in two
  // steps.
  const rest = 31 - shift;
  return [
    (data, at) => {
      const last = data.getInt32(at + tail, true);
      halves[0] = (data.getInt32(at, true) >>> shift) | (((last >>> (start - shift)) << rest) << 1);
      halves[1] = signed ? (last << rise) >> above : (last << rise) >>> above;
      return whole[0];
    },
    (data, at, integer) => {
      whole[0] = integer as bigint;
      const low = halves[0];
      const upper = (((low >>> rest) >>> 1) | (halves[1] << shift)) << (start - shift);
      data.setInt32(
        at + tail,
        (data.getInt32(at + tail, true) & ~lastMask) | (upper & lastMask),
        true,
      );
      data.setInt32(at, (data.getInt32(at, true) & ~firstMask) | (low << shift), true);
    },
  ];
}

/** Returns the accessors for a packed field of more than 32 bits that reaches into a ninth byte. */
function accessByBytes({ shift, width, signed, size }: BitRange): [LoadBits, StoreBits] {
  const mask = ((1n << BigInt(width)) - 1n) << BigInt(shift);
  const loadAll = (data: DataView, at: number): bigint =>
    bytesOf(data, at, size).reduceRight((high, byte) => (high << 8n) | BigInt(byte), 0n);
  return [
    (data, at) =>
      (signed ? BigInt.asIntN : BigInt.asUintN)(width, loadAll(data, at) >> BigInt(shift)),
    (data, at, integer) => {
      let all = (loadAll(data, at) & ~mask) | (((integer as bigint) << BigInt(shift)) & mask);
      for (let byte = 0; byte < size; byte++, all >>= 8n)
        data.setUint8(at + byte, Number(all & 0xffn));
    },
  ];
}

/**
 * Returns the accessors for a field of up to 32 bits that reaches into a fifth byte. They treat it
 * as two fields: its low 8 bits, and the rest.
 */
function accessAcrossWords({ shift, width, signed }: BitRange): [LoadBits, StoreBits] {
  const [loadLow, storeLow] = accessWithinWord({ shift, width: 8, signed: false, size: 2 });
  const [loadHigh, storeHigh] = accessWithinWord({ shift, width: width - 8, signed, size: 4 });
  return [
    (data, at) => (loadHigh(data, at + 1) as number) * 256 + (loadLow(data, at) as number),
    (data, at, integer) => {
      storeLow(data, at, integer);
      storeHigh(data, at + 1, (integer as number) >> 8);
    },
  ];
}

/**
 * Returns the accessors for a field within one byte. That is the commonest case, so they make no
 * calls.
 */
function accessWithinByte(
  { shift, width, signed }: BitRange,
  refuseRange: (where: string, value: unknown) => never,
): [ValueReader, ValueWriter] {
  const ones = (1 << width) - 1;
  const others = ~(ones << shift);
  // Flipping the sign bit and then subtracting it extends the sign.
  const sign = signed ? 1 << (width - 1) : 0;
  return [
    (data, at) => (((data.getUint8(at) >> shift) & ones) ^ sign) - sign,
    (data, at, value, where) =>
      typeof value === "number" && ((value & ones) ^ sign) - sign === value
        ? data.setUint8(at, (data.getUint8(at) & others) | ((value & ones) << shift))
        : refuseRange(where, value),
  ];
}

function accessTo(base: Type, range: BitRange): [LoadBits, StoreBits] {
  if (range.width > 32) return (range.size > 8 ? accessByBytes : accessWithinTwoWords)(range);
  const [load, store] = (range.size > 4 ? accessAcrossWords : accessWithinWord)(range);
  if (base.size < 8) return [load, store];
  return [
    (data, at) => BigInt(load(data, at)),
    (data, at, integer) => store(data, at, Number(integer)),
  ];
}

export function bitsAccess(base: Type, name: string, range: BitRange): [ValueReader, ValueWriter] {
  const { width, signed } = range;
  const [load, store] = accessTo(base, range);
  const least = signed ? -(2 ** (width - 1)) : 0;
  const bound = least + 2 ** width;
  const [lowest, highest] = [BigInt(least), BigInt(bound) - 1n];
  const refuseRange = (where: string, value: unknown): never =>
    refuse(where, `an integer from ${lowest} to ${highest} (${name})`, value);
  const writeAny: ValueWriter = (data, address, value, where) => {
    const integer = toInteger(base, value, where);
    store(data, address, integer >= least && integer < bound ? integer : refuseRange(where, value));
  };
  const writeNumber: ValueWriter = (data, address, value, where) =>
    typeof value === "number" && value >= least && value < bound && Number.isInteger(value)
      ? store(data, address, value)
      : refuseRange(where, value);

  if (base.kind === "flags") return [(data, at) => fromInteger(base, load(data, at)), writeAny];
  if (base.kind === "enumeration") {
    const values = new Map<unknown, number>(Object.entries(base.definition.members ?? {}));
    const names = new Map(
      [...values].map(([key, value]): [StoredInteger, unknown] => [value, key]).reverse(),
    );
    // C code can set such a field to a number that has no name. A copy keeps only whole original
    // bytes, so it cannot restore a bit-field. The field therefore accepts every number that fits.
    const write: ValueWriter = (data, address, value, where) => {
      const integer = values.get(value) ?? value;
      if (typeof integer === "number") writeNumber(data, address, integer, where);
      else writeAny(data, address, value, where);
    };
    const read: ValueReader = (data, at) => {
      const integer = load(data, at);
      return names.get(integer) ?? integer;
    };
    return [read, write];
  }
  if (base.name === "bool") {
    const bit = 1 << range.shift;
    return [
      (data, at) => (data.getUint8(at) & bit) !== 0,
      (data, at, value, where) =>
        typeof value === "boolean"
          ? data.setUint8(at, (data.getUint8(at) & ~bit) | (value ? bit : 0))
          : writeAny(data, at, value, where),
    ];
  }
  if (base.size < 8 && range.size === 1) return accessWithinByte(range, refuseRange);
  if (base.size < 8) return [load, writeNumber];
  return [
    load,
    (data, at, value, where) =>
      typeof value === "bigint" && value >= lowest && value <= highest
        ? store(data, at, value)
        : writeAny(data, at, value, where),
  ];
}
