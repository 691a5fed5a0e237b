// Ledgers as a snapshot's parts.

import type { PageRun, SnapshotBlock, Stats } from "../report/model.js";
import type { BlockTable, Call } from "./block-table.js";

/** A guest whose ledger has just been folded. */
export interface Inventory {
  name: string;
  memory: WebAssembly.Memory;
  table: BlockTable;
}

const UNTYPED = "malloc";
/** The page map has about this many runs at most. */
const MOST_RUNS = 4096;
const SMALLEST_RUN = 1024;

function typeOf(call: Call | undefined, stamp: number): string {
  return call?.objects?.get(stamp)?.name ?? UNTYPED;
}

function hexOf(bytes: Uint8Array): string {
  let text = "";
  for (const byte of bytes) text += (byte + 0x100).toString(16).slice(1);
  return text;
}

/** The blocks that are newer than a mark. What came with an object is listed under it. */
export function blocksOf(inventories: Inventory[], since: number, bytes: number): SnapshotBlock[] {
  const listed: [SnapshotBlock, Call | undefined][] = [];
  for (const { name, memory, table } of inventories) {
    const { addresses, sizes, stamps, calls, count } = table.live;
    const contents = new Uint8Array(memory.buffer);
    for (let index = 0; index < count; index++) {
      const [address, size, stamp, call] = [
        addresses[index],
        sizes[index],
        stamps[index],
        calls[index],
      ];
      if (stamp <= since || call?.isForHeap) continue;
      const block: SnapshotBlock = {
        address,
        size,
        type: typeOf(call, stamp),
        guest: name,
        stamp,
        holder: "none",
      };
      if (call?.site) block.site = call.site;
      if (call?.isFinalizable) block.finalizable = true;
      if (bytes) block.bytes = hexOf(contents.subarray(address, address + Math.min(size, bytes)));
      listed.push([block, call]);
    }
  }
  if (inventories.length > 1) listed.sort(([a], [b]) => a.address - b.address);

  const parents = new Map<Call | undefined, SnapshotBlock>();
  for (const [block, call] of listed) if (call?.objects?.has(block.stamp)) parents.set(call, block);
  return listed.map(([block, call], index) => {
    const parent = call?.objects?.has(block.stamp) ? undefined : parents.get(call);
    if (parent) {
      block.holder = "parent";
      parent.owns ??= [];
      parent.owns.push(index);
    }
    return block;
  });
}

/** An attached heap's regions count as pooled: that heap says what is in them. */
export function statsOf(inventories: Inventory[]): Stats {
  const stats = {
    liveBlocks: 0,
    liveBytes: 0,
    pooledBytes: 0,
    freeBytes: 0,
    metadataBytes: 0,
    totalBytes: 0,
    peakBytes: 0,
  };
  for (const { table } of inventories) {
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
export function pagesOf({ table }: Inventory): PageRun[] {
  const { addresses, sizes, stamps, calls, count } = table.live;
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
