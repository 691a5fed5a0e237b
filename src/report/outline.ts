// What a report says, before it is laid out: the terminal and the HTML page show the same words.

import { checkOptions } from "../types/arguments.js";
import { checkInteger } from "../types/error.js";
import type { SnapshotDiff } from "./diff.js";
import { HOLDER_NAMES } from "./holders.js";
import {
  type LeakCycle,
  type LeakGroup,
  type LeakReport,
  NO_SAMPLES,
  type Tally,
} from "./leaks.js";
import type { Stats } from "./model.js";
import {
  type Column,
  formatAddress,
  formatBytes,
  formatCount,
  formatKey,
  plural,
  withSign,
} from "./text.js";

export interface OutlineLine {
  cells: string[];
  /** It belongs to the last line that is not a child. */
  isChild?: boolean;
}

export interface Outline {
  headline: string;
  columns: Column[];
  lines: OutlineLine[];
  notes: string[];
}

export interface FormatOptions {
  /** How many groups to list, and how many children of each. The default is 20. */
  limit?: number;
}

const LONGEST_KEY = 40;
export const NO_SITES = "To see where blocks were allocated, create the heap with { debug: true }.";

function limitOf(options: FormatOptions): number {
  checkOptions(options, "limit", "a report");
  const { limit = 20 } = options;
  return limit === Number.POSITIVE_INFINITY ? limit : checkInteger(limit, "limit", 1);
}

function sum<Item>(items: Item[], measure: (item: Item) => number): number {
  return items.reduce((total, item) => total + measure(item), 0);
}

export function outlineLeaks(report: LeakReport, options: FormatOptions = {}): Outline {
  const limit = limitOf(options);
  const { groups, cycles } = report;
  const roots = sum(groups, (group) => group.blocks);
  const owned = report.blocks - roots;
  const split = owned ? `: ${plural(roots, "root")} and ${formatCount(owned)} owned` : "";
  const notes: string[] = [];
  const rest = groups.slice(limit);
  if (rest.length) {
    const bytes = formatBytes(sum(rest, (group) => group.totalBytes));
    notes.push(`Not listed: ${plural(rest.length, "smaller group")}, ${bytes}.`);
  }
  notes.push(...cycles.slice(0, limit).map(describeCycle));
  if (cycles.length > limit)
    notes.push(`Not listed: ${plural(cycles.length - limit, "shape")} of cycle.`);
  if (cycles.length) notes.push("Counts never free a cycle: make one of its links a pointer().");
  const hasNoSites = groups.length && groups.every(({ site }) => site === undefined);
  if (hasNoSites && !report.notes?.includes(NO_SAMPLES)) notes.push(NO_SITES);
  notes.push(...(report.notes ?? []));
  return {
    headline: report.blocks
      ? `${plural(report.blocks, "live block")}, ${formatBytes(report.bytes)}${split}`
      : "No live blocks.",
    columns: [
      { title: "Total", isNumeric: true },
      { title: "Blocks", isNumeric: true },
      { title: "Type" },
      { title: "Held by" },
      { title: "Example" },
      { title: "Thread" },
      { title: "Site" },
    ],
    lines: groups.slice(0, limit).flatMap((group) => linesOf(group, limit)),
    notes,
  };
}

/** The frames of a stack other than its site, each as a phrase for a line of its own. */
export function callerLines({ site, stack = [] }: { site?: string; stack?: string[] }): string[] {
  const siteAt = stack.indexOf(site ?? "");
  return stack.flatMap((frame, index) =>
    index === siteAt ? [] : `${index < siteAt ? "allocated in" : "called from"} ${frame}`,
  );
}

function linesOf(group: LeakGroup, limit: number): OutlineLine[] {
  const { totalBytes, blocks, type, holder, site = "", example } = group;
  const children: Tally[] = group.children.slice(0, limit);
  const rest = group.children.slice(limit);
  if (rest.length) {
    children.push({
      type: `(${plural(rest.length, "smaller group")})`,
      blocks: sum(rest, (child) => child.blocks),
      bytes: sum(rest, (child) => child.bytes),
    });
  }
  const key = [...formatKey(example.key)];
  const shortKey = key.slice(0, LONGEST_KEY).join("") + (key.length > LONGEST_KEY ? "…" : "");
  const cells = [
    formatBytes(totalBytes),
    formatCount(blocks),
    type,
    holder ? HOLDER_NAMES[holder] : "",
    shortKey || (example.address ? formatAddress(example.address) : ""),
    group.thread ?? "",
    site,
  ];
  return [
    { cells },
    ...children.map((child) => ({
      cells: [
        formatBytes(child.bytes),
        formatCount(child.blocks),
        `└ ${child.type}`,
        "",
        "",
        "",
        child.site ?? "",
      ],
      isChild: true,
    })),
    ...callerLines(group).map((text) => ({
      cells: ["", "", "", "", "", "", `  ${text}`],
      isChild: true,
    })),
  ];
}

export function describeCycle({ path, length, count }: LeakCycle): string {
  const stops = path.map(({ type, site }) => (site === undefined ? type : `${type} (${site})`));
  if (length > path.length) stops.push(`${formatCount(length - path.length)} more`);
  return `${plural(count, "cycle")} of shared pointers: ${[...stops, path[0].type].join(" → ")}`;
}

export function summariseDiff(diff: SnapshotDiff): string {
  const { blocksChange, bytesChange, added = 0, freed = 0 } = diff;
  if (!diff.groups.length) return "No change.";
  const blocks = withSign(blocksChange, (count) => plural(count, "block"));
  const turnover = diff.sameHeap ? `: ${formatCount(added)} new, ${formatCount(freed)} freed` : "";
  return `${blocks}, ${withSign(bytesChange, formatBytes)}${turnover}`;
}

export function outlineDiff(diff: SnapshotDiff, options: FormatOptions = {}): Outline {
  const limit = limitOf(options);
  const { groups } = diff;
  const notes: string[] = [];
  const rest = groups.slice(limit);
  if (rest.length) {
    const bytes = withSign(
      sum(rest, (group) => group.bytesChange),
      formatBytes,
    );
    notes.push(`Not listed: ${plural(rest.length, "more group")}, ${bytes}.`);
  }
  if (!diff.sameHeap) notes.push("The snapshots are of two heaps, so only totals are compared.");
  if (groups.length && groups.every(({ site }) => site === undefined)) notes.push(NO_SITES);
  notes.push(...(diff.notes ?? []));
  const numeric = ["Change", "Blocks", "New", "Freed", "Live"];
  return {
    headline: summariseDiff(diff),
    columns: [
      ...numeric.map((title) => ({ title, isNumeric: true })),
      { title: "Type" },
      { title: "Site" },
    ],
    lines: groups.slice(0, limit).map((group) => ({
      cells: [
        withSign(group.bytesChange, formatBytes),
        withSign(group.blocksChange, formatCount),
        group.added === undefined ? "" : formatCount(group.added),
        group.freed === undefined ? "" : formatCount(group.freed),
        formatCount(group.blocks),
        group.type,
        group.site ?? "",
      ],
    })),
    notes,
  };
}

export function outlineStats(stats: Stats): [label: string, value: string][] {
  return [
    ["Live", formatBytes(stats.liveBytes)],
    ["Free in pools", formatBytes(stats.pooledBytes)],
    ["Free pages", formatBytes(stats.freeBytes)],
    ["Metadata", formatBytes(stats.metadataBytes)],
    ["Total", formatBytes(stats.totalBytes)],
    ["Peak", formatBytes(stats.peakBytes)],
  ];
}
