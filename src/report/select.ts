import type { Row, SnapshotBlock } from "./model.js";
import { forEach, type Steps } from "./steps.js";

/** A snapshot's block, or a row of `dump()`, which says nothing of ownership. */
export type ReportedBlock = Row & Partial<SnapshotBlock>;

/** The blocks that pass, with each `owns` renumbered to refer to the result. */
export function* select<Item extends ReportedBlock>(
  blocks: readonly Item[],
  passes: (block: Item, index: number) => boolean,
): Steps<Item[]> {
  const kept: Item[] = [];
  const newIndex = new Int32Array(blocks.length);
  yield* forEach(blocks, (block, index) => {
    newIndex[index] = passes(block, index) ? kept.push(block) - 1 : -1;
  });
  if (kept.length === blocks.length) return kept;
  yield* forEach(kept, (block, index) => {
    const owns = block.owns?.map((child) => newIndex[child]).filter((child) => child >= 0);
    if (owns) kept[index] = { ...block, owns };
  });
  return kept;
}
