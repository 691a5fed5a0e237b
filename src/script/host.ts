// Values as they cross between a script and its host.

import { Owned } from "../pointers/owned.js";
import { Pointer } from "../pointers/pointer.js";
import { toObject } from "../types/copy.js";
import { show } from "../types/error.js";
import type { Type } from "../types/type.js";
import { isView, SLOT } from "../types/view.js";
import { raise, type SourceSpan } from "./error.js";
import { fromStored } from "./members.js";
import type { Temporaries } from "./temporaries.js";
import { exact, fromNumber, HeapObject, integer, isNumeric, type RunValue } from "./values.js";

/**
 * A value that is passed to a script or returned from one. An integer is a `number` where that is
 * exact, and otherwise a `bigint`. Nil is `null`. An object is passed in as a view or an owner, and
 * comes back as a view or as plain data.
 */
export type ScriptValue = number | bigint | boolean | string | null | object;

/** Converts a host's value for a script. The script only borrows an owner's block. */
export function fromHost(value: unknown, where: string, span: SourceSpan): RunValue {
  if (typeof value === "number") return fromNumber(value);
  if (typeof value === "string" || typeof value === "boolean") return value;
  if (typeof value === "bigint") return integer(value, span);
  if (value === undefined || value === null) return null;
  if (isView(value)) return new HeapObject(value, undefined);
  if (value instanceof Pointer) {
    return fromStored(value.type, value.value, undefined, span);
  }
  const wanted = "a number, a string, a boolean, null, a view or an owner";
  raise("TYPE_MISMATCH", `${where} must be ${wanted}, not ${show(value)}.`, span);
}

/** Converts what a host function returned. An `Owned` moves into the run, as a temporary. */
export function fromResult(
  result: unknown,
  operands: RunValue[],
  temporaries: Temporaries,
  where: string,
  span: SourceSpan,
): RunValue {
  if (result instanceof Owned) {
    const owner: Owned<Type> = result.move();
    if (isView(owner.value)) return temporaries.adopt(owner, span);
    try {
      return fromHost(owner, where, span);
    } finally {
      owner.dispose();
    }
  }
  if (!isView(result)) return fromHost(result, where, span);
  // A view into an argument must keep that argument alive.
  const source = operands.find(
    (operand) => operand instanceof HeapObject && operand.view[SLOT] === result[SLOT],
  );
  return new HeapObject(result, (source as HeapObject | undefined)?.home);
}

/**
 * Converts a script's value for a host function. A view in the result is valid only during the run.
 */
export function lend(value: RunValue): ScriptValue {
  if (value instanceof HeapObject) return value.view;
  return isNumeric(value) ? exact(value) : value;
}

/** Converts a run's result for the host. A temporary is copied out, so that no block can leak. */
export function toHost(value: RunValue): ScriptValue {
  return value instanceof HeapObject && value.home ? toObject<object>(value.view) : lend(value);
}
