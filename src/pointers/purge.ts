// Destroying many blocks at once, whoever holds them: those of a pool, those of a dead worker, or
// all that are left in the heap.

import { Holder } from "../core/abi.generated.js";
import type { BlockList } from "../core/block-list.js";
import type { Site } from "../core/sites.js";
import { holderOf, liveSlotAt } from "../core/slots.js";
import type { Store } from "../core/store.js";
import type { Type } from "../types/type.js";
import { Destruction } from "./destroy.js";
import { fieldOf, forEachLink, linksMade, parentOf, wasCountLinked } from "./parents.js";

/** A guest may have put a block with one of these holders in any field. */
const LOOSE = [Holder.None, Holder.Parent];

/**
 * Empties the `owned` fields in surviving blocks that hold `victims`. Returns a flag for each
 * victim, which is 1 if its parent is a victim too. It searches the possible parents only if the
 * parent of some victim has not been recorded.
 */
function unlinkVictims(store: Store, victims: BlockList): Uint8Array {
  const isChild = new Uint8Array(victims.length);
  const isVictim = (slot: number): boolean =>
    victims.indexOf(slot) >= 0 && holderOf(store, slot) !== Holder.Dying;
  const unlink = (parent: number, index: number, field: number): void => {
    if (isVictim(parent)) isChild[index] = 1;
    else store.data.setUint32(field, 0);
  };
  const strays = new Set<Type | undefined>();
  for (let index = 0; index < victims.length; index++) {
    const slot = victims.slot(index);
    const holder = holderOf(store, slot);
    const parent = parentOf(store, slot);
    if (parent) unlink(parent, index, fieldOf(store, slot));
    else if (holder === Holder.Shared ? wasCountLinked(store, slot) : LOOSE.includes(holder))
      strays.add(store.types.typeAt(slot));
  }
  const look = (parent: number, child: number, field: number): void => {
    const slot = liveSlotAt(store, child);
    if (isVictim(slot)) unlink(liveSlotAt(store, parent), victims.indexOf(slot), field);
  };
  if (strays.size)
    forEachLink(store, look, strays.has(undefined) ? undefined : ([...strays] as Type[]));
  return isChild;
}

/**
 * Destroys blocks from the newest to the oldest, except that a parent always goes before its
 * children.
 */
export function purge(store: Store, victims: BlockList, site: Site | undefined): void {
  const inOrder = victims.byAge(
    store.lastStamp,
    store.locked(() => unlinkVictims(store, victims)),
  );
  const destruction = new Destruction(store);
  const linksBefore = linksMade;
  destruction.runDestructors(inOrder);
  try {
    // A destructor may have moved a victim into a block that stays.
    if (!store.hasEnded && linksMade !== linksBefore) {
      forEachLink(store, (_parent, child, field) => {
        const slot = liveSlotAt(store, child);
        const isDying = victims.indexOf(slot) >= 0 && holderOf(store, slot) === Holder.Dying;
        if (isDying) store.data.setUint32(field, 0);
      });
    }
  } finally {
    destruction.run(site);
  }
}
