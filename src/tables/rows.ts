// `heap.dump` and `heap.stats`. Both walk the slabs when they are called, so allocating keeps no
// records for them.

import { Abi, Root, Slab } from "../core/abi.generated.js";
import { HandleLayout } from "../core/handles.js";
import type { RegisteredType } from "../core/registry.js";
import { blockAddress, firstSlot, forEachLive, forEachRun, holdsMetadata } from "../core/slots.js";
import type { Store } from "../core/store.js";
import type { DumpOptions, Row, Stats } from "../report/model.js";
import { unsized } from "../types/lengths.js";
import { isA } from "../types/relations.js";
import type { Type } from "../types/type.js";
import { keyOfLeaf, leavesBySlot } from "./leaves.js";

export function rowTypeNameOf(type: Type | undefined): string {
  return type?.kind === "chars" ? "string" : (type?.name ?? "malloc");
}

export function rowAt(store: Store, slot: number, type: Type | undefined, leaf?: number): Row {
  const address = blockAddress(store, slot);
  const row: Row = { address, size: store.sizeOf(slot, type), type: rowTypeNameOf(type) };
  if (type?.resource) {
    row.address = store.load(address + HandleLayout.address) || address;
    row.size = store.load(address + HandleLayout.size);
  }
  if (leaf) {
    const key = keyOfLeaf(store, leaf);
    row.key = typeof key === "string" ? key : [...key];
  }
  const trace = store.tracer?.traceOf(slot, store.words[slot] & Abi.STAMP_MASK);
  if (trace) row.site = trace.site;
  if (trace?.stack) row.stack = trace.stack;
  const worker = store.workerOf(slot);
  if (worker !== undefined) row.worker = worker;
  return row;
}

/**
 * Returns the rows of the live blocks that pass a test, in address order. `extend` may add to each
 * row. If `among` is given, it looks only at the blocks of those types.
 */
export function listRows<Result extends Row = Row>(
  store: Store,
  isWanted: (slot: number, type: Type | undefined) => boolean,
  extend?: (row: Row, slot: number, type: Type | undefined) => void,
  among?: RegisteredType[],
): Result[] {
  const rows: Row[] = [];
  let isSorted = true;
  store.locked(() => {
    const leaves = leavesBySlot(
      store,
      among?.map(({ record }) => record),
    );
    const read = (slot: number): Row | undefined => {
      const type = store.types.typeAt(slot);
      if (!isWanted(slot, type) || type?.resource?.isGone?.(blockAddress(store, slot)))
        return undefined;
      const row = rowAt(store, slot, type, leaves.get(slot));
      if (type?.resource) isSorted = false;
      extend?.(row, slot, type);
      return row;
    };
    const add = (slot: number): void => {
      const row = store.readWhole(slot, read);
      if (row) rows.push(row);
    };
    const blocks = among && store.types.blocksOf(among);
    if (!blocks) forEachLive(store, add);
    for (let index = 0; blocks && index < blocks.length; index++) add(blocks.slot(index));
  });
  return (isSorted ? rows : rows.sort((a, b) => a.address - b.address)) as Result[];
}

/** Returns the part of a type's name that is the same at every length. */
function stemOf(name: string): string {
  return name.split(/[[ ]/, 1)[0];
}

export function dump(store: Store, { type: wanted, since }: DumpOptions): Row[] {
  const isNew = store.marks.since(since);
  if (wanted === undefined) return listRows(store, isNew);
  const isName = typeof wanted === "string";
  const matches = (type: Type | undefined): boolean =>
    isName
      ? rowTypeNameOf(type) === wanted || (type?.kind === "array" && unsized(type).name === wanted)
      : !!type && isA(type, wanted as Type);
  const among = isName
    ? store
        .locked(() => store.types.all())
        .filter(({ type }) => stemOf(rowTypeNameOf(type)) === stemOf(wanted))
    : store.types.withDerived(wanted as Type);
  const isWanted = (slot: number, type: Type | undefined): boolean => matches(type) && isNew(slot);
  return listRows(
    store,
    isWanted,
    undefined,
    wanted === rowTypeNameOf(undefined) ? undefined : among,
  );
}

export function countLive(store: Store, slab: number): number {
  const end = firstSlot(slab) + store.load(slab + Slab.capacity);
  let count = 0;
  for (let slot = firstSlot(slab); slot < end; slot++) count += store.words[slot] & Abi.LIVE;
  return count;
}

export function statsOf(store: Store): Stats {
  return store.locked(() => {
    let liveBlocks = 0;
    let liveBytes = 0;
    let pooledBytes = 0;
    forEachRun(store, (slab, pool) => {
      if (!pool || holdsMetadata(store, pool)) return;
      const count = countLive(store, slab);
      const size = store.load(slab + Slab.blockSize);
      liveBlocks += count;
      liveBytes += count * size;
      pooledBytes += (store.load(slab + Slab.capacity) - count) * size;
    });
    const freeBytes = store.load(store.root + Root.freePages) * Abi.PAGE_SIZE;
    const totalBytes = store.load(store.root + Root.heldBytes);
    const metadataBytes = totalBytes - liveBytes - pooledBytes - freeBytes;
    const peakBytes = store.load(store.root + Root.peakBytes);
    return { liveBlocks, liveBytes, pooledBytes, freeBytes, metadataBytes, totalBytes, peakBytes };
  });
}
