// Turns the tables of live blocks into the parts of a snapshot.

import { loadersFieldOf } from "../report/merge.js";
import type { PageRun, Snapshot, SnapshotBlock, Stats } from "../report/model.js";
import { placeOf, UNTYPED } from "./holdings.js";
import { findOwners, NO_OWNER } from "./owners.js";
import type { Recorder } from "./recorder.js";

/** An instance whose table has just been brought up to date. */
export interface Inventory {
  name: string;
  recorder: Recorder;
  /** As in a snapshot's `loaders`. */
  loader?: string;
}

/** Some of an instance's blocks, chosen by their index in its table. */
type InventorySelection = [Inventory, isListed: (index: number) => boolean];

/** The page map has about this many runs at most. */
const MOST_RUNS = 4096;
const SMALLEST_RUN = 1024;

function hexOf(bytes: Uint8Array): string {
  let text = "";
  for (const byte of bytes) text += (byte + 0x100).toString(16).slice(1);
  return text;
}

/** One block of a table, with `bytes` of its contents and without its owner. */
export function blockAt(
  { name, recorder }: Inventory,
  index: number,
  bytes: number,
): SnapshotBlock {
  const { addresses, sizes, stamps, calls } = recorder.table.live;
  const [address, size, stamp, call] = [
    addresses[index],
    sizes[index],
    stamps[index],
    calls[index],
  ];
  const type = call?.objects?.get(stamp)?.name ?? UNTYPED;
  const block: SnapshotBlock = { address, size, type, guest: name, stamp, holder: "none" };
  Object.assign(block, placeOf(call?.line?.path));
  const inWasm = recorder.table.live.wasmStacks[index]?.();
  if (inWasm?.length)
    block.stack = [...inWasm, ...(block.stack ?? (block.site ? [block.site] : []))];
  if (call?.isFinalizable) block.finalizable = true;
  if (bytes)
    block.bytes = hexOf(new Uint8Array(recorder.memory.buffer, address, Math.min(size, bytes)));
  return block;
}

/** The chosen blocks in address order, each listed under its owner if that is chosen too. */
export function blocksOf(selections: InventorySelection[], bytes: number): SnapshotBlock[] {
  const blocks: SnapshotBlock[] = [];
  const parents = new Map<SnapshotBlock, SnapshotBlock>();
  for (const [inventory, isListed] of selections) {
    const { table, memory } = inventory.recorder;
    const byIndex = new Array<SnapshotBlock>(table.live.count);
    for (let index = 0; index < table.live.count; index++) {
      if (!isListed(index)) continue;
      byIndex[index] = blockAt(inventory, index, bytes);
      blocks.push(byIndex[index]);
    }
    findOwners(table.live, memory, isListed).forEach((owner, index) => {
      if (owner !== NO_OWNER) parents.set(byIndex[index], byIndex[owner]);
    });
  }
  if (selections.length > 1) blocks.sort((a, b) => a.address - b.address);
  blocks.forEach((block, index) => {
    const parent = parents.get(block);
    if (!parent) return;
    block.holder = "parent";
    parent.owns ??= [];
    parent.owns.push(index);
  });
  return blocks;
}

/** The libraries' own blocks that are newer than a stamp. */
export function blocksSince(
  inventories: Inventory[],
  since: number,
  bytes: number,
): SnapshotBlock[] {
  const selections = inventories.map((inventory): InventorySelection => {
    const { stamps, calls } = inventory.recorder.table.live;
    return [inventory, (index) => stamps[index] > since && !calls[index]?.isForHeap];
  });
  return blocksOf(selections, bytes);
}

export function librarySnapshotOf(
  inventories: Inventory[],
  blocks: SnapshotBlock[],
  identity: number,
): Snapshot {
  const notes = notesOn(inventories);
  const loaders = inventories.flatMap(({ name, loader }): [string, string[]][] =>
    loader ? [[name, [loader]]] : [],
  );
  return {
    format: "keyheap-snapshot",
    version: 1,
    heap: identity,
    stats: libraryStatsOf(inventories),
    layouts: [],
    blocks,
    // Two memories cannot be drawn as one map.
    pages: inventories.length === 1 ? pagesOf(inventories[0]) : [],
    ...(notes.length && { notes }),
    ...loadersFieldOf(loaders),
  };
}

export function notesOn(inventories: readonly Inventory[]): string[] {
  return inventories.flatMap(({ name, recorder }) => {
    const { damage } = recorder.table.walker;
    return damage ? `${name} has a fault of its own. ${damage}` : [];
  });
}

/** An attached heap's regions count as pooled: that heap says what is in them. */
export function libraryStatsOf(inventories: Inventory[]): Stats {
  const stats = {
    liveBlocks: 0,
    liveBytes: 0,
    pooledBytes: 0,
    freeBytes: 0,
    metadataBytes: 0,
    totalBytes: 0,
    peakBytes: 0,
  };
  for (const { table } of inventories.map(({ recorder }) => recorder)) {
    const { sizes, calls, count } = table.live;
    for (let index = 0; index < count; index++) {
      if (calls[index]?.isForHeap) stats.pooledBytes += sizes[index];
      else {
        stats.liveBlocks++;
        stats.liveBytes += sizes[index];
      }
    }
    stats.freeBytes += table.totals.freeBytes;
    stats.totalBytes += table.totals.totalBytes;
    stats.peakBytes += table.peakBytes;
  }
  stats.metadataBytes = stats.totalBytes - stats.liveBytes - stats.pooledBytes - stats.freeBytes;
  return stats;
}

/** These allocators have no pages, so a run is a stretch of neighbours, named for its largest. */
function pagesOf({ recorder }: Inventory): PageRun[] {
  const { addresses, sizes, stamps, calls, count } = recorder.table.live;
  const span = count && addresses[count - 1] + sizes[count - 1] - addresses[0];
  const grain = Math.max(SMALLEST_RUN, span / MOST_RUNS);
  const runs: PageRun[] = [];
  let [run, largest]: [PageRun | undefined, number] = [undefined, 0];
  for (let index = 0; index < count; index++) {
    const [address, size, call] = [addresses[index], sizes[index], calls[index]];
    const end: number = run ? run.address + run.size : address;
    const isApart = address - end >= grain;
    if (isApart) runs.push({ address: end, size: address - end, use: "free", liveBytes: 0 });
    if (!run || isApart || run.size >= grain) {
      run = {
        address: isApart ? address : end,
        size: 0,
        use: "blocks",
        type: UNTYPED,
        liveBytes: 0,
      };
      runs.push(run);
      largest = 0;
    }
    run.size = address + size - run.address;
    if (!call?.isForHeap) run.liveBytes += size;
    if (size <= largest) continue;
    largest = size;
    run.type =
      call?.objects?.get(stamps[index])?.name ??
      call?.objects?.values().next().value?.name ??
      UNTYPED;
  }
  return runs;
}
