// Destroying blocks whoever holds them: a pool's, a dead worker's, or all that are left.

import { Abi, Holder } from "../core/abi.generated.js";
import type { Site } from "../core/sites.js";
import { forEachLive, holderOf, liveSlotAt, readWhole } from "../core/slots.js";
import type { Block, Store } from "../core/store.js";
import { destroy } from "../pointers/destroy.js";
import type { Type } from "../types/type.js";
import { forEachLink } from "./parents.js";

export function findBlocks(
  store: Store,
  isWanted: (slot: number, type: Type | undefined) => boolean,
): Block[] {
  const blocks: Block[] = [];
  const read = (slot: number): Block | false =>
    isWanted(slot, store.bindings.typeAt(slot)) && store.blockAt(slot);
  forEachLive(store, (slot) => {
    const block = readWhole(store, slot, read);
    if (block) blocks.push(block);
  });
  return blocks;
}

/** Empties the fields by which other blocks hold `victims`. Returns what victims hold, by address. */
function orphan(store: Store, victims: Block[]): Set<number> {
  const addresses = new Set(victims.map((block) => block.address));
  const children = new Set<number>();
  forEachLink(store, (parent, child, at) => {
    if (addresses.has(parent)) children.add(child);
    else if (addresses.has(child)) store.data.setUint32(at, 0);
  });
  return children;
}

/** The newest go first, as on a stack, but a parent before its children. */
export function purge(store: Store, blocks: Block[], site: Site | undefined): void {
  // A block whose destructor has called this is not ours to destroy, and must lose its children.
  const victims = blocks.filter(({ slot }) => holderOf(store, slot) !== Holder.Dying);
  const children = orphan(store, victims);
  const age = ({ address, stamp }: Block): number =>
    ((store.lastStamp - stamp) & Abi.STAMP_MASK) + (children.has(address) ? Abi.STAMP_MASK : 0);
  const oldestFirst = [...victims].sort((a, b) => age(b) - age(a));
  try {
    destroy(store, oldestFirst, site);
  } finally {
    // A destructor may have moved a victim into a block that stays.
    if (!store.hasEnded && victims.some(({ type }) => type && !type.isPlain)) {
      const gone = victims.filter(({ address }) => !liveSlotAt(store, address));
      orphan(store, gone);
    }
  }
}
