// The findings about one instance that its live blocks cannot show: memory that ran out, a peak that
// is over, piles that a finalizer has freed, growth without live blocks, and a sinking stack.

import type { Finding, Holding } from "../../report/memory-report.js";
import { formatBytes, plural } from "../../report/text.js";
import { clock } from "../clock.js";
import type { Growth, Moment } from "../history.js";
import { placeOf, UNTYPED } from "../holdings.js";
import type { Recorder } from "../recorder.js";
import type { StackStep } from "../stack-meter.js";
import type { CallPath } from "../stacks.js";
import type { BlockOptions } from "./blocks.js";

const MEBIBYTE = 1 << 20;
/** A line has filled the memory, or set the peak, if it held this share of the live bytes. */
const LARGE_SHARE = 1 / 4;
/** Growth is a trend once this many calls have each grown the memory. */
const GROWTH_CALLS = 6;
/** A line sinks the stack once this many of its steps down have not been undone. */
const SINKING_STEPS = 4;
const STACK_ALIGNMENT = 16;
const LEAST_FINALIZED = 8;
const LEAST_PILE_BYTES = 64 << 10;

function describeHolding({ type, blocks, bytes }: Holding): string {
  return `${formatBytes(bytes)} in ${plural(blocks, "block")}${type === UNTYPED ? "" : ` (${type})`}`;
}

function fieldsOf({
  site,
  stack,
  type,
  bytes,
}: Holding): Pick<Finding, "site" | "stack" | "type" | "bytes"> {
  return {
    ...(site && { site }),
    ...(stack && { stack }),
    ...(type !== UNTYPED && { type }),
    bytes,
  };
}

function largeHoldings({ holdings, liveBytes }: Moment): Holding[] {
  return holdings.filter(({ site, bytes }) => site && bytes >= liveBytes * LARGE_SHARE);
}

export function findExhaustion(
  { history, failure }: Recorder,
  guest: string,
  since: number,
): Finding[] {
  const { exhaustion } = history;
  if (!exhaustion || exhaustion.stamp <= since) return [];
  const { liveBytes, memoryBytes, heapBytes, path, holdings } = exhaustion;
  const where = path ? ` during ${path.site}` : "";
  const opening = `An allocation in ${guest} failed${where}, with a memory of ${formatBytes(memoryBytes)}`;
  // A request that is absurdly large fails in a memory that is mostly empty, and no line filled that.
  const isFull = liveBytes >= heapBytes / 2 && liveBytes >= memoryBytes / 4;
  const fillers = isFull ? largeHoldings(exhaustion).filter(({ blocks }) => blocks > 1) : [];
  const common = { kind: "out-of-memory", guest } as const;
  if (fillers.length) {
    return fillers.map((holding) => ({
      ...common,
      isFault: true,
      ...fieldsOf(holding),
      message: `${opening}. ${holding.site} had filled it: it held ${describeHolding(holding)}, of ${formatBytes(liveBytes)} that were alive.`,
    }));
  }
  const largest = holdings
    .filter(({ site }) => site)
    .slice(0, 3)
    .map((holding) => `${holding.site} held ${describeHolding(holding)}`);
  const alive = failure
    ? "."
    : `, of which ${formatBytes(liveBytes)} were alive. No line had filled it.`;
  const message = `${opening}${alive}${largest.length ? ` ${largest.join("; ")}.` : ""}`;
  return [{ ...common, isFault: false, ...placeOf(path), bytes: memoryBytes, message }];
}

export function findFreedPeak(
  peak: Moment,
  liveBytes: number,
  kept: Holding[],
  guest: string,
): Finding[] {
  if (peak.liveBytes < 2 * (liveBytes + MEBIBYTE)) return [];
  const isFreed = ({ site, bytes }: Holding): boolean =>
    !kept.some((line) => line.site === site && line.bytes > bytes / 2);
  const large = largeHoldings(peak).filter(isFreed);
  return (large.length ? large : peak.holdings.filter(isFreed).slice(0, 1)).map((holding) => ({
    kind: "peak",
    isFault: false,
    guest,
    ...fieldsOf(holding),
    message: `Live memory in ${guest} peaked at ${formatBytes(peak.liveBytes)}, when ${holding.site ?? "lines that were not recorded"} held ${describeHolding(holding)}. Only ${formatBytes(liveBytes)} is alive now, but a wasm memory never shrinks.`,
  }));
}

export function findFinalizedPiles({ history }: Recorder, guest: string, since: number): Finding[] {
  return [...history.piles].flatMap(([line, pile]): Finding[] => {
    if (line.finalized < LEAST_FINALIZED || pile.bytes < LEAST_PILE_BYTES || pile.stamp <= since)
      return [];
    const things = pile.type === UNTYPED ? "blocks" : `${pile.type} objects`;
    const message = `${pile.site} left its ${things} to a FinalizationRegistry, and they piled up to ${formatBytes(pile.bytes)} with all that they own. A finalizer never runs during a synchronous loop, which would run out of memory. Free them yourself.`;
    return [{ kind: "finalizer", isFault: false, guest, ...fieldsOf(pile), message }];
  });
}

