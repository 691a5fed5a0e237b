import { formatLeaks } from "../report/format.js";
import type { LeakReport, ReportOptions } from "../report/leaks.js";
import type { MemoryReport, MemoryReportOptions } from "../report/memory-report.js";
import type { Snapshot, SnapshotOptions } from "../report/model.js";
import { collectGuestGarbage } from "../types/collector.js";
import { refuse } from "../types/error.js";

/** What is used of a `Heap`. Not the class, since a test runner may load keyheap twice. */
export interface CheckedHeap {
  mark(): number;
  snapshot(options?: SnapshotOptions): Snapshot;
}

/** A watcher, whose methods may be asynchronous, as they are for a page that Playwright drives. */
export interface CheckedWatcher {
  mark(): number | PromiseLike<number>;
  snapshot(options?: SnapshotOptions): Snapshot | PromiseLike<Snapshot>;
  report?(options?: MemoryReportOptions): MemoryReport | PromiseLike<MemoryReport>;
}

export interface LeakCheckOptions extends ReportOptions {
  /** Only blocks allocated after `mark()` returned this. */
  since?: number;
}

export function checkHeap(value: unknown, where: string): CheckedHeap {
  const heap = value as Partial<CheckedHeap> | undefined;
  if (typeof heap?.mark !== "function" || typeof heap.snapshot !== "function") {
    refuse(where, "a keyheap heap or watcher", value);
  }
  return heap as CheckedHeap;
}

/** A mark passed bare, or a misspelt option, would otherwise check something else in silence. */
export function checkAssertionOptions(options: unknown, where: string, names: string[]): void {
  const wanted = `an object with no more than ${names.join(" and ")}`;
  if (typeof options !== "object" || !options) refuse(`The options of ${where}`, wanted, options);
  const unknown = Object.keys(options).find((name) => !names.includes(name));
  if (unknown !== undefined) refuse(`An option of ${where}`, names.join(" or "), unknown);
}

/** A snapshot without contents, and without the garbage of a guest that has a collector. */
export function takeSnapshot(
  heap: CheckedWatcher,
  since?: number,
): Snapshot | PromiseLike<Snapshot> {
  collectGuestGarbage(heap);
  return heap.snapshot({ since, bytes: 0 });
}

export function describeLeaks(report: LeakReport): string {
  return `Expected no leaks, but found ${formatLeaks(report)}\n`;
}
