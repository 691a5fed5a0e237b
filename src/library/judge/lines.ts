// Decides whether a line leaks. Start-up buffers, a cache and a leak all leave blocks alive, and
// differ in when those blocks were made:
//
//   start-up    ▂▆████████████████   It stopped early, and the program went on working.
//   cache       ▂▄▆███████████████   It still makes blocks, but frees as many old ones.
//   leak        ▁▁▂▂▃▃▄▄▅▅▆▆▇▇████   It was still growing at the end.
//   burst       ▁▁▁▁▁▁▃▆██████████   It grew for a while, in the middle of the program's work.

import type { KeptReason } from "../../report/memory-report.js";
import { type LineRecord, type LineSample, MANY_CALLS } from "../line.js";

/** It takes this many runs that each left something to tell a leak from chance… */
const MANY_RUNS = 8;
/** …or this many, if each left a huge block. */
const FEW_RUNS = 3;
const HUGE_BYTES = 1 << 20;
/** Growth that has stopped is blamed only from this size on, since libraries also set up lazily. */
const BURST_RUNS = 16;
const BURST_BYTES = 256 << 10;
/** A block grows for ever if it has grown by a fifth this many times, and has reached this size. */
const GROWTH_STEPS = 5;
const GROWTH_STEP = 1.2;
const GROWING_BYTES = 16 << 10;
/** A later loop with this many runs is the program's real work, however long the start-up was. */
const LONG_LOOP_RUNS = 200;

/** A call whose blocks are still alive. */
export interface Survivor {
  ordinal: number;
  tick: number;
  bytes: number;
}

/** All that is known about one line. */
export interface LineEvidence {
  line: LineRecord;
  /** The calls since the mark that have live blocks, oldest first. */
  survivors: Survivor[];
  /** How many of its calls have live blocks now, older ones included, and the bytes of those. */
  holders: number;
  bytes: number;
  /** Its samples since the mark. */
  samples: LineSample[];
  /** How often it ran, since it first did. */
  runs: number;
}

/** What the rest of the program did. */
export interface Surroundings {
  /** The clock's tick now. */
  now: number;
  /** The sites that ran repeatedly and kept little, each with how often it ran. */
  tidySites: Map<LineRecord, number>;
}

export type LineVerdict = "leak" | "burst" | "growing-block" | KeptReason;

export function isLeak(verdict: LineVerdict): verdict is "leak" | "burst" | "growing-block" {
  return verdict === "leak" || verdict === "burst" || verdict === "growing-block";
}

/** The bytes left by each run that left any. Several calls may belong to one run. */
export function bytesByRun({ line, survivors, runs }: LineEvidence): number[] {
  const runsPerCall = Math.min(1, runs / line.calls);
  const byRun = new Map<number, number>();
  for (const { ordinal, bytes } of survivors) {
    const run = Math.floor(ordinal * runsPerCall);
    byRun.set(run, bytes + (byRun.get(run) ?? 0));
  }
  return [...byRun.values()];
}

export function judgeLine(evidence: LineEvidence, surroundings: Surroundings): LineVerdict {
  const { line, survivors } = evidence;
  const left = bytesByRun(evidence);
  const period = periodOf(survivors);
  const hasStopped = stoppedGrowing(period, left.length, surroundings);
  const isPile =
    left.length >= MANY_RUNS || left.filter((bytes) => bytes >= HUGE_BYTES).length >= FEW_RUNS;
  if (line.finalized >= MANY_RUNS && !isSpread(evidence)) return "finalizer";
  if (isPile && isBounded(evidence)) return "bounded";
  if (isPile && !hasStopped) return "leak";
  if (isPile && isAmidWork(period, surroundings)) {
    const bytes = left.reduce((sum, each) => sum + each, 0);
    return left.length >= BURST_RUNS || bytes >= BURST_BYTES ? "burst" : "few-runs";
  }
  if (!isPile && keepsGrowing(evidence, surroundings)) return "growing-block";
  // These are the blocks of the line's last few calls, which are still in use.
  const areAllLatest = survivors[0].ordinal + survivors.length >= line.calls;
  if (!isPile && areAllLatest && line.calls > MANY_CALLS * survivors.length) return "bounded";
  return hasStopped ? "start-up" : "few-runs";
}

/** The ticks between which most of the survivors were made. Stragglers at both ends are left out. */
interface Period {
  start: number;
  end: number;
  /** The tick of the very last. */
  last: number;
}

function periodOf(survivors: Survivor[]): Period {
  const stragglers = Math.floor(survivors.length / 10);
  const tickAt = (index: number): number => (survivors.at(index) as Survivor).tick;
  return { start: tickAt(stragglers), end: tickAt(-1 - stragglers), last: tickAt(-1) };
}

