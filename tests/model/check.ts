// Assertions that need no test runner, so that the soak can use them too.

import { HeapError, type HeapErrorCode } from "../../src/index.js";

export function ensure(holds: unknown, claim: string): asserts holds {
  if (!holds) throw new Error(`Expected that ${claim}.`);
}

export function same(actual: unknown, expected: unknown, what: string): void {
  if (Object.is(actual, expected)) return;
  const [found, wanted] = [actual, expected].map((value) => `${JSON.stringify(value)}`);
  if (typeof expected === "object" && found === wanted) return;
  let at = 0;
  while (at < found.length && found[at] === wanted[at]) at++;
  const around = (text: string): string => text.slice(Math.max(at - 100, 0), at + 100);
  throw new Error(`${what}: found ${around(found)}, expected ${around(wanted)}`);
}

export function hasCode(error: unknown, ...codes: HeapErrorCode[]): boolean {
  return error instanceof HeapError && codes.includes(error.code);
}

export function refused(codes: HeapErrorCode | HeapErrorCode[], action: () => unknown): void {
  try {
    action();
  } catch (error) {
    if (hasCode(error, ...[codes].flat())) return;
    throw new Error(`Expected ${codes} from ${action}, not ${error}`, { cause: error });
  }
  throw new Error(`Expected ${codes} from ${action}, which threw nothing.`);
}
