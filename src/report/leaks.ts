import { checkOptions, isPromise } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import { shortestLoop } from "./cycles.js";
import { compareOrigins, compareText, familyOf, Groups, type Origin } from "./groups.js";
import type { Holder, Row, Snapshot, SnapshotBlock } from "./model.js";
import { type Cycle, findOwnership } from "./ownership.js";
import { type ReportedBlock, select } from "./select.js";
import { finish, forEach, type Steps } from "./steps.js";
import { formatBytes } from "./text.js";
import { checkRows, checkSnapshot } from "./validate.js";

/** Blocks of one type from one site. */
export interface Tally extends Origin {
  blocks: number;
  bytes: number;
}

/** Roots of one type, from one site, held in one way. Free these and the children go too. */
export interface LeakGroup extends Tally {
  /** `"cycle"` if only their own children hold them. Absent for rows of `dump()`. */
  holder?: Holder | "cycle";
  /** `bytes` and the children's bytes. */
  totalBytes: number;
  /** What the roots own, at any depth, largest first. */
  children: Tally[];
  /** The roots' stack. Roots of one site with different callers are different groups. */
  stack?: string[];
  /** The label of the roots' thread. */
  thread?: string;
  /** The first of the roots. */
  example: Pick<Row, "address" | "key">;
}

/** Cycles of shared pointers that have one shape. */
export interface LeakCycle {
  /** Each owns the next, and the last owns the first. Only the first eight are listed. */
  path: Origin[];
  /** Blocks on the way round. */
  length: number;
  /** How many such cycles there are. */
  count: number;
}

/** Every block is counted once: as a root, or as the child of one. */
export interface LeakReport {
  blocks: number;
  bytes: number;
  /** Largest `totalBytes` first. */
  groups: LeakGroup[];
  cycles: LeakCycle[];
  /** What the report leaves out, or may overstate. */
  notes?: string[];
  /** From `assertNoLeaks` with `repeat`: how fast the live bytes grow. */
  bytesPerRun?: number;
}

export interface ReportOptions<Item = SnapshotBlock> {
  /** Only the blocks that pass. One whose parent does not pass counts as a root. */
  where?: (block: Item) => boolean;
}

const LONGEST_PATH = 8;
export const NO_SAMPLES = "To see where blocks were allocated, watch() without sampleSites.";

/**
 * Groups what is alive by type and site. Takes `heap.snapshot({ since })`, or the rows of
 * `heap.dump()` or `heap.dispose()`, which do not tell roots from children.
 */
export function findLeaks(snapshot: Snapshot, options?: ReportOptions): LeakReport;
export function findLeaks(rows: readonly Row[], options?: ReportOptions<Row>): LeakReport;
export function findLeaks(
  source: Snapshot | readonly Row[],
  options: ReportOptions = {},
): LeakReport {
  const where = filterIn(options, "findLeaks");
  const { blocks, notes }: Pick<Snapshot, "blocks" | "notes"> = Array.isArray(source)
    ? { blocks: checkRows(source, "The argument of findLeaks") as SnapshotBlock[] }
    : checkSnapshot(source, "The argument of findLeaks");
  return finish(reportLeaks(where ? finish(select(blocks, where)) : blocks, notes));
}

/** A misspelt option, or a filter that answers with a promise, would report on something else. */
export function filterIn(options: ReportOptions, caller: string): ReportOptions["where"] {
  checkOptions(options, "where", caller);
  const { where } = options;
  if (!where) return undefined;
  if (typeof where !== "function")
    refuse("where", "a function. compileFilter makes one of text", where);
  return (block) => {
    const passes = where(block);
    return isPromise(passes) ? refuse("The result of where", "true or false", passes) : passes;
  };
}

