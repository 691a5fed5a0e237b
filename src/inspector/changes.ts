// Makes a diff readable: what a block owns goes under it, and a real gain is told from a population
// that only wanders.

import type { DiffGroup, Survivors } from "../report/diff.js";
import { familyOf, Groups, type Origin } from "../report/groups.js";
import type { Snapshot, SnapshotBlock } from "../report/model.js";
import { findOwnership } from "../report/ownership.js";
import { forEach, type Steps } from "../report/steps.js";
import type { Feed, Mark } from "./feed.js";

export interface ChangeRow extends DiffGroup {
  /** `bytesChange`, and that of the children. */
  totalChange: number;
  children: ChangeRow[];
  parent?: ChangeRow;
  /** Whether it gained enough to be worth a look. */
  isSuspect?: boolean;
  /** The commonest stack of its new blocks. */
  stack?: string[];
  /** The thread of its new blocks, or how many threads they are from. */
  thread?: string;
}

/** What the new blocks of one type and site have in common. */
interface Newcomers extends Origin {
  count: number;
  /** How many of them are under a root of each other group. */
  roots: Map<Newcomers, number>;
  stacks: Map<string, number>;
  threads: Set<string>;
}

/** A count that wanders at random stays within a few times the root of how many blocks turn over. */
const DEVIATIONS = 4;
/** A gain below this part of the largest is not highlighted. */
const LEAST_SHARE = 0.1;

function addOne<Key>(counts: Map<Key, number>, key: Key): void {
  counts.set(key, (counts.get(key) ?? 0) + 1);
}

function commonest<Key>(counts: Map<Key, number>): [Key, number] | undefined {
  let best: [Key, number] | undefined;
  for (const entry of counts) if (!best || entry[1] > best[1]) best = entry;
  return best;
}

const keyOf = ({ type, site }: Origin): string => JSON.stringify([familyOf(type), site]);

function* surveyNewcomers(
  blocks: SnapshotBlock[],
  isNew: (block: SnapshotBlock, index: number) => boolean,
): Steps<Map<string, Newcomers>> {
  const { rootOf } = yield* findOwnership(blocks);
  const groups = new Groups<Newcomers>((origin) => {
    return { ...origin, count: 0, roots: new Map(), stacks: new Map(), threads: new Set() };
  });
  yield* forEach(blocks, (block, index) => {
    if (!isNew(block, index)) return;
    const group = groups.of(block);
    group.count++;
    if (rootOf[index] !== index) addOne(group.roots, groups.of(blocks[rootOf[index]]));
    if (block.stack) addOne(group.stacks, JSON.stringify(block.stack));
    if (block.thread !== undefined) group.threads.add(block.thread);
  });
  return new Map(groups.all.map((group) => [keyOf(group), group]));
}

/** Whether a group has gained more than the turnover of its blocks can explain. */
function hasGrown({ blocks, bytes, blocksChange, bytesChange, freed }: DiffGroup): boolean {
  const [blocksAtMark, bytesAtMark] = [blocks - blocksChange, bytes - bytesChange];
  const wander =
    DEVIATIONS * Math.sqrt(freed ?? blocksAtMark) * (bytesAtMark / (blocksAtMark || 1));
  return bytesChange > Math.min(wander, bytesAtMark);
}

/** The roots among the groups of a diff, each with the groups whose new blocks it mostly owns. */
export function* arrangeChanges(
  groups: DiffGroup[],
  { blocks }: Snapshot,
  isNew: (block: SnapshotBlock, index: number) => boolean,
): Steps<ChangeRow[]> {
  const survey = yield* surveyNewcomers(blocks, isNew);
  const rows = new Map<string, ChangeRow>(
    groups.map((group) => [
      keyOf(group),
      { ...group, totalChange: group.bytesChange, children: [] },
    ]),
  );
  for (const [key, row] of rows) {
    const newcomers = survey.get(key);
    if (!newcomers) continue;
    const { count, roots, stacks, threads } = newcomers;
    const stack = commonest(stacks)?.[0];
    if (stack) row.stack = JSON.parse(stack);
    if (threads.size) row.thread = threads.size > 1 ? `${threads.size} threads` : [...threads][0];
    const [root, owned = 0] = commonest(roots) ?? [];
    const parent = root && owned > count / 2 ? rows.get(keyOf(root)) : undefined;
    // The table has two levels, so a row with children stays a root.
    if (!parent || parent === row || parent.parent || row.children.length) continue;
    row.parent = parent;
    parent.children.push(row);
    parent.totalChange += row.bytesChange;
  }
  const roots = [...rows.values()].filter(({ parent }) => !parent);
  const grown = roots.filter((row) => row.totalChange > 0 && [row, ...row.children].some(hasGrown));
  const largest = grown.reduce((most, { totalChange }) => Math.max(most, totalChange), 0);
  for (const row of grown) row.isSuspect = row.totalChange >= largest * LEAST_SHARE;
  return roots;
}

function* newestStamp({ blocks }: Snapshot): Steps<number> {
  let newest = 0;
  yield* forEach(blocks, ({ stamp }) => {
    newest = Math.max(newest, stamp);
  });
  return newest;
}

/** What the reader of a comparison must know of its two sides, if they are not one live heap. */
export function* describeSides(
  mark: Mark,
  feed: Feed,
  snapshot: Snapshot,
  survivors: Survivors | undefined,
): Steps<{ text: string; isWarning: boolean } | undefined> {
  if (mark.feed === feed) return undefined;
  const nameOf = ({ fileName, heap }: Feed): string =>
    fileName ?? (heap ? "the heap" : "the source");
  const [from, to] = [nameOf(mark.feed), nameOf(feed)];
  const sides = `From ${from} (the mark) to ${to}.`;
  const warn = (verb: string) => ({
    text: `${sides} The mark ${verb} the later of the two, and then a leak reads as freed. Mark the earlier one, and open the later.`,
    isWarning: true,
  });
  if (mark.takenAt !== undefined && feed.takenAt !== undefined) {
    return feed.takenAt < mark.takenAt ? warn("is") : { text: sides, isWarning: false };
  }
  // Without times, only two states of one heap can be put in order.
  if (survivors && snapshot.stats.peakBytes < mark.snapshot.stats.peakBytes) return warn("is");
  if (survivors && (yield* newestStamp(snapshot)) < (yield* newestStamp(mark.snapshot))) {
    return warn("has the newest block, so it may be");
  }
  return { text: sides, isWarning: false };
}
