// The answer to "where did the memory go?", as plain data. It survives `JSON.stringify` and
// `postMessage`, so each thread can make its own and one of them can merge them all.

import type { LeakReport } from "./leaks.js";
import type { SnapshotBlock } from "./model.js";

/**
 * - `leak`: a line leaves more memory alive the more often it runs.
 * - `out-of-memory`: a line held much of the memory when an allocation failed.
 * - `stack`: a line lowers the wasm stack pointer, and nothing restores it.
 * - `instances`: a line makes wasm instances that stay alive. It is a fault only where a garbage
 *   collection could be run first, which is in Node.
 * - `growth`: a line keeps growing the memory, and live blocks do not explain that.
 * - `finalizer`: a line's objects piled up until a `FinalizationRegistry` freed them.
 * - `peak`: a line held much memory at the peak, and that has been freed since.
 * - `crash`: the program ended with an uncaught error. Only `keyheap run` sees that.
 * - `array-buffers`: much memory is held outside wasm, where keyheap does not trace it.
 * - `undecided`: a line holds much memory, and ran too few times to tell whether it leaks.
 */
export type FindingKind =
  | "leak"
  | "out-of-memory"
  | "stack"
  | "instances"
  | "growth"
  | "finalizer"
  | "peak"
  | "crash"
  | "array-buffers"
  | "undecided";

/** One thing that a report has to say. */
export interface Finding {
  kind: FindingKind;
  /** Whether it is a fault, for which `keyheap run` exits with 1 and `assertNoLeaks` throws. */
  isFault: boolean;
  /** Whole sentences that say what was seen, and what to do about it. */
  message: string;
  /** How much memory it is about. */
  bytes: number;
  /** The name of the library. Absent for memory outside wasm. */
  guest?: string;
  /** As in a row. */
  thread?: string;
  site?: string;
  stack?: string[];
  /** The class of the objects, if a binding layer made them. */
  type?: string;
  /** The package whose own JavaScript allocated, if the program's line did not do so directly. */
  package?: string;
}

/** The blocks that one line held at some moment. */
export interface Holding {
  /** Absent for blocks whose line was not recorded. */
  site?: string;
  stack?: string[];
  /** Present for the blocks that a threaded library's own threads made. They have no site. */
  thread?: string;
  /** The commonest class among the blocks, or `malloc`. */
  type: string;
  blocks: number;
  bytes: number;
}

/**
 * - `start-up`: the line stopped adding blocks early, and the program went on working.
 * - `bounded`: the line's old blocks are freed as it makes new ones, as in a cache.
 * - `few-runs`: too few runs of the line left anything alive.
 * - `finalizer`: a `FinalizationRegistry` has been freeing the line's blocks.
 * - `unknown-line`: the blocks' line was not recorded, as happens with `sampleSites`.
 */
export type KeptReason = "start-up" | "bounded" | "few-runs" | "finalizer" | "unknown-line";

/** Live blocks that were not counted as a leak. */
export interface KeptLine extends Holding {
  reason: KeptReason;
}

/** One point of the chart of memory over time. */
export interface MemorySample {
  /** Milliseconds since 1970, so that the samples of different threads line up. */
  time: number;
  memoryBytes: number;
  /** Absent if the library's allocator is not watched. */
  liveBytes?: number;
}

/** What one library's memory did. The live instances of a library in one thread count as one. */
export interface LibraryAccount {
  guest: string;
  thread?: string;
  allocator: string;
  /** How many instances are alive. */
  instances: number;
  /** The size of its wasm memory when it was loaded, or at the mark. */
  startBytes: number;
  /** The size of its wasm memory now. */
  endBytes: number;
  /** The bytes of its live blocks now, and the most that were measured. Both are 0 if not watched. */
  liveBytes: number;
  peakLiveBytes: number;
  /** The lines that held the most at that peak, largest first. */
  peak: Holding[];
  /** The lines whose live blocks were not counted as leaks, largest first. */
  kept: KeptLine[];
  /** Oldest first, and at most a few hundred. */
  timeline: MemorySample[];
  /** Why its blocks could not be listed. Its growth, stack and instances are still judged. */
  notWatched?: string;
}

/** The fields of `LeakReport` describe the blocks that findings of the kind `leak` are about. */
export interface MemoryReport extends LeakReport {
  /**
   * `faulty` if a finding is a fault. Otherwise `unexplained` if a library was not watched or some
   * memory is not accounted for, and `clean` if all of it is.
   */
  verdict: "clean" | "unexplained" | "faulty";
  /** Faults first, and then by `bytes`. */
  findings: Finding[];
  libraries: LibraryAccount[];
}

export interface MemoryReportOptions {
  /** Only what has happened since `mark()` returned this. */
  since?: number;
}

/** A finding as one block, so that a filter over blocks can also leave findings out. */
export function asBlock({
  bytes,
  type = "malloc",
  site,
  stack,
  guest,
  thread,
}: Finding): SnapshotBlock {
  return { address: 0, stamp: 0, holder: "none", size: bytes, type, site, stack, guest, thread };
}