/** Whether the program has since done enough work to show that the growth is over. */
function stoppedGrowing(period: Period, runs: number, { now, tidySites }: Surroundings): boolean {
  const length = period.end - period.start + 1;
  if (now - period.end >= 4 * length && now - period.last >= MANY_RUNS) return true;
  for (const [site, siteRuns] of tidySites) {
    const hasGoneOn =
      site.firstTick <= period.last
        ? site.lastTick - period.end >= Math.max(1.25 * length, MANY_RUNS)
        : siteRuns >= Math.min(Math.max(runs, MANY_RUNS), LONG_LOOP_RUNS);
    if (hasGoneOn) return true;
  }
  return false;
}

/** Whether one of the program's loops was running well before the growth, and still after it. */
function isAmidWork({ start, end, last }: Period, { tidySites }: Surroundings): boolean {
  return [...tidySites.keys()].some(
    (site) => start - site.repeatedTick >= (end - start) / 2 && site.lastTick > last,
  );
}

/** The number that the line's calls had reached at a share of the time since the mark. */
function callsAt({ line, samples, survivors }: LineEvidence, share: number): number {
  const first = Math.min((samples[0]?.calls ?? line.calls) - 1, survivors[0].ordinal);
  return first + share * (line.calls - first);
}

/** Whether each of the first three quarters of the line's calls has left its share of survivors. */
function isSpread(evidence: LineEvidence): boolean {
  const { survivors } = evidence;
  return [0, 0.25, 0.5].every((share) => {
    const [from, to] = [callsAt(evidence, share), callsAt(evidence, share + 0.25)];
    const inQuarter = survivors.filter(({ ordinal }) => ordinal >= from && ordinal < to);
    return inQuarter.length >= survivors.length / 10;
  });
}

/** Whether one of the line's last calls is among the survivors, as it is in any cache. */
function isRecent(evidence: LineEvidence): boolean {
  return (evidence.survivors.at(-1) as Survivor).ordinal + 1 >= callsAt(evidence, 0.9);
}

/** Whether the line's newer blocks have only taken the places of older ones. */
function isBounded(evidence: LineEvidence): boolean {
  const { survivors, holders, samples } = evidence;
  if (!isRecent(evidence)) return false;
  const mostHolders = (some: LineSample[]): number =>
    Math.max(0, ...some.map((sample) => sample.holders));
  const isEven = isSpread(evidence);
  return [0.5, 0.85].some((share) => {
    const earlier = samples.filter(({ calls }) => calls <= callsAt(evidence, share));
    const callsThen = earlier.at(-1)?.calls ?? Number.POSITIVE_INFINITY;
    const newer = survivors.filter(({ ordinal }) => ordinal >= callsThen).length;
    if (newer < Math.min(4, survivors.length)) return false;
    const heldThen = mostHolders(earlier);
    const tolerance = share === 0.5 && newer >= MANY_RUNS ? Math.max(1, newer / 20) : 0;
    // A leak can hide behind blocks that are in use, but then its survivors are of all ages.
    if (isEven) return mostHolders(samples) <= heldThen + tolerance && holders >= 0.9 * heldThen;
    // A collector frees in waves, and the waves need not be of one height.
    const hasOldOnesFreed = share === 0.5 && newer >= 0.9 * holders && heldThen >= holders / 2;
    return holders <= heldThen + tolerance || hasOldOnesFreed;
  });
}

/** Whether the line holds a block or two that it replaces again and again with larger ones. */
function keepsGrowing({ line, samples, bytes, runs }: LineEvidence, around: Surroundings): boolean {
  const steps: LineSample[] = [];
  for (const sample of samples)
    if (sample.bytes >= (steps.at(-1)?.bytes ?? 1) * GROWTH_STEP) steps.push(sample);
  if (steps.length <= GROWTH_STEPS || bytes < GROWING_BYTES || runs < GROWTH_STEPS) return false;
  const [first, last] = [steps[0], steps[steps.length - 1]];
  // While a block moves, the old and the new one are both alive.
  if (bytes < last.bytes / 2) return false;
  // A block that doubles is quiet for as long again as it has grown so far.
  const isOverdue = around.now - last.tick > 1.5 * (last.tick - first.tick);
  const hasLaterLoop = [...around.tidySites].some(
    ([site, siteRuns]) =>
      site.firstTick > line.lastTick && siteRuns >= Math.min(runs, LONG_LOOP_RUNS),
  );
  // A scratch buffer reaches its largest size early, and a buffer that fills keeps on growing.
  const lateSteps = steps.filter(({ tick }) => tick - first.tick >= (around.now - first.tick) / 10);
  return !isOverdue && !hasLaterLoop && lateSteps.length >= FEW_RUNS;
}
