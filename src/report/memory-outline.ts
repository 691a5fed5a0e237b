// What a memory report says, before it is laid out for a terminal or a page.

import type { Finding, KeptReason, LibraryAccount, MemoryReport } from "./memory-report.js";
import { callerLines, type FormatOptions, type Outline, outlineLeaks } from "./outline.js";
import { formatBytes, formatCount, plural, withSign } from "./text.js";

const KEPT_LINES = 5;
export const KEPT_REASONS: Record<KeptReason, string> = {
  "start-up": "made at start-up",
  bounded: "bounded",
  "few-runs": "left by few runs",
  finalizer: "left to a finalizer",
  "unknown-line": "line not recorded",
};

/** A finding's message, with its thread if it has one. */
export function describeFinding({ message, thread }: Finding): string {
  return thread ? `${message} This is in ${thread}.` : message;
}

/** The verdict with its findings, then each library's totals, then the lines that were not blamed. */
export function outlineMemory(report: MemoryReport, options: FormatOptions = {}): Outline[] {
  const leaks = outlineLeaks(report, options);
  const { findings, libraries } = report;
  const shown = findings.slice(0, options.limit ?? 20);
  const notes = shown.flatMap((finding) => {
    // The table has the callers of the lines that leak.
    const callers = finding.kind === "leak" ? [] : callerLines(finding);
    return [describeFinding(finding), ...callers.map((line) => `  ${line}`)];
  });
  if (findings.length > shown.length)
    notes.push(`Not listed: ${plural(findings.length - shown.length, "smaller finding")}.`);
  for (const { notWatched } of libraries) if (notWatched) notes.push(`NOT_WATCHED: ${notWatched}`);
  const verdict = {
    ...leaks,
    headline: headlineOf(report, leaks.headline),
    notes: [...notes, ...leaks.notes],
  };
  return [verdict, outlineAccounts(libraries), outlineKept(report, options)].filter(
    (outline) => outline === verdict || outline.lines.length,
  );
}

function headlineOf(
  { verdict, findings, libraries, blocks }: MemoryReport,
  leaked: string,
): string {
  const namesOf = (items: { guest?: string }[]): string =>
    [...new Set(items.flatMap(({ guest }) => guest ?? []))].join(", ");
  if (!libraries.length) return "No wasm library has been loaded yet.";
  if (blocks)
    return `Leaks in ${namesOf(findings.filter(({ kind }) => kind === "leak"))}: ${leaked}`;
  if (verdict === "faulty")
    return `Memory is being lost in ${namesOf(findings.filter(({ isFault }) => isFault))}.`;
  if (verdict === "clean") return `No leaks in ${namesOf(libraries)}.`;
  if (findings.some(({ kind }) => kind === "crash"))
    return `The program crashed. This is what was alive in ${namesOf(libraries)} then.`;
  if (findings.some(({ kind }) => kind === "finalizer"))
    return `Memory piles up in ${namesOf(libraries)} until a finalizer frees it.`;
  return `No line of the program was found to leak in ${namesOf(libraries)}, but its memory is not all accounted for.`;
}

function outlineAccounts(libraries: LibraryAccount[]): Outline {
  const numeric = ["Instances", "Memory at start", "At end", "Peak alive", "Alive at end"];
  return {
    headline: "",
    columns: [
      { title: "Library" },
      { title: "Thread" },
      ...numeric.map((title) => ({ title, isNumeric: true })),
    ],
    lines: libraries
      .filter(({ instances }) => instances)
      .map(
        ({
          guest,
          thread = "",
          instances,
          startBytes,
          endBytes,
          peakLiveBytes,
          liveBytes,
          notWatched,
        }) => ({
          cells: [
            guest,
            thread,
            instances > 1 ? formatCount(instances) : "",
            ...[startBytes, endBytes].map(formatBytes),
            ...[peakLiveBytes, liveBytes].map((bytes) => (notWatched ? "" : formatBytes(bytes))),
          ],
        }),
      ),
    notes: [],
  };
}

function outlineKept({ libraries, findings }: MemoryReport, options: FormatOptions): Outline {
  const kept = libraries
    .flatMap(({ kept, guest, thread = "" }) => kept.map((line) => ({ thread, ...line, guest })))
    .sort((a, b) => b.bytes - a.bytes);
  const hasCrashed = findings.some(({ kind }) => kind === "crash");
  const limit = options.limit ?? (hasCrashed ? 20 : KEPT_LINES);
  const blocks = kept.reduce((sum, line) => sum + line.blocks, 0);
  const bytes = kept.reduce((sum, line) => sum + line.bytes, 0);
  const hasSeveral = new Set(kept.map(({ guest }) => guest)).size > 1;
  const largest = kept.length > limit ? ` The largest of ${plural(kept.length, "line")}:` : "";
  return {
    headline: `Not counted as leaks: ${plural(blocks, "block")}, ${formatBytes(bytes)}.${largest}`,
    columns: [
      { title: "Total", isNumeric: true },
      { title: "Blocks", isNumeric: true },
      ...["Type", "Why not", "Library", "Thread", "Site"].map((title) => ({ title })),
    ],
    lines: kept.slice(0, limit).map((line) => ({
      cells: [
        formatBytes(line.bytes),
        formatCount(line.blocks),
        line.type,
        KEPT_REASONS[line.reason],
        hasSeveral ? line.guest : "",
        line.thread,
        line.site ?? "",
      ],
    })),
    notes: [],
  };
}

/** How the live bytes of each site have changed from one report to a later one. */
export function outlineGrowthBetween(before: MemoryReport, after: MemoryReport): Outline {
  const changes = new Map<string, { blocks: number; bytes: number }>();
  for (const [{ groups, libraries }, sign] of [
    [before, -1],
    [after, 1],
  ] as const) {
    const held = [
      ...groups,
      ...groups.flatMap(({ children }) => children),
      ...libraries.flatMap(({ kept }) => kept),
    ];
    for (const { site = "", blocks, bytes } of held) {
      const change = changes.get(site) ?? { blocks: 0, bytes: 0 };
      changes.set(site, {
        blocks: change.blocks + sign * blocks,
        bytes: change.bytes + sign * bytes,
      });
    }
  }
  const growthOf = (field: "liveBytes" | "endBytes"): string => {
    const total = ({ libraries }: MemoryReport): number =>
      libraries.reduce((sum, library) => sum + library[field], 0);
    return withSign(total(after) - total(before), formatBytes);
  };
  return {
    headline: `Since the last signal: ${growthOf("liveBytes")} alive, ${growthOf("endBytes")} of memory.`,
    columns: [
      { title: "Grown by", isNumeric: true },
      { title: "Blocks", isNumeric: true },
      { title: "Site" },
    ],
    lines: [...changes]
      .filter(([, { bytes }]) => bytes > 0)
      .sort(([, a], [, b]) => b.bytes - a.bytes)
      .slice(0, 20)
      .map(([site, { blocks, bytes }]) => ({
        cells: [withSign(bytes, formatBytes), withSign(blocks, formatCount), site],
      })),
    notes: [],
  };
}
