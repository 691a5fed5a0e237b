import { HeapError, type HeapErrorCode } from "keyheap";
import { expect } from "vitest";

export function thrownBy(action: () => unknown): unknown {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error("Nothing was thrown.");
}

/** Checks that an action throws a `HeapError` with a code, and returns its message. */
export function refused(code: HeapErrorCode, action: () => unknown): string {
  const error = thrownBy(action) as HeapError;
  if (!(error instanceof HeapError)) throw error;
  expect(`${error.code}: ${error.message}`).toMatch(new RegExp(`^${code}: `));
  return error.message;
}
