import { Abi, Holder, Note, Pool, Root, Slab } from "../../core/abi.generated.js";
import {
  blockAddress,
  forEachRun,
  holderOf,
  holdsMetadata,
  liveSlotAt,
  noteOf,
  stampOf,
} from "../../core/slots.js";
import type { Store } from "../../core/store.js";
import { forEachLink, isOthersChild } from "../../pointers/parents.js";
import type { Holder as HolderName, PageRun, Snapshot, SnapshotBlock } from "../../report/model.js";
import { countLive, listRows, rowTypeNameOf, statsOf } from "../../tables/rows.js";
import { unsized } from "../../types/lengths.js";
import { layoutOf } from "../../types/relations.js";
import type { Type } from "../../types/type.js";

/**
 * The name of each `Holder` in a snapshot. A block in transit or being destroyed is shown as
 * "owner".
 */
export const HOLDERS: HolderName[] = ["none", "owner", "parent", "key", "shared"];
const HEX_DIGITS = "0123456789abcdef";

function hexOfRange({ data }: Store, address: number, size: number): string {
  const codes: number[] = [];
  let text = "";
  for (let offset = 0; offset < size; offset++) {
    const byte = data.getUint8(address + offset);
    codes.push(HEX_DIGITS.charCodeAt(byte >> 4), HEX_DIGITS.charCodeAt(byte & 15));
    if (codes.length === Abi.PAGE_SIZE) text += String.fromCharCode(...codes.splice(0));
  }
  return text + String.fromCharCode(...codes);
}

function pageRunsOf(store: Store): PageRun[] {
  const pages: PageRun[] = [];
  forEachRun(store, (address, pool) => {
    const size = store.load(address + Slab.pages) * Abi.PAGE_SIZE;
    const run: PageRun = { address, size, use: pool ? "metadata" : "free", liveBytes: 0 };
    if (pool && !holdsMetadata(store, pool)) {
      const record = store.load(pool + Pool.type);
      const isSingle = store.load(address + Slab.capacity) === 1;
      const single = isSingle && liveSlotAt(store, store.load(address + Slab.base));
      run.use = "blocks";
      run.type = rowTypeNameOf(
        record
          ? store.types.ofRecord(record)?.type
          : single
            ? store.types.typeAt(single)
            : undefined,
      );
      run.liveBytes = countLive(store, address) * store.load(address + Slab.blockSize);
    }
    pages.push(run);
  });
  return pages;
}

/** Returns the index of the first block that is not below an address. The blocks must be sorted. */
function firstBlockFrom(blocks: SnapshotBlock[], address: number): number {
  let low = 0;
  for (let high = blocks.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (blocks[middle].address < address) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * Gives a block the index of its type's layout. `layouts` has the indices so far, and is added to.
 */
export function addLayout(block: SnapshotBlock, type: Type, layouts: Map<Type, number>): void {
  const isArray = type.kind === "array";
  const described = isArray ? (type.definition.element as Type) : unsized(type);
  if (!layouts.has(described)) layouts.set(described, layouts.size);
  block.layout = layouts.get(described);
  if (isArray) block.length = type.definition.length;
}

/** Returns a snapshot that has no blocks yet. Call it under the lock. */
export function summaryOf(store: Store): Snapshot {
  return {
    format: "keyheap-snapshot",
    version: 1,
    heap: store.load(store.root + Root.identity),
    stats: statsOf(store),
    layouts: [],
    blocks: [],
    pages: pageRunsOf(store),
    ...(store.caveats.size > 0 && { notes: [...store.caveats] }),
  };
}

/** Takes a snapshot, with up to `bytes` of each block's contents. Call it under the lock. */
export function snapshotOf(
  store: Store,
  isWanted: (slot: number) => boolean,
  bytes: number,
): Snapshot {
  const layouts = new Map<Type, number>();
  /**
   * The rows of tracked resources, by the address of their handles. Such a row shows the resource's
   * own address instead.
   */
  const tracked = new Map<number, SnapshotBlock>();

  const blocks = listRows<SnapshotBlock>(store, isWanted, (row, slot, type) => {
    const block = row as SnapshotBlock;
    const address = blockAddress(store, slot);
    const holder = holderOf(store, slot);
    block.stamp = stampOf(store, slot);
    block.holder = HOLDERS[holder] ?? "owner";
    if (holder === Holder.Shared) block.useCount = store.load(noteOf(store, slot) + Note.count);
    if (type?.resource) {
      block.foreign = true;
      tracked.set(address, block);
      return;
    }
    if (bytes) block.bytes = hexOfRange(store, address, Math.min(bytes, block.size));
    if (type) addLayout(block, type, layouts);
  });

  const indexOf = (address: number): number => {
    const row = tracked.get(address);
    const wanted = row?.address ?? address;
    for (let index = firstBlockFrom(blocks, wanted); blocks[index]?.address === wanted; index++) {
      if (row ? blocks[index] === row : !blocks[index].foreign) return index;
    }
    return -1;
  };
  forEachLink(store, (parentAddress, childAddress, field) => {
    const [parent, child] = [indexOf(parentAddress), indexOf(childAddress)];
    if (parent < 0 || child < 0 || ["owner", "key"].includes(blocks[child].holder)) return;
    // If a guest has freed a field's child, the field may now point at another parent's child.
    if (isOthersChild(store, liveSlotAt(store, childAddress), field)) return;
    blocks[parent].owns ??= [];
    blocks[parent].owns.push(child);
  });
  return { ...summaryOf(store), layouts: [...layouts.keys()].map(layoutOf), blocks };
}
