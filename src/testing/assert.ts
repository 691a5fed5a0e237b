import { formatLeaks } from "../report/format.js";
import { filterIn, findLeaks, type LeakReport, type ReportOptions } from "../report/leaks.js";
import { describeFinding } from "../report/memory-outline.js";
import { asBlock, type MemoryReport } from "../report/memory-report.js";
import type { Snapshot, SnapshotBlock } from "../report/model.js";
import { formatCount, plural } from "../report/text.js";
import { isPromise } from "../types/arguments.js";
import { checkInteger, nameError, printable, refuse } from "../types/error.js";
import {
  type CheckedHeap,
  type CheckedWatcher,
  checkAssertionOptions,
  checkHeap,
  describeLeaks,
  takeSnapshot,
} from "./check.js";
import { findGrowth, scheduleOf } from "./growth.js";

export interface AssertOptions extends ReportOptions {
  /**
   * Warms up, runs the body this many times more, and fails only for what keeps growing. So
   * start-up, first use and caches do not count. `true` is 30.
   */
  repeat?: number | boolean;
}

const DEFAULT_REPEAT = 30;

/** A check yields each value that may be a promise, and is given back what that resolved to. */
type CheckSteps<Result = unknown> = Generator<unknown, Result, unknown>;

function* settled<Value>(value: Value | PromiseLike<Value>): CheckSteps<Value> {
  return (yield value) as Value;
}

function leakError(message: string, report: LeakReport): Error {
  const error = new Error(message);
  nameError(error, "LeakError");
  // Runners print an error's enumerable properties, and the message says it all already.
  return Object.defineProperty(error, "report", { value: report });
}

/**
 * Throws for the faults that only a watcher's report shows, such as a sinking stack. Leaked blocks
 * are left to the caller, which knows where each run begins and so needs fewer runs to be sure.
 */
function refuseOtherFaults(memory: MemoryReport | undefined, { where }: ReportOptions): void {
  const faults = memory?.findings.filter(
    (finding) => finding.isFault && finding.kind !== "leak" && (where?.(asBlock(finding)) ?? true),
  );
  if (!memory || !faults?.length) return;
  const messages = faults.map((finding) => printable(describeFinding(finding)));
  throw leakError(
    `Expected no leaks, but memory is being lost.\n\n${messages.join("\n")}\n`,
    memory,
  );
}

function* checkOnce(heap: CheckedWatcher, body: () => unknown, options: ReportOptions): CheckSteps {
  const since = yield* settled(heap.mark());
  const value = yield body();
  refuseOtherFaults(yield* settled(heap.report?.({ since })), options);
  const report = findLeaks(yield* settled(takeSnapshot(heap, since)), options);
  if (!report.blocks) return value;
  const advice =
    "guests" in heap || heap.report
      ? "\nA library keeps memory on first use. Pass { repeat } to count only what grows.\n"
      : "";
  throw leakError(describeLeaks(report) + advice, report);
}

function* checkRepeatedly(
  heap: CheckedWatcher,
  body: () => unknown,
  options: ReportOptions,
  repeat: number,
): CheckSteps {
  const snapshots: Snapshot[] = [];
  const since = heap.report && (yield* settled(heap.mark()));
  const schedule = scheduleOf(repeat);
  let memory: MemoryReport | undefined;
  let value: unknown;
  for (const runs of schedule) {
    for (let run = 0; run < runs; run++) value = yield body();
    // The report comes first, since a snapshot keeps the instances that it looks at alive for a while.
    if (snapshots.length === schedule.length - 1) memory = yield* settled(heap.report?.({ since }));
    refuseOtherFaults(memory, options);
    snapshots.push(yield* settled(takeSnapshot(heap)));
  }
  // A cache that has filled up by the end is not a leak, although it grew during the runs.
  const kept = memory?.libraries.flatMap(({ kept }) => kept) ?? [];
  const bounded = new Set(
    kept.filter(({ reason }) => reason === "bounded").map(({ stack, site }) => `${stack ?? site}`),
  );
  const where = (block: SnapshotBlock): boolean =>
    !(bounded.size && bounded.has(`${block.stack ?? block.site}`)) &&
    (options.where?.(block) ?? true);
  const report = findGrowth(snapshots, repeat, { where });
  if (!report.blocks) return value;
  const rate =
    report.bytesPerRun < 10
      ? `${+report.bytesPerRun.toFixed(2)} bytes`
      : plural(Math.round(report.bytesPerRun), "byte");
  const headline = `Expected no leaks, but memory grows by ${rate} a run. ${formatCount(repeat)} runs left`;
  throw leakError(`${headline} ${formatLeaks(report)}\n`, report);
}

/** Stays synchronous for as long as the body and the watcher do. */
function drive(check: CheckSteps, given?: unknown): unknown {
  for (let step = check.next(given); ; step = check.next(step.value)) {
    if (step.done) return step.value;
    if (isPromise(step.value))
      return Promise.resolve(step.value).then((value) => drive(check, value));
  }
}

/**
 * Runs `body`, and throws an error that holds the leak report if a block that it allocated is
 * still alive. Returns what `body` returns. If that is a promise, await the result: the check runs
 * when it resolves. An error from `body` passes through unchanged.
 */
export function assertNoLeaks<Result>(
  heap: CheckedHeap,
  body: () => PromiseLike<Result>,
  options?: AssertOptions,
): Promise<Result>;
export function assertNoLeaks<Result>(
  heap: CheckedHeap,
  body: () => Result,
  options?: AssertOptions,
): Result;
export function assertNoLeaks<Result>(
  watcher: CheckedWatcher,
  body: () => Result,
  options?: AssertOptions,
): Promise<Awaited<Result>>;
export function assertNoLeaks(
  heap: CheckedWatcher,
  body: () => unknown,
  options: AssertOptions = {},
): unknown {
  checkHeap(heap, "The first argument of assertNoLeaks");
  // Calling a generator runs none of it, so the check would pass without having looked.
  if (typeof body !== "function" || Object.prototype.toString.call(body).includes("Generator"))
    refuse("The second argument of assertNoLeaks", "a function, and no generator", body);
  checkAssertionOptions(options, "assertNoLeaks", ["where", "repeat"]);
  const { repeat = false } = options;
  const filter = { where: filterIn({ where: options.where }, "assertNoLeaks") };
  if (repeat === false) return drive(checkOnce(heap, body, filter));
  const runs = repeat === true ? DEFAULT_REPEAT : checkInteger(repeat, "repeat", 2);
  return drive(checkRepeatedly(heap, body, filter, runs));
}
