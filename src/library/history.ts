// How one instance's memory has changed, and which lines changed it. `free` is not hooked, so the
// live bytes are known only after a walk over the heap. This file decides when a walk is worth its
// cost, and keeps what each one measured.

import type { Holding, MemorySample } from "../report/memory-report.js";
import { MOST_SAMPLES, thinTimeline } from "../report/timeline.js";
import type { Blocks } from "./block-table.js";
import { clock } from "./clock.js";
import { BlockSum, holdingsOf } from "./holdings.js";
import { LineRecord } from "./line.js";
import { findOwners, NO_OWNER } from "./owners.js";
import type { CallPath } from "./stacks.js";

/** The peak is measured again when it may have risen by this share, and by at least these bytes. */
const PEAK_STEP = 0.1;
const LEAST_PEAK_STEP = 65_536;
const MOST_PEAKS = 64;

/** Test runners replace `Date` with a fake. */
const { now } = Date;

/** Limits the walks that are optional, so that they stay a small share of what watching costs. */
class WalkBudget {
  /** In blocks walked. A short program can afford every walk that it asks for. */
  #credit = 500_000;

  earn(blocks: number): void {
    this.#credit += blocks;
  }

  /** Returns false if a walk over this many blocks has to wait. */
  spend(blocks: number): boolean {
    // Even the walk of an empty heap costs about as much as this many blocks.
    const cost = blocks + 300;
    if (cost > this.#credit) return false;
    this.#credit -= cost;
    return true;
  }
}

/** What was alive at one moment. */
export interface Moment {
  stamp: number;
  liveBytes: number;
  holdings: Holding[];
}

/** The moment at which an allocation failed. */
export interface Exhaustion extends Moment {
  memoryBytes: number;
  /** The bytes of memory that the allocator had taken. */
  heapBytes: number;
  /** The line whose allocation failed. */
  path: CallPath | undefined;
}

/** All the growth of the memory during one call. */
export interface Growth {
  stamp: number;
  tick: number;
  path: CallPath | undefined;
  bytes: number;
  /** The most live bytes that had been measured before it. */
  peakBefore: number;
}

/** Gives the line of the call that is running. It takes a stack, so it is asked only when needed. */
export type CurrentPath = () => CallPath | undefined;

export class History {
  /** Each site, and each site with its callers. */
  readonly lines: LineRecord[] = [];
  readonly growths: Growth[] = [];
  /** Each is the highest moment from its own stamp on, so the peak since any mark is among them. */
  peaks: Moment[] = [];
  exhaustion: Exhaustion | undefined;
  /** The most that each site has left waiting for finalizers. */
  readonly piles: Map<LineRecord, Holding & { stamp: number }> = new Map();
  timeline: (MemorySample & { stamp: number })[] = [];
  readonly #memory: WebAssembly.Memory;
  readonly #sites = new Map<CallPath, LineRecord>();
  readonly #stacks = new Map<CallPath, LineRecord>();
  readonly #peakBudget = new WalkBudget();
  readonly #lineBudget = new WalkBudget();
  #liveBlocks = 0;
  #measurements = 0;
  /** How many more bytes can be allocated before the peak may have risen by a step. */
  #headroom = LEAST_PEAK_STEP;
  /** The heap's lowest address, and the address that it has to pass for the next walk. */
  #bottom = 0;
  #nextTop = 0;

  constructor(memory: WebAssembly.Memory) {
    this.#memory = memory;
    this.#addToTimeline(undefined);
  }

  lineOf(path: CallPath): LineRecord {
    let line = this.#stacks.get(path);
    if (line) return line;
    let site = this.#sites.get(path.bare);
    if (!site) {
      site = new LineRecord(path.bare);
      this.#sites.set(path.bare, site);
      this.lines.push(site);
    }
    line = new LineRecord(path, site);
    this.#stacks.set(path, line);
    this.lines.push(line);
    return line;
  }

  /** Counts a call of a line. Returns true if the heap should be measured now. */
  called(line: LineRecord, route: number): boolean {
    const isSiteDue = line.site?.called(route);
    const isDue = line.called(route) || isSiteDue;
    this.#lineBudget.earn(2);
    return !!isDue && this.#lineBudget.spend(this.#liveBlocks + this.lines.length);
  }

  /** Counts a sampled call that left nothing alive. */
  ran(path: CallPath, route: number, weight: number): void {
    const line = this.lineOf(path);
    line.ran(route, weight);
    line.site?.ran(route, weight);
  }

  /**
   * Counts an allocation, and the bytes that are known to have been freed since the last. Returns
   * true if the heap should be measured now.
   */
  allocated(address: number, size: number, freedBytes: number): boolean {
    this.#peakBudget.earn(0.25);
    this.#headroom -= size - freedBytes;
    if (address + size > this.#nextTop) {
      // These walks get rarer as the heap gets larger, so they need no budget.
      this.#bottom ||= address;
      const extent = address + size - this.#bottom;
      this.#nextTop = address + size + Math.max(extent * PEAK_STEP, LEAST_PEAK_STEP);
      return true;
    }
    return this.#headroom < 0 && this.#peakBudget.spend(this.#liveBlocks + this.lines.length);
  }

