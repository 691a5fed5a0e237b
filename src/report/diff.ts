import { compareOrigins, compareText, familyOf, Groups, type Origin } from "./groups.js";
import { filterIn, type ReportOptions } from "./leaks.js";
import type { Snapshot, SnapshotBlock } from "./model.js";
import { finish, forEach, repeat, type Steps } from "./steps.js";
import { checkSnapshot } from "./validate.js";

export interface Change {
  /** Live blocks in the second snapshot. */
  blocks: number;
  bytes: number;
  /** The second snapshot's count less the first's. */
  blocksChange: number;
  bytesChange: number;
  /** Blocks that only the second snapshot has. Absent unless both are of one heap. */
  added?: number;
  /** Blocks that only the first snapshot has. Absent unless both are of one heap. */
  freed?: number;
}

export interface DiffGroup extends Origin, Change {}

export interface SnapshotDiff extends Change {
  /** Snapshots of two heaps, such as two runs of a program, compare by totals alone. */
  sameHeap: boolean;
  /** The types and sites where something changed, largest `bytesChange` first. */
  groups: DiffGroup[];
  /** What the second snapshot says that it leaves out. */
  notes?: string[];
}

/** What was allocated and freed between two snapshots, by type and site. */
export function diffSnapshots(
  before: Snapshot,
  after: Snapshot,
  options: ReportOptions = {},
): SnapshotDiff {
  const where = filterIn(options, "diffSnapshots");
  checkSnapshot(before, "The first argument of diffSnapshots");
  checkSnapshot(after, "The second argument of diffSnapshots");
  return finish(compare(before, after, finish(findSurvivors(before, after)), where));
}

/** For each block of each snapshot, 1 if the other snapshot has it too. */
export interface Survivors {
  before: Uint8Array;
  after: Uint8Array;
}

export function* findSurvivors(before: Snapshot, after: Snapshot): Steps<Survivors | undefined> {
  if (before.heap !== after.heap) return undefined;
  const survivors: Survivors = {
    before: new Uint8Array(before.blocks.length),
    after: new Uint8Array(after.blocks.length),
  };
  const oldOrder = yield* identityOrder(before.blocks);
  const newOrder = yield* identityOrder(after.blocks);
  let oldAt = 0;
  let newAt = 0;
  yield* repeat(() => {
    if (oldAt === oldOrder.length || newAt === newOrder.length) return false;
    const oldIndex = oldOrder[oldAt];
    const newIndex = newOrder[newAt];
    const order = compareIdentities(before.blocks[oldIndex], after.blocks[newIndex]);
    if (order === 0) survivors.before[oldIndex] = survivors.after[newIndex] = 1;
    if (order <= 0) oldAt++;
    if (order >= 0) newAt++;
    return true;
  });
  return survivors;
}

function compareIdentities(first: SnapshotBlock, second: SnapshotBlock): number {
  return (
    first.address - second.address ||
    first.stamp - second.stamp ||
    compareText(first.thread, second.thread)
  );
}

/** Address order is identity order, except among tracked objects, which may share an address. */
function* identityOrder(blocks: SnapshotBlock[]): Steps<Uint32Array> {
  const order = new Uint32Array(blocks.length);
  let isSorted = true;
  yield* forEach(blocks, (block, index) => {
    order[index] = index;
    if (index && compareIdentities(blocks[index - 1], block) > 0) isSorted = false;
  });
  return isSorted ? order : order.sort((a, b) => compareIdentities(blocks[a], blocks[b]));
}

export function* compare(
  before: Snapshot,
  after: Snapshot,
  survivors: Survivors | undefined,
  where?: (block: SnapshotBlock) => boolean,
): Steps<SnapshotDiff> {
  const noChange = (): Change => ({
    blocks: 0,
    bytes: 0,
    blocksChange: 0,
    bytesChange: 0,
    ...(survivors && { added: 0, freed: 0 }),
  });
  const groups = new Groups<DiffGroup>((origin) => ({ ...origin, ...noChange() }));
  yield* forEach(before.blocks, (block, index) => {
    if (where && !where(block)) return;
    const group = groups.of(block);
    group.blocksChange--;
    group.bytesChange -= block.size;
    if (survivors && !survivors.before[index]) (group.freed as number)++;
  });
  yield* forEach(after.blocks, (block, index) => {
    if (where && !where(block)) return;
    const group = groups.of(block);
    group.blocks++;
    group.bytes += block.size;
    group.blocksChange++;
    group.bytesChange += block.size;
    if (survivors && !survivors.after[index]) (group.added as number)++;
  });

  const total = noChange();
  for (const field of Object.keys(total) as (keyof Change)[]) {
    total[field] = groups.all.reduce((sum, group) => sum + (group[field] as number), 0);
  }
  const changed = groups.all.filter(
    (group) => group.blocksChange || group.bytesChange || group.added,
  );
  changed.sort(
    (a, b) =>
      b.bytesChange - a.bytesChange || b.blocksChange - a.blocksChange || compareOrigins(a, b),
  );
  return {
    sameHeap: !!survivors,
    ...total,
    groups: changed,
    ...(after.notes && { notes: after.notes }),
  };
}

/**
 * The blocks and bytes gained by the types that gained any. A type that shrank does not hide one
 * that grew. Sites are left out: they move between builds, and sampling gives only some blocks one.
 */
export function growthOf({ groups }: SnapshotDiff): { blocks: number; bytes: number } {
  const byFamily = new Map<string, { blocks: number; bytes: number }>();
  for (const { type, blocksChange, bytesChange } of groups) {
    const family = familyOf(type);
    const { blocks = 0, bytes = 0 } = byFamily.get(family) ?? {};
    byFamily.set(family, { blocks: blocks + blocksChange, bytes: bytes + bytesChange });
  }
  const growth = { blocks: 0, bytes: 0 };
  for (const { blocks, bytes } of byFamily.values()) {
    growth.blocks += Math.max(0, blocks);
    growth.bytes += Math.max(0, bytes);
  }
  return growth;
}
