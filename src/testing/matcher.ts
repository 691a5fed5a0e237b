import { findLeaks } from "../report/leaks.js";
import type { Snapshot } from "../report/model.js";
import {
  checkAssertionOptions,
  checkHeap,
  describeLeaks,
  type LeakCheckOptions,
  takeSnapshot,
} from "./check.js";

/** For the runner's own `Matchers` interface to extend. */
export interface LeakMatchers<Result = void> {
  /** Passes if the heap has no live block, or none allocated after `since`. */
  toHaveNoLeaks(options?: LeakCheckOptions): Result;
}

/** A matcher for Vitest and Jest. Register it with `expect.extend({ toHaveNoLeaks })`. */
export function toHaveNoLeaks(
  received: unknown,
  options: LeakCheckOptions = {},
): { pass: boolean; message(): string } {
  // These throw, where a failed match would let `.not` pass.
  const heap = checkHeap(received, "The value given to expect(…).toHaveNoLeaks()");
  checkAssertionOptions(options, "toHaveNoLeaks", ["since", "where"]);
  const report = findLeaks(takeSnapshot(heap, options.since) as Snapshot, { where: options.where });
  return {
    pass: !report.blocks,
    message: () => (report.blocks ? describeLeaks(report) : "Expected a leak, but found none."),
  };
}