  /** Takes in the live blocks after a walk. `running` is the stamp at which the running call began. */
  measured(live: Blocks, running: number, currentPath: CurrentPath): void {
    const liveBytes = this.#countByLine(live);
    const { peaks } = this;
    const last = peaks.at(-1);
    const isSinceMark = !!last && last.stamp >= clock.lastMark;
    if (!isSinceMark || liveBytes > last.liveBytes) {
      while (peaks.length && (peaks.at(-1) as Moment).liveBytes <= liveBytes) peaks.pop();
      peaks.push({
        stamp: clock.stamp,
        liveBytes,
        holdings: holdingsOf(live, running, currentPath),
      });
      if (peaks.length > MOST_PEAKS) peaks.splice(1, 1);
    }
    const peak = (peaks.at(-1) as Moment).liveBytes;
    this.#headroom = peak - liveBytes + Math.max(peak * PEAK_STEP, LEAST_PEAK_STEP);
    this.#liveBlocks = live.count;
    this.#addToTimeline(liveBytes);
  }

  grew(bytes: number, currentPath: CurrentPath): void {
    const last = this.growths.at(-1);
    if (last?.tick === clock.tick && last.stamp > clock.lastMark) last.bytes += bytes;
    else {
      const peakBefore = this.peaks[0]?.liveBytes ?? 0;
      const { tick } = clock;
      this.growths.push({ stamp: clock.nextStamp(), tick, path: currentPath(), bytes, peakBefore });
    }
    if (!this.#measurements) this.sampleMemory();
  }

  /** Adds a point to the timeline of a memory whose live bytes are not known. */
  sampleMemory(): void {
    this.#addToTimeline(undefined);
  }

  /** Measures what each site has left to finalizers, with all that those blocks own. */
  measurePiles(live: Blocks): void {
    const owners = findOwners(live, this.#memory, () => true);
    const sums = new Map<LineRecord, BlockSum>();
    for (let index = 0; index < live.count; index++) {
      let owner = index;
      while (owner !== NO_OWNER && !live.calls[owner]?.isFinalizable) owner = owners[owner];
      const site = live.calls[owner]?.line?.site;
      if (!site) continue;
      if (!sums.has(site)) sums.set(site, new BlockSum());
      sums.get(site)?.add(live, index);
    }
    for (const [site, sum] of sums) {
      const known = this.piles.get(site);
      if (!known || known.bytes < sum.bytes || known.stamp < clock.lastMark)
        this.piles.set(site, { ...sum.toHolding(site.path), stamp: clock.stamp });
    }
  }

  /** Keeps the first failure after each mark, unless a later one had much more alive. */
  wantsExhaustion(): boolean {
    const { exhaustion } = this;
    if (!exhaustion || exhaustion.stamp < clock.lastMark) return true;
    return (this.peaks[0]?.liveBytes ?? 0) > exhaustion.liveBytes * (1 + PEAK_STEP);
  }

  ranOut(live: Blocks, heapBytes: number, running: number, currentPath: CurrentPath): void {
    this.exhaustion = {
      stamp: clock.nextStamp(),
      liveBytes: this.#countByLine(live),
      holdings: holdingsOf(live, running, currentPath),
      memoryBytes: this.#memory.buffer.byteLength,
      heapBytes,
      path: currentPath(),
    };
  }

  /** Tells each line what it holds, and returns the total. */
  #countByLine({ calls, sizes, count }: Blocks): number {
    const measurement = ++this.#measurements;
    const held = new Map<LineRecord, { holders: number; bytes: number }>();
    const heldBy = (line: LineRecord): { holders: number; bytes: number } => {
      if (!held.has(line)) held.set(line, { holders: 0, bytes: 0 });
      return held.get(line) as { holders: number; bytes: number };
    };
    let liveBytes = 0;
    let lastLine: LineRecord | undefined;
    let tally = { holders: 0, bytes: 0 };
    for (let index = 0; index < count; index++) {
      const call = calls[index];
      if (!call?.isForHeap) liveBytes += sizes[index];
      if (!call?.line) continue;
      if (call.line !== lastLine) tally = heldBy(call.line);
      lastLine = call.line;
      tally.bytes += sizes[index];
      if (call.isFirstIn(measurement)) tally.holders++;
    }
    for (const [{ site }, { holders, bytes }] of [...held]) {
      const whole = heldBy(site as LineRecord);
      whole.holders += holders;
      whole.bytes += bytes;
    }
    for (const line of this.lines) {
      const { holders = 0, bytes = 0 } = held.get(line) ?? {};
      line.holds(holders, bytes);
    }
    return liveBytes;
  }

  #addToTimeline(liveBytes: number | undefined): void {
    const memoryBytes = this.#memory.buffer.byteLength;
    const sample = { stamp: clock.stamp, time: now(), memoryBytes };
    this.timeline.push(liveBytes === undefined ? sample : { ...sample, liveBytes });
    if (this.timeline.length > 2 * MOST_SAMPLES) this.timeline = thinTimeline(this.timeline);
  }
}
