// A snapshot in steps, between which the heap is in use. It has the blocks of the first step. Their
// keys and links are read later, so a block that has died by then has none.

import { Abi, Holder, Leaf, Root } from "../core/abi.generated.js";
import { BlockList } from "../core/block-list.js";
import { blockAddress, liveSlotAt, stampOf } from "../core/slots.js";
import type { Store } from "../core/store.js";
import { addLayout, HOLDERS, summaryOf } from "../features/snapshots/snapshot.js";
import { Heap } from "../heap/heap.js";
import { isOthersChild, typeOfGuestChild } from "../pointers/parents.js";
import type { Snapshot, SnapshotBlock, SnapshotOptions } from "../report/model.js";
import { forEach, type Steps } from "../report/steps.js";
import { keyOfLeaf } from "../tables/leaves.js";
import { rowTypeNameOf } from "../tables/rows.js";
import { resized } from "../types/lengths.js";
import { forEachOwned, layoutOf } from "../types/relations.js";
import type { Type } from "../types/type.js";
import { type CopiedBlock, CopiedBlocks } from "./census.js";
import { sortBy } from "./sort.js";

/** Keys, or `owned` fields, in a step. */
const BATCH = 256;

/** A value that has `owned` fields, in the block that is at `index` in the list. */
type Parent = [index: number, type: Type, address: number];

class Capture {
  readonly layouts = new Map<Type, number>();
  readonly #store: Store;
  readonly #list = new BlockList();
  /** In the list's order. */
  readonly #rows: SnapshotBlock[];
  #hasTracked = false;
  /** Those of them that have `owned` fields. */
  readonly #owning: number[] = [];

  constructor(store: Store, count: number) {
    this.#rows = new Array(count);
    this.#store = store;
  }

  *blocks(census: CopiedBlocks): Steps<SnapshotBlock[]> {
    const rows = this.#rows;
    for (const slab of census.slabs) {
      this.#store.locked(() => census.forEachIn(slab, (block) => this.#add(block)));
      yield;
    }
    rows.length = this.#list.length;
    for (const record of census.types.keys()) yield* this.#addKeys(record);
    if (!this.#hasTracked) {
      yield* this.#addLinks((index) => index);
      return rows;
    }
    // A tracked resource's address is not its block's.
    const indexes: number[] = [];
    yield* forEach(rows, (_, index) => indexes.push(index));
    const order = yield* sortBy(indexes, (index) => rows[index].address, false);
    const positions = new Uint32Array(rows.length);
    const sorted: SnapshotBlock[] = [];
    yield* forEach(order, (index) => {
      positions[index] = sorted.push(rows[index]) - 1;
    });
    yield* this.#addLinks((index) => positions[index]);
    return sorted;
  }

