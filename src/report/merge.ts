// Puts together what the watchers of several threads or processes have seen.

import type { Finding, LibraryAccount, MemoryReport } from "./memory-report.js";
import type { Snapshot, SnapshotBlock, Stats } from "./model.js";

/** The findings that leave some memory unexplained, although they are not faults. */
const DOUBTS: Finding["kind"][] = ["out-of-memory", "crash", "array-buffers", "undecided"];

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

/** A copy of a report whose findings and libraries say which thread they are from. */
export function labelReport(report: MemoryReport, thread: string): MemoryReport {
  const label = <Item extends Finding | LibraryAccount>(item: Item): Item => ({ thread, ...item });
  return {
    ...report,
    findings: report.findings.map(label),
    libraries: report.libraries.map(label),
  };
}

/** A copy of a snapshot whose blocks say which thread they are from. */
export function labelSnapshot(snapshot: Snapshot, thread: string): Snapshot {
  return { ...snapshot, blocks: snapshot.blocks.map((block) => ({ thread, ...block })) };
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
  return { ...first, stats, blocks, pages: [], ...notesOf(snapshots) };
}
