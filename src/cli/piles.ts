// Tells a line that leaks from one that started a library up or filled a cache. Both leave blocks
// alive, but only a leak leaves more each time that the line is run.

import { Session } from "node:inspector";
import { pathToFileURL } from "node:url";
import type { Site } from "../core/sites.js";
import type { Call } from "../library/block-table.js";
import type { Inventory } from "../library/snapshot.js";
import type { Frame } from "../library/stacks.js";

/** A line piles up if at least this many of its runs have left something alive… */
export const MANY_RUNS = 8;
/** …and they are this part of all its runs, or are spread over its life, or are very many. */
const LARGE_SHARE = 1 / 4;
const VERY_MANY_RUNS = 1000;

/**
 * One run of a line may be hundreds of calls into wasm, made by a loop inside the library. Only the
 * engine knows how often the line itself was run.
 */
class RunCounter {
  readonly #session = new Session();
  /** Each taking resets the engine's counts. */
  readonly #takings: Map<string, import("node:inspector").Profiler.FunctionCoverage[]>[] = [];

  constructor() {
    this.#session.connect();
    this.#session.post("Profiler.enable");
    this.#session.post("Profiler.startPreciseCoverage", { callCount: true, detailed: true });
  }

  take(): void {
    this.#session.post("Profiler.takePreciseCoverage", (error, coverage) => {
      if (!error)
        this.#takings.push(new Map(coverage.result.map(({ url, functions }) => [url, functions])));
    });
  }

  runsOf({ script, offset = -1 }: Frame): number | undefined {
    const counts = this.#takings.flatMap((scripts) => {
      const functions = scripts.get(script) ?? scripts.get(pathToFileURL(script).href) ?? [];
      const around = functions
        .flatMap(({ ranges }) => ranges)
        .filter(({ startOffset, endOffset }) => startOffset <= offset && offset < endOffset);
      // Outer ranges come first.
      return around.at(-1)?.count ?? [];
    });
    return counts.length ? counts.reduce((sum, count) => sum + count) : undefined;
  }
}

export class Piles {
  readonly #counter = new RunCounter();
  readonly #lines = new Map<Site, { frame: Frame; calls: number }>();
  /** How many calls its line had made before it. */
  readonly #ordinals = new WeakMap<Call, number>();

  /** Takes in every call that allocated, in order. */
  add(call: Call, frame: Frame): void {
    const line = this.#lines.get(frame.site) ?? { frame, calls: 0 };
    this.#lines.set(frame.site, line);
    this.#ordinals.set(call, line.calls);
    line.calls++;
  }

  /**
   * The sites whose live memory piles up, and how often each was run. That must be within one
   * instance: where a program makes one for each job, what is left goes with it.
   */
  find(inventories: Inventory[]): [site: Site, runs: number][] {
    this.#counter.take();
    return [...new Map(inventories.flatMap((inventory) => this.#findIn(inventory)))];
  }

  #findIn({ table }: Inventory): [site: Site, runs: number][] {
    const survivors = new Map<Site, number[]>();
    for (const call of new Set(table.live.calls)) {
      const ordinal = call && this.#ordinals.get(call);
      if (ordinal === undefined || !call?.site) continue;
      if (!survivors.get(call.site)?.push(ordinal)) survivors.set(call.site, [ordinal]);
    }
    return [...survivors].flatMap(([site, ordinals]): [Site, number][] => {
      const line = this.#lines.get(site);
      if (!line || ordinals.length < MANY_RUNS) return [];
      const allRuns = this.#counter.runsOf(line.frame) ?? line.calls;
      const runs = Math.min(allRuns, line.calls);
      const hit = (parts: number): number =>
        new Set(ordinals.map((ordinal) => Math.floor((ordinal * parts) / line.calls))).size;
      const leaving = hit(runs);
      const piles = leaving >= Math.min(runs * LARGE_SHARE, VERY_MANY_RUNS) || hit(4) >= 3;
      return leaving >= MANY_RUNS && piles ? [[site, allRuns]] : [];
    });
  }
}
