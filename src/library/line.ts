// What one line of the program has done in one instance: how often it has called the library, and
// how much it held as time went on. A leak and a cache differ only in that history.

import { clock } from "./clock.js";
import type { CallPath } from "./stacks.js";

/** The next sample is due when a line's calls, or its bytes, have grown by this factor. */
const SAMPLE_SPACING = 1.1;
const MOST_SAMPLES = 400;
/** A line that has made this many calls counts as one that the program repeats. */
export const MANY_CALLS = 8;

export interface LineSample {
  stamp: number;
  tick: number;
  /** How many calls the line had made by then. */
  calls: number;
  /** The most calls that had live blocks at once since the sample before, and the most bytes. */
  holders: number;
  bytes: number;
}

export class LineRecord {
  readonly path: CallPath;
  /** The same site whatever its callers were. Absent in that line itself. */
  readonly site: LineRecord | undefined;
  /** Counts its calls that left a block alive when they returned. */
  calls = 0;
  /** An estimate of all its calls that allocated. Those that left nothing are only sampled. */
  activity = 0;
  readonly firstTick: number = clock.tick;
  lastTick = 0;
  /** When it had made `MANY_CALLS` calls. */
  repeatedTick: number = Number.POSITIVE_INFINITY;
  /** Oldest first. They are further apart the older the line is, so there are never many. */
  samples: LineSample[] = [];
  /** How many of its objects a `FinalizationRegistry` has freed. */
  finalized = 0;
  /** How many of the calls took each route through the library's JavaScript. */
  readonly #callsByRoute = new Map<number, number>();
  /** The spacing of samples starts anew at each mark, so that a report since then has its own. */
  #mark = 0;
  #callsAtMark = 0;
  #nextSampleAt = 1;
  #mostBytes = 0;
  #recentHolders = 0;
  #recentBytes = 0;

  constructor(path: CallPath, site?: LineRecord) {
    this.path = path;
    this.site = site;
  }

  /** Counts a call. Returns true if it is time to measure what the line holds. */
  called(route: number): boolean {
    if (this.#mark !== clock.lastMark) {
      this.#mark = clock.lastMark;
      this.#callsAtMark = this.calls;
      this.#nextSampleAt = this.calls + 1;
    }
    this.ran(route, 1);
    return ++this.calls >= this.#nextSampleAt;
  }

  /** Notes that the line is running. One sampled call stands for `weight` calls. */
  ran(route: number, weight: number): void {
    this.lastTick = clock.tick;
    this.activity += weight;
    if (this.activity >= MANY_CALLS) this.repeatedTick = Math.min(this.repeatedTick, clock.tick);
    if (!this.site) this.#callsByRoute.set(route, weight + (this.#callsByRoute.get(route) ?? 0));
  }

  /** Takes in a measurement of what the line holds now. */
  holds(holders: number, bytes: number): void {
    this.#recentHolders = Math.max(this.#recentHolders, holders);
    this.#recentBytes = Math.max(this.#recentBytes, bytes);
    const { calls } = this;
    if (calls < this.#nextSampleAt && bytes <= this.#mostBytes * SAMPLE_SPACING) return;
    const { stamp, tick } = clock;
    this.samples.push({
      stamp,
      tick,
      calls,
      holders: this.#recentHolders,
      bytes: this.#recentBytes,
    });
    this.#mostBytes = Math.max(this.#mostBytes, this.#recentBytes);
    this.#recentHolders = this.#recentBytes = 0;
    this.#nextSampleAt = calls + Math.max(1, (calls - this.#callsAtMark) * (SAMPLE_SPACING - 1));
    if (this.samples.length > MOST_SAMPLES) this.#thinOlderHalf();
  }

  countFinalized(): void {
    this.finalized++;
    this.site?.countFinalized();
  }

  /**
   * An estimate of how often the line itself ran. One run may make many calls into wasm. Most
   * routes through a library are taken once a run, while those inside its loops are taken more
   * often and those of its first use less often, so the estimate is the middle route's count.
   */
  estimateRuns(): number {
    if (this.site) return (this.site.estimateRuns() * this.activity) / this.site.activity;
    const counts = [...this.#callsByRoute.values()].sort((a, b) => a - b);
    return counts[counts.length >> 1] ?? 0;
  }

  #thinOlderHalf(): void {
    const older = this.samples.splice(0, MOST_SAMPLES / 2);
    const merged: LineSample[] = [];
    for (let index = 0; index < older.length; index += 2) {
      const [first, second] = [older[index], older[index + 1]];
      const holders = Math.max(first.holders, second.holders);
      merged.push({ ...second, holders, bytes: Math.max(first.bytes, second.bytes) });
    }
    this.samples = [...merged, ...this.samples];
  }
}
