// Puts together what the watchers of several threads or processes have seen.

import type { Finding, LibraryAccount, MemoryReport } from "./memory-report.js";
import type { Snapshot, SnapshotBlock, Stats } from "./model.js";

/** The findings that leave some memory unexplained, although they are not faults. */
const DOUBTS: Finding["kind"][] = [
  "out-of-memory",
  "crash",
  "instances",
  "finalizer",
  "array-buffers",
  "undecided",
];

/** Sorts a report's findings, and gives it the verdict that they and its libraries amount to. */
export function withVerdict(report: Omit<MemoryReport, "verdict">): MemoryReport {
  const findings = [...report.findings].sort(
    (a, b) => +b.isFault - +a.isFault || b.bytes - a.bytes,
  );
  const hasDoubt =
    findings.some(({ kind }) => DOUBTS.includes(kind)) ||
    report.libraries.some(({ notWatched }) => notWatched);
  const verdict = findings[0]?.isFault ? "faulty" : hasDoubt ? "unexplained" : "clean";
  return { ...report, verdict, findings };
}

/** A label that is there already names a thread inside this one. Node numbers its workers itself. */
function nestedLabel(outer: string, inner: string | undefined): string {
  if (inner === undefined) return outer;
  return outer.startsWith("process") ? `${outer}, ${inner}` : inner;
}

/** A copy of a report whose findings, libraries and groups say which thread they are from. */
export function labelReport(report: MemoryReport, thread: string): MemoryReport {
  const label = <Item extends { thread?: string }>(item: Item): Item => ({
    ...item,
    thread: nestedLabel(thread, item.thread),
  });
  const { findings, libraries, groups } = report;
  return {
    ...report,
    findings: findings.map(label),
    libraries: libraries.map(label),
    groups: groups.map(label),
  };
}

/** A copy of a snapshot whose blocks say which thread they are from. */
export function labelSnapshot(snapshot: Snapshot, thread: string): Snapshot {
  return {
    ...snapshot,
    blocks: snapshot.blocks.map((block) => ({
      ...block,
      thread: nestedLabel(thread, block.thread),
    })),
  };
}

/** The report of a thread or a process that could not make one. It is listed as a library. */
export function unwatchedReport(name: string, notWatched: string): MemoryReport {
  const nothing = { instances: 0, startBytes: 0, endBytes: 0, liveBytes: 0, peakLiveBytes: 0 };
  const library: LibraryAccount = {
    guest: name,
    allocator: "unknown",
    ...nothing,
    peak: [],
    kept: [],
    timeline: [],
    notWatched,
  };
  return withVerdict({
    blocks: 0,
    bytes: 0,
    groups: [],
    cycles: [],
    findings: [],
    libraries: [library],
  });
}

function notesOf(parts: readonly { notes?: string[] }[]): { notes?: string[] } {
  const notes = [...new Set(parts.flatMap(({ notes = [] }) => notes))];
  return notes.length ? { notes } : {};
}

export function mergeReports(reports: readonly MemoryReport[]): MemoryReport {
  return withVerdict({
    blocks: reports.reduce((sum, { blocks }) => sum + blocks, 0),
    bytes: reports.reduce((sum, { bytes }) => sum + bytes, 0),
    groups: reports.flatMap(({ groups }) => groups).sort((a, b) => b.totalBytes - a.totalBytes),
    cycles: reports.flatMap(({ cycles }) => cycles),
    findings: reports.flatMap(({ findings }) => findings),
    libraries: reports.flatMap(({ libraries }) => libraries),
    ...notesOf(reports),
  });
}

/**
 * One snapshot with the blocks of one or more watchers' snapshots. It has the identity of the
 * first, so put the same thread first each time, or two merged snapshots compare by totals alone.
 */
export function mergeSnapshots(snapshots: readonly Snapshot[]): Snapshot {
  const [first, ...others] = snapshots;
  if (!others.length) return first;
  const stats = { ...first.stats };
  for (const other of others)
    for (const key of Object.keys(stats) as (keyof Stats)[]) stats[key] += other.stats[key];

  // `owns` holds indexes, which change when the blocks are sorted together.
  const copies = snapshots.map(({ blocks }) => blocks.map((block) => ({ ...block })));
  const blocks = copies.flat().sort((a, b) => a.address - b.address);
  const indexes = new Map<SnapshotBlock, number>(blocks.map((block, index) => [block, index]));
  for (const part of copies) {
    for (const block of part)
      if (block.owns) block.owns = block.owns.map((child) => indexes.get(part[child]) as number);
  }
  const loaders = snapshots.flatMap(({ loaders = {} }) => Object.entries(loaders));
  return { ...first, stats, blocks, pages: [], ...notesOf(snapshots), ...loadersFieldOf(loaders) };
}

/** A snapshot's `loaders`, if there are any. Two libraries in one bundle may have the same name. */
export function loadersFieldOf(
  pairs: [name: string, places: string[]][],
): Pick<Snapshot, "loaders"> {
  const byName = new Map<string, string[]>();
  for (const [name, places] of pairs)
    byName.set(name, [...new Set([...(byName.get(name) ?? []), ...places])]);
  return byName.size ? { loaders: Object.fromEntries(byName) } : {};
}
