// `heap.adopt` and `heap.retain`, which make a pointer from an address.

import { Holder } from "../core/abi.generated.js";
import { refuseAddress } from "../core/faults.js";
import type { Block, TypedBlock } from "../core/seams.js";
import { holderOf, liveSlotAt } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { checkAddress, fail, hex } from "../types/error.js";
import { checkIsA } from "../types/relations.js";
import { checkType, isUnsized, type Type } from "../types/type.js";
import { refuseDead } from "./destroy.js";
import { withFittedLength } from "./locate.js";
import { type Owned, takeOwnership } from "./owned.js";
import { forEachLink, parentOf } from "./parents.js";
import { addCount, beginSharing, Shared } from "./shared.js";
import { PointerState } from "./state.js";

const ADVICE: Partial<Record<Holder, string>> = {
  [Holder.Parent]: "take() on its parent",
  [Holder.Key]: "keys.take()",
  [Holder.Shared]: "retain()",
};

/** Gives a block from `malloc` the type that it is adopted as, or checks the one that it has. */
export function typeAs(store: Store, slot: number, address: number, wanted: Type): Type {
  store.register(wanted);
  const own = store.types.typeAt(slot);
  if (own) {
    checkIsA(own, wanted, address);
    return own;
  }
  // `malloc` may have rounded the block up, and destructors must not run on the spare bytes.
  if (isUnsized(wanted) && !wanted.isPlain) {
    fail(
      "TYPE_MISMATCH",
      `The length of the ${wanted.name} at ${hex(address)} is not known. Give it.`,
    );
  }
  const room = store.sizeOf(slot, undefined);
  const type =
    wanted.definition.adopt?.(store, address, room) ??
    withFittedLength(store, wanted, address, room);
  if (type.size > room || address % type.align || type.resource) {
    fail("TYPE_MISMATCH", `The ${room}-byte block at ${hex(address)} cannot hold a ${type.name}.`);
  }
  store.retype(slot, type);
  return type;
}

/** Whether some `owned` field still holds a child. A guest may have moved or removed it. */
function isLinked(store: Store, slot: number, address: number): boolean {
  let isFound = parentOf(store, slot) !== 0;
  const type = store.types.typeAt(slot);
  const look = (_parent: number, child: number): void => {
    isFound ||= child === address;
  };
  if (!isFound) forEachLink(store, look, type && [type]);
  return isFound;
}

/**
 * Returns the block at an address as a `type`. Throws if it has any holder other than `allowed`.
 */
function unownedBlockAt(store: Store, type: Type, given: number, allowed: Holder): Block {
  checkType(type, "The type");
  const address = checkAddress(given);
  const slot = liveSlotAt(store, address) || refuseAddress(store, address, "USE_AFTER_FREE");
  const holder = holderOf(store, slot);
  const isLoose = holder === Holder.Parent && !isLinked(store, slot, address);
  if (holder !== Holder.None && holder !== allowed && !isLoose) {
    const advice = ADVICE[holder] ?? "view(), or move() its owner";
    const name = store.types.typeAt(slot)?.name ?? "block";
    fail("ALREADY_OWNED", `The ${name} at ${hex(address)} has an owner. Use ${advice}.`);
  }
  ensureStack(store, StackRoom.Operation);
  typeAs(store, slot, address, type);
  return store.blockAt(slot);
}

export function adopt(store: Store, type: Type, address: number): Owned {
  return store.locked(() =>
    takeOwnership(store, unownedBlockAt(store, type, address, Holder.None), type),
  );
}

export function retain(store: Store, type: Type, address: number): Shared {
  return store.locked(() => {
    const block = unownedBlockAt(store, type, address, Holder.Shared);
    if (holderOf(store, block.slot) !== Holder.Shared) beginSharing(store, block);
    else if (!addCount(store, block.slot)) refuseDead(store, block.stamp, type, block.address);
    return new Shared(PointerState.of(store, block as TypedBlock, type));
  });
}
