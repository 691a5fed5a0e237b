import { findCycles } from "./cycles.js";
import { compareOrigins } from "./groups.js";
import type { Holder } from "./model.js";
import type { ReportedBlock } from "./select.js";
import { forEach, repeat, type Steps } from "./steps.js";

export interface Cycle {
  members: number[];
  /** The member that stands for the cycle: the same one for cycles of the same shape. */
  first: number;
}

/**
 * A root is a block that no other block's death would free: nothing listed owns it, or it is
 * shared and has more counts than listed owners, or it stands for a cycle that nothing else holds.
 */
export interface Ownership {
  /** For each block, the one root that it is counted under. A root is counted under itself. */
  rootOf: Int32Array;
  cycles: Cycle[];
  /** What keeps a root alive. Rows of `dump()` do not say. */
  holderOf(root: number): Holder | "cycle" | undefined;
}

export function* findOwnership(blocks: readonly ReportedBlock[]): Steps<Ownership> {
  const parents = new Uint32Array(blocks.length);
  yield* forEach(blocks, ({ owns }) => {
    if (owns) for (const child of owns) parents[child]++;
  });

  const rootOf = new Int32Array(blocks.length);
  const pending: number[] = [];
  yield* forEach(blocks, ({ useCount = 0, owns }, index) => {
    const isRoot = !parents[index] || useCount > parents[index];
    rootOf[index] = isRoot ? index : -1;
    if (isRoot && owns) pending.push(index);
  });
  const claimChildren = (): boolean => {
    const parent = pending.pop();
    if (parent === undefined) return false;
    for (const child of blocks[parent].owns ?? []) {
      if (rootOf[child] >= 0) continue;
      rootOf[child] = rootOf[parent];
      pending.push(child);
    }
    return true;
  };
  yield* repeat(claimChildren);

  const isShared = (index: number): number => +(blocks[index].holder === "shared");
  const earlier = (best: number, other: number): number =>
    (isShared(other) - isShared(best) || compareOrigins(blocks[best], blocks[other])) > 0
      ? other
      : best;
  const cycles: Cycle[] = [];
  const cycleRoots = new Set<number>();
  for (const members of yield* findCycles(blocks)) {
    const first = members.reduce(earlier);
    cycles.push({ members, first });
    yield;
    if (rootOf[first] >= 0) continue;
    rootOf[first] = first;
    cycleRoots.add(first);
    pending.push(first);
    yield* repeat(claimChildren);
  }
  return {
    rootOf,
    cycles,
    holderOf: (root) => (cycleRoots.has(root) ? "cycle" : blocks[root].holder),
  };
}
