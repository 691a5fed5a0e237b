import { diffSnapshots, growthOf } from "../report/diff.js";
import { formatOutline } from "../report/format.js";
import { toHeapProfile } from "../report/heapprofile.js";
import { toHeapSnapshot } from "../report/heapsnapshot.js";
import { findLeaks } from "../report/leaks.js";
import type { Snapshot } from "../report/model.js";
import { type Outline, outlineDiff, outlineLeaks, outlineStats } from "../report/outline.js";
import { formatTable } from "../report/table.js";
import { printable } from "../types/error.js";
import type { CommandRequest } from "./arguments.js";
import { displayNameOf } from "./files.js";
import { formatPage } from "./html.js";

export interface Result {
  text: string;
  hasLeaks?: boolean;
}

export function limitFor({ limit, format }: CommandRequest): number | undefined {
  return limit ?? (format === "html" ? Number.POSITIVE_INFINITY : undefined);
}

export function runCommand(request: CommandRequest, [first, second]: Snapshot[]): Result {
  const limit = limitFor(request);
  switch (request.command as Exclude<CommandRequest["command"], "run">) {
    case "report": {
      const report = findLeaks(first);
      const text = render(request, report, outlineLeaks(report, { limit }), first);
      return { text, hasLeaks: exceeds(report, request.allow) };
    }
    case "diff": {
      const diff = diffSnapshots(first, second);
      const text = render(request, diff, outlineDiff(diff, { limit }), second);
      return { text, hasLeaks: exceeds(growthOf(diff), request.allow) };
    }
    case "list":
      return { text: request.format === "json" ? listAsJson(first) : formatTable(first.blocks) };
    case "export":
      return {
        text: terminalSafe((request.isProfile ? toHeapProfile : toHeapSnapshot)(first).trimEnd()),
      };
  }
}

/** With no allowance a block of no size counts too: a tracked object may have none. */
function exceeds({ blocks, bytes }: { blocks: number; bytes: number }, allow: number): boolean {
  return bytes > allow || (allow === 0 && blocks > 0);
}

function render(
  request: CommandRequest,
  data: object,
  outline: Outline,
  { stats }: Snapshot,
): string {
  const { format, command, files, where } = request;
  if (format === "json") return terminalSafe(JSON.stringify(data, null, 2));
  if (format === "text") return formatOutline(outline);
  const subject = files.map(displayNameOf).join(" → ") + (where ? `, where ${where}` : "");
  return formatPage(`keyheap ${command}: ${subject}`, outlineStats(stats), [outline]);
}

/** One block a line, without the fields that mean something only inside a snapshot. */
function listAsJson({ blocks }: Snapshot): string {
  const lines = blocks.map(
    ({ address, size, type, key, site, stack, thread, worker, holder, useCount, length, guest }) =>
      JSON.stringify({
        address,
        size,
        type,
        key,
        site,
        stack,
        thread,
        worker,
        holder,
        useCount,
        length,
        guest,
      }),
  );
  return terminalSafe(lines.length ? `[\n${lines.join(",\n")}\n]` : "[]");
}

/** JSON leaves some control characters raw. Their escapes read back as the same string. */
export function terminalSafe(json: string): string {
  return json.replace(/[^\n -~]+/g, printable);
}
