// Arithmetic on two integers gives the exact result or an error. If either operand is a real, it
// follows IEEE 754.

import { raise, type SourceSpan } from "./error.js";
import type { Arithmetic } from "./syntax.js";
import {
  type Integer,
  integer,
  isInteger,
  type Numeric,
  type RunValue,
  raiseMismatch,
  raiseOverflow,
  real,
  rounded,
} from "./values.js";

export type Operation = (left: Numeric, right: Numeric, span: SourceSpan) => Numeric;

const BITS = 64n;

/**
 * Makes an operation that takes integers and reals. It tries `onNumbers` first, whose result must
 * be exact whenever it and both operands are safe integers.
 */
function numericOperation(
  onNumbers: (left: number, right: number) => number,
  onIntegers: (left: bigint, right: bigint, span: SourceSpan) => bigint,
): Operation {
  return (left, right, span) => {
    const result = onNumbers(rounded(left), rounded(right));
    if (!isInteger(left) || !isInteger(right)) return real(result);
    const isSmall = typeof left === "number" && typeof right === "number";
    // Adding zero turns -0 into 0.
    if (isSmall && Number.isSafeInteger(result)) return result + 0;
    return integer(onIntegers(BigInt(left), BigInt(right), span), span);
  };
}

function integerOperation(
  name: string,
  onIntegers: (left: bigint, right: bigint, span: SourceSpan) => bigint,
): (left: RunValue, right: RunValue, span: SourceSpan) => Integer {
  const check = (value: RunValue, span: SourceSpan): bigint =>
    isInteger(value)
      ? BigInt(value)
      : raiseMismatch(`An operand of ${name}`, "an integer", value, span);
  return (left, right, span) =>
    integer(onIntegers(check(left, span), check(right, span), span), span);
}

function checkDivisor<Divisor extends Integer>(value: Divisor, span: SourceSpan): Divisor {
  return value ? value : raise("DIVISION_BY_ZERO", "An integer cannot be divided by zero.", span);
}

function checkShift(count: bigint, span: SourceSpan): bigint {
  if (count >= 0 && count < BITS) return count;
  raise("INVALID_VALUE", `A shift must be of 0 to 63 bits, not ${count}.`, span);
}

function divide(left: Numeric, right: Numeric, span: SourceSpan): Numeric {
  if (isInteger(left) && isInteger(right)) checkDivisor(right, span);
  return real(rounded(left) / rounded(right));
}

function power(left: Numeric, right: Numeric, span: SourceSpan): Numeric {
  if (!isInteger(left) || !isInteger(right) || right < 0) {
    return real(rounded(left) ** rounded(right));
  }
  const exponent = BigInt(right);
  if (exponent <= BITS) return integer(BigInt(left) ** exponent, span);
  // With so large an exponent only -1, 0 and 1 stay in range, and only its parity matters for them.
  if (left < -1 || left > 1) raiseOverflow(span);
  return exponent % 2n ? left : Math.abs(Number(left));
}

export const ARITHMETIC: Record<Arithmetic, Operation> = {
  "+": numericOperation(
    (left, right) => left + right,
    (left, right) => left + right,
  ),
  "-": numericOperation(
    (left, right) => left - right,
    (left, right) => left - right,
  ),
  "*": numericOperation(
    (left, right) => left * right,
    (left, right) => left * right,
  ),
  "%": numericOperation(
    (left, right) => left % right,
    (left, right, span) => left % checkDivisor(right, span),
  ),
  "/": divide,
  "^": power,
  "&": integerOperation("&", (left, right) => left & right),
  "|": integerOperation("|", (left, right) => left | right),
  "<<": integerOperation("<<", (left, right, span) => left << checkShift(right, span)),
  ">>": integerOperation(">>", (left, right, span) => left >> checkShift(right, span)),
};

export const quotient = integerOperation(
  "div",
  (left, right, span) => left / checkDivisor(right, span),
);

export const exclusiveOr = integerOperation("xor", (left, right) => left ^ right);

export function negate(value: Numeric, span: SourceSpan): Numeric {
  if (typeof value === "bigint") return integer(-value, span);
  return isInteger(value) ? 0 - value : real(-rounded(value));
}

export function complement(value: RunValue, span: SourceSpan): Integer {
  if (!isInteger(value)) raiseMismatch("The operand of ~", "an integer", value, span);
  return integer(~BigInt(value), span);
}
