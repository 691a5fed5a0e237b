import { ScriptError } from "keyheap/script";

/** The `ScriptError` that `action` throws. */
export function failure(action: () => unknown): ScriptError {
  let result: unknown;
  try {
    result = action();
  } catch (error) {
    if (error instanceof ScriptError) return error;
    throw error;
  }
  throw new Error(`Expected a ScriptError, but got the result ${String(result)}`);
}
