import type { ReportOptions } from "../report/leaks.js";
import { refuse } from "../types/error.js";
import { type CheckedHeap, checkHeap, checkOptions, describeLeaks, leaksOf } from "./check.js";

/**
 * Runs `body`, and throws an error that holds the leak report if a block that it allocated is
 * still alive. Returns what `body` returns. If that is a promise, await the result: the check runs
 * when it resolves. An error from `body` passes through unchanged.
 */
export function assertNoLeaks<Result>(
  heap: CheckedHeap,
  body: () => PromiseLike<Result>,
  options?: ReportOptions,
): Promise<Result>;
export function assertNoLeaks<Result>(
  heap: CheckedHeap,
  body: () => Result,
  options?: ReportOptions,
): Result;
export function assertNoLeaks(
  heap: CheckedHeap,
  body: () => unknown,
  options: ReportOptions = {},
): unknown {
  checkHeap(heap, "The first argument of assertNoLeaks");
  if (typeof body !== "function")
    refuse("The second argument of assertNoLeaks", "a function", body);
  checkOptions(options, "assertNoLeaks", ["where"]);
  const since = heap.mark();
  const check = (value: unknown): unknown => {
    const report = leaksOf(heap, { ...options, since });
    if (!report.blocks) return value;
    const error = new Error(describeLeaks(report));
    error.name = "LeakError";
    // Runners print an error's enumerable properties, and the message says it all already.
    throw Object.defineProperty(error, "report", { value: report });
  };
  const result = body();
  const isAsync = typeof (result as PromiseLike<unknown> | undefined)?.then === "function";
  return isAsync ? Promise.resolve(result).then(check) : check(result);
}
