import { printable, refuse } from "../types/error.js";
import type { SnapshotDiff } from "./diff.js";
import type { LeakReport } from "./leaks.js";
import { type FormatOptions, type Outline, outlineDiff, outlineLeaks } from "./outline.js";
import { formatColumns } from "./text.js";

/** A leak report as aligned text. Safe to print to a terminal. */
export function formatLeaks(report: LeakReport, options?: FormatOptions): string {
  if (!Array.isArray(report?.cycles)) {
    refuse("The argument of formatLeaks", "the result of findLeaks()", report);
  }
  return formatOutline(outlineLeaks(report, options));
}

/** A diff as aligned text. Safe to print to a terminal. */
export function formatDiff(diff: SnapshotDiff, options?: FormatOptions): string {
  if (typeof diff?.sameHeap !== "boolean") {
    refuse("The argument of formatDiff", "the result of diffSnapshots()", diff);
  }
  return formatOutline(outlineDiff(diff, options));
}

export function formatOutline({ headline, columns, lines, notes }: Outline): string {
  const rows = lines.map(({ cells }) => cells);
  const table = rows.length ? formatColumns(columns, rows) : "";
  return [printable(headline), table, notes.map(printable).join("\n")].filter(Boolean).join("\n\n");
}
