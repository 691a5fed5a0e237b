// Counts how often each line of the program runs. One run of a line may be hundreds of calls into
// wasm, made by a loop inside the library, and only the engine can tell that from hundreds of runs.

import { type Profiler, Session } from "node:inspector";
import { pathToFileURL } from "node:url";
import type { Frame } from "../../library/stacks.js";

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
  take(): (frame: Frame) => number | undefined {
    this.#session.post("Profiler.takePreciseCoverage", (error, coverage) => {
      const batch = new Map<string, Profiler.CoverageRange[]>();
      for (const { url, functions } of error ? [] : coverage.result)
        batch.set(
          url,
          functions.flatMap(({ ranges }) => ranges),
        );
      this.#batches.push(batch);
    });
    return (frame) => this.#runsOf(frame);
  }

  #runsOf({ script, offset }: Frame): number | undefined {
    if (offset === undefined) return undefined;
    const counts = this.#batches.flatMap((batch) => {
      const ranges = batch.get(script) ?? batch.get(pathToFileURL(script).href) ?? [];
      // Outer ranges come first, so the last that holds the place is the innermost.
      const innermost = ranges.findLast(
        ({ startOffset, endOffset }) => startOffset <= offset && offset < endOffset,
      );
      return innermost?.count ?? [];
    });
    return counts.length ? counts.reduce((sum, count) => sum + count) : undefined;
  }
}
