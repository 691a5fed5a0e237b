// Integers give the exact result or an error. With a real on either side, IEEE 754 decides.

import { raise, type Site } from "./error.js";
import type { Arithmetic } from "./syntax.js";
import {
  type Integer,
  integer,
  isInteger,
  mismatch,
  type Numeric,
  overflow,
  real,
  rounded,
  type Value,
} from "./values.js";

export type Operation = (left: Numeric, right: Numeric, site: Site) => Numeric;

const BITS = 64n;

/** `onNumbers` must be exact whenever it takes safe integers to a safe integer. */
function mixed(
  onNumbers: (left: number, right: number) => number,
  onIntegers: (left: bigint, right: bigint, site: Site) => bigint,
): Operation {
  return (left, right, site) => {
    const result = onNumbers(rounded(left), rounded(right));
    if (!isInteger(left) || !isInteger(right)) return real(result);
    const isSmall = typeof left === "number" && typeof right === "number";
    // Adding zero turns -0 into 0.
    if (isSmall && Number.isSafeInteger(result)) return result + 0;
    return integer(onIntegers(BigInt(left), BigInt(right), site), site);
  };
}

function integral(
  name: string,
  onIntegers: (left: bigint, right: bigint, site: Site) => bigint,
): (left: Value, right: Value, site: Site) => Integer {
  const check = (value: Value, site: Site): bigint =>
    isInteger(value) ? BigInt(value) : mismatch(`An operand of ${name}`, "an integer", value, site);
  return (left, right, site) =>
    integer(onIntegers(check(left, site), check(right, site), site), site);
}

function divisor<Divisor extends Integer>(value: Divisor, site: Site): Divisor {
  return value ? value : raise("DIVISION_BY_ZERO", "An integer cannot be divided by zero.", site);
}

function shift(count: bigint, site: Site): bigint {
  if (count >= 0 && count < BITS) return count;
  raise("INVALID_VALUE", `A shift must be of 0 to 63 bits, not ${count}.`, site);
}

function divide(left: Numeric, right: Numeric, site: Site): Numeric {
  if (isInteger(left) && isInteger(right)) divisor(right, site);
  return real(rounded(left) / rounded(right));
}

function power(left: Numeric, right: Numeric, site: Site): Numeric {
  if (!isInteger(left) || !isInteger(right) || right < 0) {
    return real(rounded(left) ** rounded(right));
  }
  const exponent = BigInt(right);
  if (exponent <= BITS) return integer(BigInt(left) ** exponent, site);
  // Only -1, 0 and 1 have such powers in range, and for them only the exponent's parity counts.
  if (left < -1 || left > 1) overflow(site);
  return exponent % 2n ? left : Math.abs(Number(left));
}

export const ARITHMETIC: Record<Arithmetic, Operation> = {
  "+": mixed(
    (left, right) => left + right,
    (left, right) => left + right,
  ),
  "-": mixed(
    (left, right) => left - right,
    (left, right) => left - right,
  ),
  "*": mixed(
    (left, right) => left * right,
    (left, right) => left * right,
  ),
  "%": mixed(
    (left, right) => left % right,
    (left, right, site) => left % divisor(right, site),
  ),
  "/": divide,
  "^": power,
  "&": integral("&", (left, right) => left & right),
  "|": integral("|", (left, right) => left | right),
  "<<": integral("<<", (left, right, site) => left << shift(right, site)),
  ">>": integral(">>", (left, right, site) => left >> shift(right, site)),
};

export const quotient = integral("div", (left, right, site) => left / divisor(right, site));

export const exclusiveOr = integral("xor", (left, right) => left ^ right);

export function negate(value: Numeric, site: Site): Numeric {
  if (typeof value === "bigint") return integer(-value, site);
  return isInteger(value) ? 0 - value : real(-rounded(value));
}

export function complement(value: Value, site: Site): Integer {
  if (!isInteger(value)) mismatch("The operand of ~", "an integer", value, site);
  return integer(~BigInt(value), site);
}
