// A compiled script is a tree of closures. These are their types, and those of all that they can
// reach.

import { HeapError, show } from "../types/error.js";
import { raise, ScriptError, type SourceSpan } from "./error.js";
import type { Monitor } from "./monitor.js";
import type { RunValue } from "./values.js";

/** The parameters and locals of one call. */
export type CallFrame = RunValue[];

export type Closure = (frame: CallFrame) => RunValue;

export interface Machine {
  readonly monitor: Monitor;
  /**
   * Applies an operator to operands for which it has no built-in meaning. Returns nothing if it
   * cannot.
   */
  overload(operator: string, operands: RunValue[], span: SourceSpan): RunValue | undefined;
}

export interface Callable {
  /** The least and the most arguments that it takes. */
  readonly least: number;
  readonly most: number;
  /**
   * Set when its module is disposed or its library is unloaded. Callers then look its name up
   * again.
   */
  isGone?: boolean;
  /** A constant is named without parentheses. */
  readonly isConstant?: boolean;
  /** The callee may change `values`. A script's function uses the array as its frame. */
  call(values: RunValue[], span: SourceSpan, machine: Machine): RunValue;
}

export function checkArgumentCount(
  name: string,
  callee: Callable,
  count: number,
  span: SourceSpan,
): void {
  const { least, most } = callee;
  if (count >= least && count <= most) return;
  const upTo = Number.isFinite(most) ? `${least} to ${most}` : `${least} or more`;
  const wanted = `${least === most ? least : upTo} argument${least === 1 && most === 1 ? "" : "s"}`;
  raise("ARGUMENT_COUNT", `${name} takes ${wanted}, not ${count}.`, span);
}

/**
 * Wraps an error from the heap or the host in a `ScriptError` that points at a place in the script.
 */
export function asScriptError(cause: unknown, span: SourceSpan): ScriptError {
  if (cause instanceof ScriptError) return cause;
  const reason = cause instanceof Error ? cause.message : `The host threw ${show(cause)}.`;
  return new ScriptError(cause instanceof HeapError ? "HEAP" : "HOST", reason, span, { cause });
}
