// The functions that every script and every filter has. A field that a row lacks is nil, so the
// string functions accept nil: those that test a string return false, and the others return nil.

import { TYPE } from "../types/view.js";
import { exclusiveOr, quotient } from "./arithmetic.js";
import { raise, type SourceSpan } from "./error.js";
import type { Callable } from "./machine.js";
import { search, searchCost } from "./search.js";
import {
  describeValue,
  HeapObject,
  integer,
  isInteger,
  isNumeric,
  type Numeric,
  type RunValue,
  raiseMismatch,
  real,
  rounded,
  textOf,
  typeOf,
} from "./values.js";

export function makeBuiltin(least: number, most: number, call: Callable["call"]): Callable {
  return { least, most, call };
}

export function checkString(name: string, value: RunValue, span: SourceSpan): string {
  if (typeof value === "string") return value;
  raiseMismatch(`An argument of ${name}`, "a string", value, span);
}

export function checkNumeric(name: string, value: RunValue, span: SourceSpan): Numeric {
  return isNumeric(value)
    ? value
    : raiseMismatch(`An argument of ${name}`, "a number", value, span);
}

/** Turns a real into an integer with `round`. An integer is returned as it is. */
export function roundToInteger(
  value: Numeric,
  round: (value: number) => number,
  span: SourceSpan,
): RunValue {
  if (isInteger(value)) return value;
  const whole = round(rounded(value));
  if (!Number.isFinite(whole)) raise("INVALID_VALUE", `${whole} has no integer value.`, span);
  return integer(BigInt(whole), span);
}

function stringSearch(
  name: string,
  forNil: RunValue,
  find: (text: string, part: string) => RunValue,
): Callable {
  return makeBuiltin(2, 2, ([first, second], span, { monitor }) => {
    if (first === null || second === null) return forNil;
    const text = checkString(name, first, span);
    const part = checkString(name, second, span);
    monitor.scan(searchCost(text, part), span);
    return find(text, part);
  });
}

function stringEdit(
  name: string,
  [least, most]: [number, number],
  edit: (text: string, positions: number[]) => string,
): Callable {
  return makeBuiltin(least, most, ([first, ...rest], span, { monitor }) => {
    if (first === null) return null;
    const text = checkString(name, first, span);
    const positions = rest.map((value) =>
      isInteger(value) ? Number(value) : raiseMismatch("A position", "an integer", value, span),
    );
    const result = edit(text, positions);
    // An engine may keep the whole original alive for a slice of it, so the longer one is charged.
    monitor.holdText(Math.max(text.length, result.length), span);
    monitor.scan(result.length, span);
    return result;
  });
}

function numberConversion(
  name: string,
  convert: (value: Numeric, span: SourceSpan) => RunValue,
): Callable {
  return makeBuiltin(1, 1, ([value], span) => {
    if (typeof value !== "string") return convert(checkNumeric(name, value, span), span);
    if (value.length > 400 || !/^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(value)) {
      raise("INVALID_VALUE", `${name} cannot read ${describeValue(value)} as a number.`, span);
    }
    const isExact = name === "integer" && /^[+-]?\d+$/.test(value);
    return isExact ? integer(BigInt(value), span) : convert(real(Number(value)), span);
  });
}

export const BUILTINS: ReadonlyMap<string, Callable> = new Map(
  Object.entries({
    contains: stringSearch("contains", false, (text, part) => search(text, part) >= 0),
    startsWith: stringSearch("startsWith", false, (text, part) => text.startsWith(part)),
    endsWith: stringSearch("endsWith", false, (text, part) => text.endsWith(part)),
    indexOf: stringSearch("indexOf", null, search),
    lower: stringEdit("lower", [1, 1], (text) => text.toLowerCase()),
    upper: stringEdit("upper", [1, 1], (text) => text.toUpperCase()),
    slice: stringEdit("slice", [2, 3], (text, [start, end]) => text.slice(start, end)),
    length: makeBuiltin(1, 1, ([value], span) => {
      if (value === null || typeof value === "string") return value?.length ?? null;
      const type = value instanceof HeapObject ? value.view[TYPE] : undefined;
      if (type?.kind === "array") return type.definition.length as number;
      raiseMismatch("The argument of length", "a string or an array", value, span);
    }),
    text: makeBuiltin(1, 1, ([value], span, { monitor }) => {
      const text = textOf(value);
      if (text !== value) monitor.holdText(text.length, span);
      return text;
    }),
    integer: numberConversion("integer", (value, span) => roundToInteger(value, Math.trunc, span)),
    real: numberConversion("real", (value) => real(rounded(value))),
    typeOf: makeBuiltin(1, 1, ([value]) => typeOf(value)),
    div: makeBuiltin(2, 2, ([left, right], span) => quotient(left, right, span)),
    xor: makeBuiltin(2, 2, ([left, right], span) => exclusiveOr(left, right, span)),
    fail: makeBuiltin(1, 1, ([reason], span) => raise("FAILED", textOf(reason), span)),
  }),
);
