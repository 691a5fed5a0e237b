// Sorts one instance's live blocks into those that leak and those that are kept for a reason.

import type { Finding, KeptLine, KeptReason } from "../../report/memory-report.js";
import { formatBytes, formatCount, plural } from "../../report/text.js";
import type { RecordedCall } from "../call.js";
import { clock } from "../clock.js";
import { BlockSum, placeOf } from "../holdings.js";
import { type LineRecord, MANY_CALLS } from "../line.js";
import { findOwners, NO_OWNER, rootOf } from "../owners.js";
import type { Recorder } from "../recorder.js";
import { type CallPath, OTHER_THREADS, type StackFrame } from "../stacks.js";
import {
  bytesByRun,
  isLeak,
  judgeLine,
  type LineEvidence,
  type LineVerdict,
  type Surroundings,
  type Survivor,
} from "./lines.js";

/** Memory that is neither blamed nor explained keeps a report from saying "No leaks" from here on. */
const UNDECIDED_BYTES = 16 << 20;
const REPEATED_UNDECIDED_BYTES = 1 << 20;

export interface BlockOptions {
  since: number;
  /** How often a place in a script has run, if the engine has been counting. */
  runsOf?: (frame: StackFrame, estimate: number) => number | undefined;
  /** Leaves a block, by its index in the table, out of the leaks. */
  isExcused?: (index: number) => boolean;
}

export interface BlockJudgement {
  /** The indexes of the leaked blocks in the table. */
  leaked: Set<number>;
  findings: Finding[];
  kept: KeptLine[];
}

/** A line's blocks since the mark, and what was decided about them. */
interface JudgedLine {
  evidence: LineEvidence;
  indexes: number[];
  verdict: LineVerdict;
}

export function judgeBlocks(
  recorder: Recorder,
  guest: string,
  options: BlockOptions,
): BlockJudgement {
  const { live } = recorder.table;
  const { judged, unlocated } = judgeLines(recorder, options);
  const sumOf = (indexes: number[]): BlockSum => {
    const sum = new BlockSum();
    for (const index of indexes) sum.add(live, index);
    return sum;
  };

  const kept: KeptLine[] = [];
  const findings: Finding[] = [];
  const keep = (path: CallPath | undefined, indexes: number[], reason: KeptReason): KeptLine => {
    kept.push({ ...sumOf(indexes).toHolding(path), reason });
    return kept[kept.length - 1];
  };
  const leaks: JudgedLine[] = [];
  for (const each of judged) {
    const { evidence, indexes, verdict } = each;
    if (isLeak(verdict)) {
      leaks.push({ ...each, indexes: indexes.filter((index) => !options.isExcused?.(index)) });
      continue;
    }
    const line = keep(evidence.line.path, indexes, verdict);
    if (verdict === "few-runs") findings.push(...undecided(guest, line, evidence));
  }
  if (unlocated.length) {
    const line = keep(undefined, unlocated, "unknown-line");
    // Blocks that the module had before it was hooked have no stamp, and explain themselves.
    const bytes = sumOf(unlocated.filter((index) => live.stamps[index])).bytes;
    if (bytes >= REPEATED_UNDECIDED_BYTES && !leaks.length) {
      const message = `${formatBytes(bytes)} of live blocks in ${guest} have no recorded line, so they could not be judged.${recorder.interval > 1 ? " Watch without sampleSites to see their lines." : ""}`;
      findings.push({ kind: "undecided", isFault: false, guest, bytes: line.bytes, message });
    }
  }

  const leaked = new Set(leaks.flatMap(({ indexes }) => indexes));
  const owners = leaked.size
    ? findOwners(live, recorder.memory, (index) => leaked.has(index))
    : undefined;
  const leakOf = new Map(
    leaks.flatMap((leak) => leak.indexes.map((index) => [index, leak] as const)),
  );
  // Each block counts for the line that made its owner, since freeing that would free it too.
  const blamed = new Map<JudgedLine, number[]>(leaks.map((leak) => [leak, []]));
  for (const index of leaked)
    blamed.get(leakOf.get(rootOf(owners as Int32Array, index)) as JudgedLine)?.push(index);
  for (const [leak, indexes] of blamed) {
    const isMostlyOwned = sumOf(leak.indexes).bytes > 5 * sumOf(indexes).bytes;
    if (indexes.length && !isMostlyOwned)
      findings.push(describeLeak(recorder, guest, leak, sumOf(indexes)));
  }
  return { leaked, findings, kept: kept.sort((a, b) => b.bytes - a.bytes) };
}