/** Memory that was still growing at the end, although the live bytes were not or cannot be seen. */
export function findMemoryGrowth(
  { history, failure, table }: Recorder,
  guest: string,
  since: number,
): Finding[] {
  const growths = history.growths.filter(({ stamp }) => stamp > since);
  if (growths.length < GROWTH_CALLS) return [];
  const bytesOf = (some: Growth[]): number => some.reduce((sum, { bytes }) => sum + bytes, 0);
  const [first, last] = [growths[0], growths[growths.length - 1]];
  const late = growths.slice(growths.length >> 1);
  const hasStopped = clock.tick - last.tick > 1.5 * (last.tick - first.tick);
  if (hasStopped || bytesOf(late) < MEBIBYTE / 2) return [];
  const peak = history.peaks[0]?.liveBytes ?? 0;
  const isExplained =
    peak - late[0].peakBefore >= bytesOf(late) / 4 ||
    bytesOf(history.growths) <= 2 * (peak + (table.walker.overheadBytes ?? 0));
  if (!failure && isExplained) return [];

  const cause = failure
    ? "Its blocks cannot be listed, so either the line leaks or the allocator is at fault."
    : `Live blocks never took more than ${formatBytes(peak)}, so the allocator may be at fault: it does not seem to reuse what is freed.`;
  const byPath = groupByPath(growths).sort(([, a], [, b]) => bytesOf(b) - bytesOf(a));
  return byPath
    .filter(([, own], rank) => !rank || (own.length > 1 && bytesOf(own) >= bytesOf(growths) / 10))
    .map(([path, own]) => ({
      kind: "growth",
      isFault: true,
      guest,
      ...placeOf(path),
      bytes: bytesOf(own),
      message: `${path?.site ?? "A line that was not recorded"} grew the memory of ${guest} by ${formatBytes(bytesOf(own))} in ${plural(own.length, "call")}, and it was still growing. ${cause}`,
    }));
}

export function findSinkingStack(
  { stack, failure }: Recorder,
  guest: string,
  { since, runsOf }: BlockOptions,
): Finding[] {
  if (!stack) return [];
  const steps = stack.steps.filter(({ stamp, path }) => stamp > since && path);
  return groupByPath(steps).flatMap(([path, own]): Finding[] => {
    const bytes = own.reduce((sum, step) => sum + step.bytes, 0);
    const runs = runsAmong(own, path && runsOf?.(path.frame, runsAmong(own, undefined)));
    if (runs < SINKING_STEPS) return [];
    const each = typicalStep(bytes / runs);
    const callsLeft = Math.floor(((stack.level >>> 0) - stack.end) / each);
    const byException = own.filter(({ hasThrown }) => hasThrown).length > own.length / 2;
    const [when, advice] = byException
      ? [
          "each time that it throws",
          "An exception skips the code that gives the stack back, so avoid the error, or load the library anew after it.",
        ]
      : ["a call", "Something takes room with stackAlloc and does not call stackRestore."];
    // A stack that has run over the allocator's variables shows as a heap that does not add up.
    const outlook =
      callsLeft <= 0 || (own[0].from >= 0 && stack.level < 0)
        ? "It has overflowed."
        : `It has sunk by ${formatBytes(bytes)}, and overflows after ${stack.isEndKnown ? "about" : "at most"} ${plural(callsLeft, "more call")}.${failure && !stack.isEndKnown ? " It may have done so already." : ""}`;
    const message = `${path?.site} lowers the wasm stack of ${guest} by ${plural(each, "byte")} ${when}, and nothing restores it. ${outlook} ${advice}`;
    return [{ kind: "stack", isFault: true, guest, ...placeOf(path), bytes, message }];
  });
}

/** One run of a line may take several steps, one right after another, as for each of its arguments. */
function runsAmong(steps: StackStep[], counted: number | undefined): number {
  if (counted !== undefined) return Math.min(counted, steps.length);
  const bursts = steps.filter(({ tick }, index) => tick !== steps[index - 1]?.tick + 1).length;
  return bursts > 1 ? bursts : steps.length;
}

/** The first few steps have no line, so an average is a little off the multiple of 16 that it is. */
function typicalStep(average: number): number {
  const aligned = Math.round(average / STACK_ALIGNMENT) * STACK_ALIGNMENT;
  return Math.abs(aligned - average) < average / 10 ? aligned : Math.ceil(average);
}

/** Groups events by their site. A group's path has the callers too, if all its events share them. */
export function groupByPath<Event extends { path: CallPath | undefined }>(
  events: Event[],
): [CallPath | undefined, Event[]][] {
  const bySite = new Map<CallPath | undefined, Event[]>();
  for (const event of events) {
    const site = event.path?.bare;
    if (!bySite.get(site)?.push(event)) bySite.set(site, [event]);
  }
  return [...bySite].map(([site, own]) => [
    own.every(({ path }) => path === own[0].path) ? own[0].path : site,
    own,
  ]);
}
