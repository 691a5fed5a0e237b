// Generates the source code that loads, checks and stores a bit-field.

import type { Code } from "../engine/code.js";
import { i32, u8, u16, u64 } from "../types/scalars.js";
import type { Type } from "../types/type.js";
import {
  isAligned,
  type LeafCode,
  leafOf,
  loadCode,
  storeCode,
  type ValueLocation,
} from "../views/leaves.js";

export interface BitRange {
  /** How many bits of the field's first byte lie below the field. */
  shift: number;
  width: number;
  signed: boolean;
  /** How many bytes the field has bits in. */
  size: number;
}

/** An aligned integer that has some of the field's bits. */
interface Piece {
  raw: Type;
  spot: ValueLocation;
  /**
   * Where the piece's bit 0 lies in the field. It is negative if the piece starts before the field.
   */
  at: number;
}

/**
 * Splits a field into the integers to load or store. On a shared heap another thread may be writing
 * the bytes beside the field, so with `isShared` the pieces cover only the field's own bytes.
 */
function piecesOf({ shift, size }: BitRange, start: ValueLocation, isShared?: boolean): Piece[] {
  const isRoomy = !isShared && size > 1 && start.unit >= 4;
  const pieces: Piece[] = [];
  for (let byte = isRoomy ? -(start.offset % 4) : 0; byte < size; ) {
    const spot = { ...start, offset: start.offset + byte };
    const fits = (type: Type): boolean =>
      isRoomy || (byte + type.size <= size && isAligned(spot, type.size));
    const raw = [i32, u16].find(fits) ?? u8;
    pieces.push({ raw, spot, at: 8 * byte - shift });
    byte += raw.size;
  }
  return pieces;
}

/** Returns the aligned 64-bit word that holds the whole field. A packed field may have none. */
function wordOf({ shift, width }: BitRange, start: ValueLocation): Piece | undefined {
  const before = start.offset % 8;
  const at = -(8 * before + shift);
  if (start.unit < 8 || width - at > 64) return undefined;
  return { raw: u64, spot: { ...start, offset: start.offset - before }, at };
}

function shifted(text: string, left: number): string {
  return left ? `${text} ${left > 0 ? "<<" : ">>>"} ${Math.abs(left)}` : text;
}

/** Returns the source that loads `count` bits of the field, starting at bit `from`, as a number. */
function loadBits(pieces: Piece[], from: number, count: number, signed: boolean): string {
  const above = 32 - count;
  const parts = pieces
    .filter(({ raw, at }) => at < from + count && at + 8 * raw.size > from)
    .map(({ raw, spot, at }) => shifted(loadCode(raw, spot), at - from + above));
  return `((${parts.join(" | ")}) ${signed ? ">>" : ">>>"} ${above})`;
}

/**
 * Returns the source that stores a field. `bitsFrom(at)` must return the source of a 32-bit integer
 * that has the new value's bits, starting at bit `at`.
 */
function storeBits(pieces: Piece[], width: number, bitsFrom: (at: number) => string): string {
  const stores = pieces.map(({ raw, spot, at }) => {
    const mask = Number(BigInt.asIntN(32, ((1n << BigInt(width)) - 1n) >> BigInt(at)));
    return storeCode(raw, spot, `${loadCode(raw, spot)} & ${~mask} | ${bitsFrom(at)} & ${mask}`);
  });
  return stores.join(", ");
}

export function bitsLeaf(code: Code, base: Type, range: BitRange): LeafCode | undefined {
  const whole = leafOf(code, base);
  if (!whole) return undefined;
  const { width, signed } = range;
  const { raw, encode = (value) => value, decode = (value) => value } = whole;
  const common = { raw, encode, decode };

  if (raw.size < 8) {
    const fits = (value: string): string =>
      `${value} << ${32 - width} ${signed ? ">>" : ">>>"} ${32 - width} === ${value}`;
    const accepts = (value: string): string =>
      base.kind === "enumeration"
        ? `${whole.accepts(value)} && ${fits(encode(value))}`
        : `typeof ${value} === "number" && ${fits(value)}`;
    return {
      ...common,
      accepts: base.name === "bool" ? whole.accepts : accepts,
      load: (spot) => loadBits(piecesOf(range, spot), 0, width, signed),
      store: (spot, value, isShared) =>
        storeBits(piecesOf(range, spot, isShared), width, (at) => shifted(value, -at)),
    };
  }

  // An engine avoids allocating a BigInt if it is cut to 64 bits or passed through a typed array.
  const wrap = `BigInt.as${signed ? "I" : "Ui"}ntN`;
  const halves = new Int32Array(2);
  const [words, long] = [halves, new (signed ? BigInt64Array : BigUint64Array)(halves.buffer)].map(
    (array) => code.constant(array),
  );
  const bitsFrom = (at: number): string => {
    if (at <= 0) return shifted(`${words}[0]`, -at);
    return at >= 32
      ? shifted(`${words}[1]`, 32 - at)
      : `(${words}[0] >>> ${at} | ${words}[1] << ${32 - at})`;
  };
  return {
    ...common,
    accepts: (value) => `typeof ${value} === "bigint" && ${wrap}(${width}, ${value}) === ${value}`,
    load(spot) {
      const word = wordOf(range, spot);
      if (word) return `${wrap}(${width}, ${loadCode(u64, word.spot)} >> ${-word.at}n)`;
      const pieces = piecesOf(range, spot);
      const low = loadBits(pieces, 0, Math.min(width, 32), signed);
      const sign = signed ? `${words}[0] >> 31` : "0";
      const high = width > 32 ? loadBits(pieces, 32, width - 32, signed) : sign;
      return `(${words}[0] = ${low}, ${words}[1] = ${high}, ${long}[0])`;
    },
    store(spot, value, isShared) {
      const word = !isShared && wordOf(range, spot);
      if (!word) {
        const pieces = piecesOf(range, spot, isShared);
        return `${long}[0] = ${value}, ${storeBits(pieces, width, bitsFrom)}`;
      }
      const mask = ((1n << BigInt(width)) - 1n) << BigInt(-word.at);
      const merged = `${loadCode(u64, word.spot)} & ${BigInt.asUintN(64, ~mask)}n | ${value} << ${-word.at}n & ${mask}n`;
      return storeCode(u64, word.spot, `BigInt.asUintN(64, ${merged})`);
    },
  };
}