/** Judges each site with its callers. Callers that left too little by themselves are judged together. */
function judgeLines(
  { table, history }: Recorder,
  { since, runsOf }: BlockOptions,
): { judged: JudgedLine[]; unlocated: number[] } {
  const { calls, stamps, sizes, count } = table.live;
  const indexesByLine = new Map<LineRecord | undefined, number[]>();
  for (let index = 0; index < count; index++) {
    if (calls[index]?.isForHeap) continue;
    const line = calls[index]?.line;
    if (!indexesByLine.get(line)?.push(index)) indexesByLine.set(line, [index]);
  }
  const isNew = (index: number): boolean => stamps[index] > since;
  const countRuns = (line: LineRecord): number => {
    const counted = runsOf?.(line.path.frame, (line.site ?? line).estimateRuns());
    if (!counted) return line.estimateRuns();
    return line.site ? (counted * line.activity) / line.site.activity : counted;
  };
  const evidenceOf = (line: LineRecord, indexes: number[]): LineEvidence => {
    const survivors = new Map<RecordedCall, Survivor>();
    for (const index of indexes.filter(isNew)) {
      const call = calls[index] as RecordedCall;
      const ordinal = line.site ? call.ordinal : call.siteOrdinal;
      const survivor = survivors.get(call) ?? { ordinal, tick: call.tick, bytes: 0 };
      survivor.bytes += sizes[index];
      survivors.set(call, survivor);
    }
    return {
      line,
      survivors: [...survivors.values()].sort((a, b) => a.ordinal - b.ordinal),
      holders: new Set(indexes.map((index) => calls[index])).size,
      bytes: indexes.reduce((sum, index) => sum + sizes[index], 0),
      samples: line.samples.filter(({ stamp }) => stamp > since),
      runs: countRuns(line),
    };
  };

  const evidence = [...indexesByLine].flatMap(([line, indexes]) =>
    line && indexes.some(isNew) ? [evidenceOf(line, indexes)] : [],
  );
  const holders = new Map<LineRecord | undefined, number>();
  for (const { line, holders: own } of evidence)
    holders.set(line.site, own + (holders.get(line.site) ?? 0));
  const tidySites = new Map<LineRecord, number>();
  for (const line of history.lines) {
    const isTidy =
      !line.site && line.activity >= Math.max(MANY_CALLS, 1.5 * (holders.get(line) ?? 0));
    const runs = isTidy ? countRuns(line) : 0;
    if (runs >= MANY_CALLS) tidySites.set(line, runs);
  }
  const surroundings: Surroundings = { now: clock.tick, tidySites };

  const judged: JudgedLine[] = [];
  const smallBySite = new Map<LineRecord, JudgedLine[]>();
  for (const each of evidence) {
    const indexes = (indexesByLine.get(each.line) as number[]).filter(isNew);
    const own = { evidence: each, indexes, verdict: judgeLine(each, surroundings) };
    const site = each.line.site as LineRecord;
    if (isLeak(own.verdict) || each.survivors.length >= MANY_CALLS) judged.push(own);
    else if (!smallBySite.get(site)?.push(own)) smallBySite.set(site, [own]);
  }
  for (const [site, parts] of smallBySite) {
    const all = parts.flatMap(({ evidence }) => indexesByLine.get(evidence.line) as number[]);
    const together = evidenceOf(site, all);
    const verdict = parts.length > 1 ? judgeLine(together, surroundings) : undefined;
    if (verdict) judged.push({ evidence: together, indexes: all.filter(isNew), verdict });
    else judged.push(...parts);
  }
  return { judged, unlocated: (indexesByLine.get(undefined) ?? []).filter(isNew) };
}

function undecided(guest: string, line: KeptLine, evidence: LineEvidence): Finding[] {
  const runs = bytesByRun(evidence).length;
  if (line.bytes < (runs > 1 ? REPEATED_UNDECIDED_BYTES : UNDECIDED_BYTES)) return [];
  const { site, stack, bytes } = line;
  const message = `${site} holds ${formatBytes(bytes)} from ${plural(runs, "run")}, which is too few to tell a leak from memory that is meant to stay. Run it more often.`;
  return [
    { kind: "undecided", isFault: false, guest, site, ...(stack && { stack }), bytes, message },
  ];
}

