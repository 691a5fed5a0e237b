// A script's integers and reals are different types, and each value has exactly one representation:
//
//   integer   a `number` if it is a safe integer (never -0), else a `bigint`
//   real      a `number` if it is not a safe integer, else a `WholeReal`
//
// So everyday arithmetic allocates nothing, and yet 1e10 * 1e10 is known to be a real, which cannot
// overflow.

import { show } from "../types/error.js";
import { TYPE, type ViewState } from "../types/view.js";
import { raise, type SourceSpan } from "./error.js";

export const LEAST_INTEGER = -(2n ** 63n);
export const LARGEST_INTEGER = 2n ** 64n - 1n;

export class WholeReal {
  readonly value: number;

  constructor(value: number) {
    this.value = value;
  }
}

/** A block that a run made. */
export interface Temporary {
  readonly owner: { dispose(): void };
  readonly view: ViewState;
  /** The bytes of this block, and of all the blocks that were moved into it. */
  bytes: number;
  /** The temporary that this one was moved into, or an ancestor of that one. */
  parent: Temporary | undefined;
  /** The last sweep that found it in use. */
  seen: number;
}

/**
 * A struct or an array. `home` is the temporary that it lies in. Without one it belongs to the
 * host.
 */
export class HeapObject {
  readonly view: ViewState;
  readonly home: Temporary | undefined;

  constructor(view: ViewState, home: Temporary | undefined) {
    this.view = view;
    this.home = home;
  }
}

export type Integer = number | bigint;
export type Numeric = Integer | WholeReal;
export type RunValue = Numeric | boolean | string | null | HeapObject;

export function real(value: number): Numeric {
  return Number.isSafeInteger(value) ? new WholeReal(value) : value;
}

export function integer(value: bigint, span: SourceSpan): Integer {
  if (value < LEAST_INTEGER || value > LARGEST_INTEGER) raiseOverflow(span);
  const rounded = Number(value);
  return Number.isSafeInteger(rounded) ? rounded : value;
}

export function raiseOverflow(span: SourceSpan): never {
  raise("OVERFLOW", "The integer does not fit in 64 bits. Use real(x) to go further.", span);
}

/** Converts a host's number. It counts as an integer if it is a safe integer other than -0. */
export function fromNumber(value: number): Numeric {
  return Object.is(value, -0) ? new WholeReal(value) : value;
}

export function isInteger(value: RunValue): value is Integer {
  return Number.isSafeInteger(value) || typeof value === "bigint";
}

export function isNumeric(value: RunValue): value is Numeric {
  return typeof value === "number" || typeof value === "bigint" || value instanceof WholeReal;
}

/** Unwraps a number without rounding it. JavaScript compares a `number` with a `bigint` exactly. */
export function exact(value: Numeric): number | bigint {
  return value instanceof WholeReal ? value.value : value;
}

export function rounded(value: Numeric): number {
  return Number(exact(value));
}

export function isTrue(value: RunValue): boolean {
  if (typeof value === "boolean") return value;
  return value !== null && (value instanceof WholeReal ? value.value : value) !== 0;
}

export function typeOf(value: RunValue): string {
  if (value === null) return "nil";
  if (value instanceof HeapObject) return value.view[TYPE].name;
  if (isNumeric(value)) return isInteger(value) ? "integer" : "real";
  return typeof value;
}

export function textOf(value: RunValue): string {
  if (value instanceof WholeReal) return `${Object.is(value.value, -0) ? "-0" : value.value}.0`;
  return value === null || value instanceof HeapObject ? typeOf(value) : String(value);
}

/** Describes a value for an error message. */
export function describeValue(value: RunValue): string {
  if (value === null) return "nil";
  if (value instanceof HeapObject) return `an object of type ${typeOf(value)}`;
  return `the ${typeOf(value)} ${typeof value === "string" ? show(value) : textOf(value)}`;
}

export function raiseMismatch(
  where: string,
  wanted: string,
  value: RunValue,
  span: SourceSpan,
): never {
  raise("TYPE_MISMATCH", `${where} must be ${wanted}, not ${describeValue(value)}.`, span);
}
