// What each of the three tables lists, worked out in steps from plain data.

import { compare, findSurvivors } from "../report/diff.js";
import { familyOf, type Origin } from "../report/groups.js";
import { reportLeaks } from "../report/leaks.js";
import type { Snapshot, SnapshotBlock } from "../report/model.js";
import { describeCycle, NO_SITES, outlineLeaks, summariseDiff } from "../report/outline.js";
import { select } from "../report/select.js";
import { forEach, type Steps } from "../report/steps.js";
import { formatBytes, formatCount, plural } from "../report/text.js";
import { explainNoMatch } from "../report/where.js";
import { arrangeChanges, type ChangeRow, describeSides } from "./changes.js";
import type { Colours } from "./colours.js";
import { blockColumns, changeColumns, summaryColumns } from "./columns.js";
import type { Feed, Mark } from "./feed.js";
import type { GridColumn, GridContent, Order } from "./grid.js";
import { sortBy } from "./sort.js";
import { joinCallers, type SummaryRow } from "./summary.js";

export type Test = (block: SnapshotBlock) => boolean;

type StackAndThread = Pick<SnapshotBlock, "stack" | "thread">;

export interface Query {
  snapshot: Snapshot;
  feed: Feed;
  mark: Mark | undefined;
  onlyNew: boolean;
  where: Test | undefined;
  /** The part of `where` that the user typed. */
  filter: { test: Test; text: string } | undefined;
  order: Order;
  colours: Colours;
}

export interface QueryResult<Row> extends GridContent<Row> {
  status: string;
  /** Shown above the table. */
  notice?: { text: string; isWarning: boolean };
}

export function isSameBlock(first: SnapshotBlock, second: SnapshotBlock): boolean {
  return (
    first.address === second.address &&
    first.stamp === second.stamp &&
    first.thread === second.thread
  );
}

export function isSameOrigin(first: Origin, second: Origin): boolean {
  return first.site === second.site && familyOf(first.type) === familyOf(second.type);
}

/** Whether a block is from a finding's thread and callers. */
export function hasCallsOf(group: StackAndThread, block: StackAndThread): boolean {
  const { thread, stack } = group;
  if (thread !== undefined && thread !== block.thread) return false;
  return !stack || stack.every((frame, index) => frame === block.stack?.[index]);
}

function isSameGroup(first: SummaryRow, second: SummaryRow): boolean {
  const { parent } = first;
  const hasSameParent =
    parent && second.parent ? isSameGroup(parent, second.parent) : parent === second.parent;
  return (
    hasSameParent &&
    first.holder === second.holder &&
    isSameOrigin(first, second) &&
    first.thread === second.thread
  );
}

function* sorted<Row>(rows: Row[], columns: GridColumn<Row>[], order: Order): Steps<Row[]> {
  const column = columns.find(({ title }) => title === order.title);
  return column ? yield* sortBy(rows, column.keyOf, order.isDescending) : rows;
}

function* testOf({
  snapshot,
  mark,
  onlyNew,
  where,
}: Query): Steps<(block: SnapshotBlock, index: number) => boolean> {
  const survivors = mark && onlyNew ? yield* findSurvivors(mark.snapshot, snapshot) : undefined;
  return (block, index) => !survivors?.after[index] && (!where || where(block));
}

/** Why the filter passes no block, if that is so. */
function* blameFilter({ snapshot: { blocks }, filter }: Query): Steps<string | undefined> {
  if (!filter || !blocks.length || (yield* select(blocks, filter.test)).length) return undefined;
  return yield* explainNoMatch(filter.text, blocks);
}

function* emptyText(query: Query): Steps<string> {
  if (!query.snapshot.blocks.length) return "No live blocks.";
  return (yield* blameFilter(query)) ?? "No block matches.";
}

