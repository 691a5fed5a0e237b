// Counts how often each line of the program runs. One run of a line may be hundreds of calls into
// wasm, made by a loop inside the library, and only the engine can tell that from hundreds of runs.

import { type Profiler, Session } from "node:inspector";
import { pathToFileURL } from "node:url";
import type { StackFrame } from "../../library/stacks.js";

/** How many characters there may be between a call in a loop's condition and the loop's body. */
const LONGEST_LOOP_HEAD = 120;

export class RunCounter {
  readonly #session = new Session();
  /** The engine starts its counts again each time that they are taken, so every batch is kept. */
  readonly #batches: Map<string, Profiler.CoverageRange[]>[] = [];

  /** The engine counts only in code that it compiles from now on. */
  constructor() {
    this.#session.connect();
    this.#session.post("Profiler.enable");
    this.#session.post("Profiler.startPreciseCoverage", { callCount: true, detailed: true });
  }

  /** Takes the engine's counts, and returns a function that looks a place up in them. */
  take(): (frame: StackFrame, estimate: number) => number | undefined {
    this.#session.post("Profiler.takePreciseCoverage", (error, coverage) => {
      const batch = new Map<string, Profiler.CoverageRange[]>();
      for (const { url, functions } of error ? [] : coverage.result)
        batch.set(
          url,
          functions.flatMap(({ ranges }) => ranges),
        );
      this.#batches.push(batch);
    });
    return (frame, estimate) => this.#runsOf(frame, estimate);
  }

  /** `estimate` is how often the line seems to have run, going by its calls into wasm. */
  #runsOf({ script, offset }: StackFrame, estimate: number): number | undefined {
    if (offset === undefined) return undefined;
    let runs: number | undefined;
    const nearby = new Map<number, number>();
    for (const batch of this.#batches) {
      const ranges = batch.get(script) ?? batch.get(pathToFileURL(script).href) ?? [];
      // Outer ranges come first, so the last that holds the place is the innermost.
      const innermost = ranges.findLast(
        ({ startOffset, endOffset }) => startOffset <= offset && offset < endOffset,
      );
      if (innermost) runs = (runs ?? 0) + innermost.count;
      for (const { startOffset, endOffset, count } of ranges) {
        const distance = startOffset > offset ? startOffset - offset : offset - endOffset;
        if (distance >= 0 && distance <= LONGEST_LOOP_HEAD)
          nearby.set(startOffset, count + (nearby.get(startOffset) ?? 0));
      }
    }
    if (runs === undefined || runs >= estimate / 2) return runs;
    // The engine counts a loop's condition with the code around the loop, and only its body apart.
    const bodies = [...nearby.values()].filter(
      (count) => Math.abs(count - estimate) <= estimate / 4,
    );
    return Math.max(runs, ...bodies);
  }
}