  #add({ slot, word, address, size, type, count }: CopiedBlock): void {
    const store = this.#store;
    if (type?.resource?.isGone?.(blockAddress(store, slot))) return;
    let stamp = word & Abi.STAMP_MASK;
    // A block from `malloc` has no stamp until it is asked for one.
    if (
      stamp === Abi.LIVE &&
      liveSlotAt(store, address) === slot &&
      !store.types.registeredAt(slot)
    )
      stamp = stampOf(store, slot) || stamp;
    const holder = word >>> Abi.HOLDER_SHIFT;
    const [name, held] = [rowTypeNameOf(type), HOLDERS[holder] ?? "owner"];
    // A member that is added later costs the row a second object, and the collector its time.
    const row: SnapshotBlock =
      type && type.kind !== "foreign"
        ? { address, size, type: name, stamp, holder: held, layout: 0 }
        : { address, size, type: name, stamp, holder: held };
    const trace = store.tracer?.traceOf(slot, stamp);
    if (trace) row.site = trace.site;
    if (trace?.stack) row.stack = trace.stack;
    if (store.shared && store.isLive(slot, stamp)) row.worker = store.workerOf(slot);
    if (holder === Holder.Shared) row.useCount = count;
    if (type?.kind === "foreign") row.foreign = true;
    else if (type) addLayout(row, type, this.layouts);
    this.#hasTracked ||= type?.kind === "foreign";
    if (type?.owns) this.#owning.push(this.#list.length);
    this.#rows[this.#list.length] = row;
    this.#list.add(slot, stamp);
  }

  /** The place in the list of the live block in a slot, or -1 if that is a newer one. */
  #indexOf(slot: number): number {
    const index = this.#list.indexOf(slot);
    return index >= 0 && this.#list.stamp(index) === stampOf(this.#store, slot) ? index : -1;
  }

  *#addKeys(record: number): Steps<void> {
    const store = this.#store;
    const { wasm } = store;
    /** Returns the key to go on from, since its leaf may be gone by the next step. */
    const addFrom = (first: Uint8Array): Uint8Array | undefined => {
      const buffer = store.load(store.root + Root.keyBuffer);
      store.bytes(buffer, first.length).set(first);
      let leaf = wasm.nextKey(record, buffer, first.length, true) >>> 0;
      for (let count = 0; leaf; count++) {
        const length = store.load(leaf + Leaf.length);
        if (count === BATCH) return store.bytes(leaf + Leaf.SIZE, length).slice();
        const row = this.#rows[this.#indexOf(wasm.slotOfLeaf(leaf) >>> 2)];
        const key = keyOfLeaf(store, leaf);
        if (row?.holder === "key") row.key = typeof key === "string" ? key : [...key];
        leaf = wasm.nextKey(record, leaf + Leaf.SIZE, length, false) >>> 0;
      }
      return undefined;
    };
    for (let next: Uint8Array | undefined = new Uint8Array(); next; yield) {
      const first: Uint8Array = next;
      next = store.locked(() => addFrom(first));
    }
  }

  *#addLinks(positionOf: (index: number) => number): Steps<void> {
    const store = this.#store;
    const list = this.#list;
    const pending: Parent[] = [];
    const seen = new Set<number>();
    let work = 0;
    const link = (parent: number, field: Type, at: number): void => {
      work++;
      const slot = liveSlotAt(store, store.data.getUint32(at, true));
      const child = this.#indexOf(slot);
      if (child < 0 || ["owner", "key"].includes(this.#rows[child].holder)) return;
      if (isOthersChild(store, slot, at)) return;
      const row = this.#rows[parent];
      // An array that is pushed to keeps room for 16 more.
      if (row.owns) row.owns.push(positionOf(child));
      else row.owns = [positionOf(child)];
      if (store.types.registeredAt(slot) || seen.has(slot)) return;
      seen.add(slot);
      const type = typeOfGuestChild(store, field, slot);
      if (type?.owns) pending.push([child, type, blockAddress(store, slot)]);
    };
    const visit = (index: number, part?: Type, start?: number): void => {
      const slot = list.slot(index);
      if (!store.isLive(slot, list.stamp(index))) return;
      const type = part ?? (store.types.typeAt(slot) as Type);
      const address = start ?? blockAddress(store, slot);
      const { element, length = 0 } = type.definition;
      const now = element && length > BATCH ? resized(type, BATCH) : type;
      if (now !== type) pending.push([index, resized(type, length - BATCH), address + now.size]);
      store.reach(address + now.size);
      forEachOwned(now, address, (field, at) => link(index, field, at));
    };
    for (let next = 0; next < this.#owning.length || pending.length; yield) {
      store.locked(() => {
        for (work = 0; work < BATCH; work++) {
          const parent = pending.pop();
          if (parent) visit(...parent);
          else if (next < this.#owning.length) visit(this.#owning[next++]);
        }
      });
    }
  }
}

/** Without contents. A heap of another copy of keyheap can only be read in one step. */
export function* captureInSteps(heap: {
  snapshot(options?: SnapshotOptions): Snapshot;
}): Steps<Snapshot> {
  if (!(heap instanceof Heap)) return heap.snapshot({ bytes: 0 });
  const { store } = heap;
  const [summary, census] = store.locked(
    () => [summaryOf(store), new CopiedBlocks(store)] as const,
  );
  yield;
  const capture = new Capture(store, summary.stats.liveBlocks);
  const blocks = yield* capture.blocks(census);
  return { ...summary, layouts: [...capture.layouts.keys()].map(layoutOf), blocks };
}