export function* querySummary(query: Query): Steps<QueryResult<SummaryRow>> {
  const { snapshot, order, colours } = query;
  const report = yield* reportLeaks(
    yield* select(snapshot.blocks, yield* testOf(query)),
    snapshot.notes,
  );
  const columns = summaryColumns(
    colours,
    report.groups.some(({ thread }) => thread !== undefined),
  );
  const groups = yield* sorted<SummaryRow>(joinCallers(report.groups), columns, order);
  const hasSites = !groups.length || groups.some(({ site }) => site !== undefined);
  const notes = [
    ...report.cycles.slice(0, 3).map(describeCycle),
    ...(hasSites || snapshot.blocks[0]?.guest ? [] : [NO_SITES]),
    ...(report.notes ?? []),
  ];
  return {
    columns,
    order,
    rows: groups.flatMap((parent) => [
      parent,
      ...(parent.children ?? []).map((child) => ({ ...child, parent })),
    ]),
    empty: groups.length ? "" : yield* emptyText(query),
    status: [outlineLeaks(report, { limit: 1 }).headline, ...notes].join(" · "),
    isSame: isSameGroup,
    classOf: ({ parent, holder }) => (parent ? "child" : holder === "cycle" ? "cycle" : undefined),
  };
}

export function* queryBlocks(query: Query): Steps<QueryResult<SnapshotBlock>> {
  const { snapshot, order, colours } = query;
  const passes = yield* testOf(query);
  const rows: SnapshotBlock[] = [];
  const has = { keys: false, workers: false, threads: false };
  let bytes = 0;
  yield* forEach(snapshot.blocks, (block, index) => {
    if (!passes(block, index)) return;
    has.keys ||= block.key !== undefined;
    has.workers ||= block.worker !== undefined;
    has.threads ||= block.thread !== undefined;
    rows.push(block);
    bytes += block.size;
  });
  const columns = blockColumns(colours, has);
  const part = rows.length < snapshot.blocks.length ? `${formatCount(rows.length)} of ` : "";
  return {
    columns,
    order,
    rows: yield* sorted(rows, columns, order),
    empty: rows.length ? "" : yield* emptyText(query),
    status: [
      `${part}${plural(snapshot.blocks.length, "block")}, ${formatBytes(bytes)}`,
      ...(snapshot.notes ?? []),
    ].join(" · "),
    isSame: isSameBlock,
  };
}

/** A table that does not keep up with its heap cannot say that nothing has changed. */
function explainNoChange({ feed, mark, snapshot, where }: Query): string {
  const subject = where ? "Nothing that passes the filter" : "Nothing";
  if (!feed.heap || feed.isFollowing) return `${subject} has changed since the mark.`;
  const state =
    snapshot === mark?.snapshot
      ? "The heap has not been read since the mark."
      : `${subject} had changed when the heap was last read.`;
  return `${state} Press Refresh to compare it as it is now.`;
}

export function* queryChanges(query: Query): Steps<QueryResult<ChangeRow>> {
  const { snapshot, feed, mark, where, order, colours } = query;
  const classOf = ({ parent, isSuspect }: ChangeRow): string | undefined =>
    parent ? "child" : isSuspect ? "grown" : undefined;
  const table = { order, isSame: isSameOrigin, classOf };
  if (!mark) {
    const empty = "Press Mark, then use your application or open a later snapshot.";
    return {
      ...table,
      columns: changeColumns(colours, false),
      rows: [],
      empty,
      status: "No mark.",
    };
  }
  const survivors = yield* findSurvivors(mark.snapshot, snapshot);
  const diff = yield* compare(mark.snapshot, snapshot, survivors, where);
  const isNew = (block: SnapshotBlock, index: number): boolean =>
    !survivors?.after[index] && (!where || where(block));
  const roots = yield* arrangeChanges(diff.groups, snapshot, isNew);
  const columns = changeColumns(colours, snapshot.blocks[0]?.thread !== undefined);
  const notes = diff.sameHeap ? [] : ["The mark is of another heap, so only totals are compared."];
  return {
    ...table,
    columns,
    rows: (yield* sorted(roots, columns, order)).flatMap((root) => [root, ...root.children]),
    empty: roots.length ? "" : ((yield* blameFilter(query)) ?? explainNoChange(query)),
    status: [summariseDiff(diff), ...notes, ...(diff.notes ?? [])].join(" · "),
    notice: yield* describeSides(mark, feed, snapshot, survivors),
  };
}