function describeLeak(recorder: Recorder, guest: string, leak: JudgedLine, sum: BlockSum): Finding {
  const { evidence, verdict, indexes } = leak;
  const { line, survivors, samples } = evidence;
  const { site } = line.path;
  const common = {
    kind: "leak",
    isFault: true,
    guest,
    ...placeOf(line.path),
    bytes: sum.bytes,
  } as const;
  if (line.path === OTHER_THREADS) {
    const message = `The threads that ${guest} starts for itself have left ${formatBytes(sum.bytes)}, more and more as the program went on. No line of JavaScript is on their stack.`;
    return { ...common, message };
  }
  const calls = indexes.map((index) => recorder.table.live.calls[index] as RecordedCall);
  const [type, objects] = sum.commonestClass ?? [];
  // With a mark, only the runs since then count.
  const callsBefore = Math.min((samples[0]?.calls ?? 1) - 1, survivors[0].ordinal);
  const runs = Math.max(1, Math.round(evidence.runs * (1 - callsBefore / line.calls)));
  const leaving = bytesByRun(evidence).length;
  const rate = sum.bytes < runs ? "less than 1 B" : formatBytes(Math.round(sum.bytes / runs));

  const sentences = [
    recorder.interval > 1
      ? `${site} left ${formatBytes(sum.bytes)} in the runs that were sampled.`
      : `${site} ran ${formatCount(runs)} times, and left ${rate} a run.`,
  ];
  if (verdict === "burst")
    sentences.push(
      `All of it comes from ${plural(leaving, "run")} in one stretch of the program's work.`,
    );
  if (verdict === "growing-block") {
    const owner = ownerOf(recorder, indexes);
    sentences.push(
      `It keeps making one allocation larger, now ${formatBytes(sum.bytes)}${owner ? `, which belongs to ${owner}` : ""}.`,
    );
  }
  const finalizable = calls.filter(({ isFinalizable }) => isFinalizable);
  const frame = commonest(calls.map(({ packageFrame }) => packageFrame));
  const inPackage = frame && !(type && frame.file === recorder.glue) ? frame : undefined;
  const things = type ? `${formatCount(objects as number)} ${type} objects` : "blocks";
  if (finalizable.length) {
    sentences.push(
      `Its ${things} wait for a FinalizationRegistry, which never runs during a synchronous loop. Free them yourself.`,
    );
  }
  const { walker, live } = recorder.table;
  if (walker.isPinned) {
    const pinned = indexes.filter((index) => walker.isPinned?.(live.addresses[index])).length;
    sentences.push(
      pinned
        ? `It left ${plural(pinned, "pinned object")}${type ? ` (${type})` : ""}, which the collector keeps until __unpin is called.`
        : `Its ${things} are still reachable after a collection, from a global of the module or from a pinned object.`,
    );
  } else if (verdict !== "growing-block" && inPackage) {
    sentences.push(
      `The JavaScript of ${inPackage.package} makes the ${things}, at ${inPackage.site}. If it gives you no way to free them, the leak is the package's.`,
    );
  } else if (verdict !== "growing-block" && !finalizable.length) {
    sentences.push(`Your own code makes the ${things}, and nothing frees them.`);
  }
  return {
    ...common,
    ...(type && { type }),
    ...(inPackage && { package: inPackage.package }),
    message: sentences.join(" "),
  };
}

/** Names the object that holds the largest of some blocks, if one does. */
function ownerOf({ table: { live }, memory }: Recorder, indexes: number[]): string | undefined {
  const largest = indexes.reduce((a, b) => (live.sizes[a] >= live.sizes[b] ? a : b));
  const owner = findOwners(live, memory, () => true)[largest];
  const call = owner === NO_OWNER ? undefined : live.calls[owner];
  const label = call?.objects?.get(live.stamps[owner]);
  return call?.line && label && `the ${label.name} from ${call.line.path.site}`;
}

function commonest<Item>(items: Item[]): Item | undefined {
  const counts = new Map<Item, number>();
  for (const item of items) counts.set(item, 1 + (counts.get(item) ?? 0));
  return [...counts].sort(([, a], [, b]) => b - a)[0]?.[0];
}