export function* reportLeaks(
  blocks: readonly ReportedBlock[],
  given: string[] = [],
): Steps<LeakReport> {
  const { rootOf, cycles, holderOf } = yield* findOwnership(blocks);
  // Roots of one type and site are split further by these three.
  const byCircumstances = new Map<string, Groups<LeakGroup>>();
  const groupOf = (root: number): LeakGroup => {
    const holder = holderOf(root);
    const { stack, thread } = blocks[root];
    const key = stack || thread ? [holder, thread, stack?.join("\n")].join("\0") : (holder ?? "");
    let groups = byCircumstances.get(key);
    if (!groups) {
      groups = new Groups((origin) => ({
        ...emptyGroup(origin, holder),
        ...(stack && { stack }),
        ...(thread && { thread }),
      }));
      byCircumstances.set(key, groups);
    }
    return groups.of(blocks[root]);
  };
  const childrenOf = new Map<LeakGroup, Groups<Tally>>();
  const childTally = (group: LeakGroup, child: ReportedBlock): Tally => {
    let children = childrenOf.get(group);
    if (!children) {
      children = new Groups((origin) => ({ ...origin, blocks: 0, bytes: 0 }));
      childrenOf.set(group, children);
      group.children = children.all;
    }
    return children.of(child);
  };

  let bytes = 0;
  let finalizable = 0;
  yield* forEach(blocks, (block, index) => {
    const isRoot = rootOf[index] === index;
    const group = groupOf(rootOf[index]);
    if (isRoot && !group.blocks) {
      group.example.address = block.address;
      if (block.key !== undefined) group.example.key = block.key;
    }
    const tally = isRoot ? group : childTally(group, block);
    tally.blocks++;
    tally.bytes += block.size;
    group.totalBytes += block.size;
    bytes += block.size;
    if (block.finalizable) finalizable += block.size;
  });

  const groups = [...byCircumstances.values()].flatMap(({ all }) => all);
  groups.sort(
    (a, b) =>
      b.totalBytes - a.totalBytes ||
      b.blocks - a.blocks ||
      compareOrigins(a, b) ||
      compareText(a.holder, b.holder) ||
      compareText(a.stack?.join(), b.stack?.join()) ||
      compareText(a.thread, b.thread),
  );
  for (const { children } of groups) {
    children.sort((a, b) => b.bytes - a.bytes || compareOrigins(a, b));
  }
  const notes = [...given];
  if (finalizable) {
    notes.push(
      `A FinalizationRegistry may still free ${formatBytes(finalizable)} of this, but only after a garbage collection, and never during synchronous code.`,
    );
  }
  if (blocks[0]?.guest && groups.every(({ site }) => site === undefined)) notes.push(NO_SAMPLES);
  const report = {
    blocks: blocks.length,
    bytes,
    groups,
    cycles: yield* nameCycles(blocks, cycles),
  };
  return notes.length ? { ...report, notes } : report;
}

function emptyGroup(origin: Origin, holder: LeakGroup["holder"]): LeakGroup {
  return {
    ...origin,
    ...(holder && { holder }),
    blocks: 0,
    bytes: 0,
    totalBytes: 0,
    children: [],
    example: { address: 0 },
  };
}

function* nameCycles(blocks: readonly ReportedBlock[], cycles: Cycle[]): Steps<LeakCycle[]> {
  const byShape = new Map<string, LeakCycle>();
  for (const { members, first } of cycles) {
    const loop = yield* shortestLoop(blocks, members, first);
    const path = loop.slice(0, LONGEST_PATH).map((index): Origin => {
      const { type, site } = blocks[index];
      return { type: familyOf(type), ...(site !== undefined && { site }) };
    });
    const shape = JSON.stringify([path, loop.length]);
    const cycle = byShape.get(shape) ?? { path, length: loop.length, count: 0 };
    cycle.count++;
    byShape.set(shape, cycle);
    yield;
  }
  return [...byShape]
    .sort(([shapeA, a], [shapeB, b]) => b.count - a.count || compareText(shapeA, shapeB))
    .map(([, cycle]) => cycle);
}
