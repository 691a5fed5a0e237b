// A leak report splits a site by its callers. The table has one row for the site, since rows that
// differ only in their stacks would look alike, and its details list the callers.

import { familyOf, Groups } from "../report/groups.js";
import type { LeakGroup, Tally } from "../report/leaks.js";

/** A group of roots, or with `parent`, some of what that group owns. */
export interface SummaryRow
  extends Tally,
    Partial<Pick<LeakGroup, "holder" | "totalBytes" | "children" | "thread">> {
  parent?: SummaryRow;
  /** The report's groups that make up the row, largest first. */
  callers?: LeakGroup[];
}

function join(callers: LeakGroup[]): SummaryRow {
  const [first] = callers;
  const sum = (field: "blocks" | "bytes" | "totalBytes"): number =>
    callers.reduce((total, group) => total + group[field], 0);
  const children = new Groups<Tally>((origin) => ({ ...origin, blocks: 0, bytes: 0 }));
  for (const child of callers.flatMap((group) => group.children)) {
    const tally = children.of(child);
    tally.blocks += child.blocks;
    tally.bytes += child.bytes;
  }
  return {
    ...first,
    type: callers.every(({ type }) => type === first.type) ? first.type : familyOf(first.type),
    blocks: sum("blocks"),
    bytes: sum("bytes"),
    totalBytes: sum("totalBytes"),
    children: children.all.sort((a, b) => b.bytes - a.bytes),
    callers,
  };
}

export function joinCallers(groups: LeakGroup[]): SummaryRow[] {
  const byRow = new Map<string, LeakGroup[]>();
  for (const group of groups) {
    const key = JSON.stringify([familyOf(group.type), group.site, group.holder, group.thread]);
    const callers = byRow.get(key);
    if (callers) callers.push(group);
    else byRow.set(key, [group]);
  }
  return [...byRow.values()].map(join);
}
