import { familyOf } from "../report/groups.js";
import type { PageRun, Snapshot, SnapshotBlock } from "../report/model.js";

/** A square of the map. */
export interface MapCell {
  /** The run at its middle. */
  run: PageRun;
  /** The commonest type there. A pool of one size class holds many, so the run cannot say. */
  type?: string;
}

/** Sampling makes the map's cost depend on its cells, and not on the number of blocks. */
const SAMPLES = 5;

/** Cuts the heap's pages into cells of `bytes` each. Memory between regions is left out. */
export function cellsOf({ pages, blocks }: Snapshot, bytes: number): MapCell[] {
  const cells: MapCell[] = [];
  let start = 0;
  for (const run of pages) {
    while ((cells.length + 0.5) * bytes < start + run.size) {
      const address = run.address + cells.length * bytes - start;
      const type = run.use === "blocks" ? typeNear(blocks, run, address, bytes) : undefined;
      cells.push({ run, type });
    }
    start += run.size;
  }
  return cells;
}

function typeNear(
  blocks: SnapshotBlock[],
  run: PageRun,
  address: number,
  bytes: number,
): string | undefined {
  const runStart = firstFrom(blocks, run.address);
  const runEnd = firstFrom(blocks, run.address + run.size);
  if (runStart >= runEnd) return undefined;
  // A cell in which no block starts takes after the block before it.
  const end = Math.max(runStart + 1, Math.min(runEnd, firstFrom(blocks, address + bytes)));
  const first = Math.max(runStart, Math.min(end - 1, firstFrom(blocks, address)));
  const types: string[] = [];
  for (let sample = 0; sample < SAMPLES; sample++) {
    types.push(familyOf(blocks[first + Math.floor((sample * (end - first)) / SAMPLES)].type));
  }
  const votes = types.map((type) => types.filter((other) => other === type).length);
  return types[votes.indexOf(Math.max(...votes))];
}

/** The index of the first block at or above `address`. */
function firstFrom(blocks: SnapshotBlock[], address: number): number {
  let low = 0;
  let high = blocks.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (blocks[middle].address < address) low = middle + 1;
    else high = middle;
  }
  return low;
}
