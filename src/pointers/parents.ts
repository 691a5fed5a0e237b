// Which block owns which through `owned` fields. For each child, the heap records the field that
// the host gave it to. A guest can change a field without telling the heap, so such a record is
// trusted only while the field still holds the child's address.

import { Holder, Note } from "../core/abi.generated.js";
import {
  blockAddress,
  firstSlot,
  holderOf,
  liveSlotAt,
  noteOf,
  slabOf,
  slotAround,
} from "../core/slots.js";
import type { Store } from "../core/store.js";
import { HeapError } from "../types/error.js";
import { forEachOwned, mayOwn } from "../types/relations.js";
import { isUnsized, type Type } from "../types/type.js";

/**
 * A shared block has no keeper. That word of its note holds a serial number and the bit `LINKED`.
 */
export const SERIAL = Note.keeper;
/** Set once some `owned` field has been given a reference to the shared block. */
export const LINKED = 1 << 31;

/**
 * For each heap, the fields whose child a guest is known to have freed, with the address that each
 * holds.
 */
const staleFields = /* @__PURE__ */ new WeakMap<Store, Map<number, number>>();

/** Counts the children that have been moved into fields, in any heap. */
export let linksMade = 0;

/** Returns the table in which the children in a slot's slab remember their fields. */
export function parentTable(
  store: Store,
  slot: number,
  mayCreate = false,
): Uint32Array | undefined {
  store.windows.catchUp();
  return store.windowOn(slot).parentTable(mayCreate);
}

function indexInSlab(slot: number): number {
  return slot - firstSlot(slabOf(slot));
}

/** Returns the field that a child was given to, or 0 if there was no room to remember it. */
export function fieldOf(store: Store, slot: number): number {
  return parentTable(store, slot)?.[indexInSlab(slot)] ?? 0;
}

function fieldHolds(store: Store, field: number, address: number): boolean {
  return store.reach(field + 4) && store.data.getUint32(field, true) === address;
}

/** Records that the host has put the block at an address in a field. */
export function noteLink(store: Store, slot: number, address: number, field: number): void {
  linksMade++;
  staleFields.get(store)?.delete(field);
  if (holderOf(store, slot) === Holder.Shared) {
    noteCountLinked(store, slot);
    return;
  }
  const table = parentTable(store, slot);
  const earlier = table?.[indexInSlab(slot)];
  // The host empties a field when it removes the child. So if the earlier field still holds this
  // address, a guest must have freed its child.
  if (earlier && earlier !== field && fieldHolds(store, earlier, address))
    staleFields.set(store, (staleFields.get(store) ?? new Map()).set(earlier, address));
  if (table) table[indexInSlab(slot)] = field;
}

export function noteCountLinked(store: Store, slot: number): void {
  const address = noteOf(store, slot) + SERIAL;
  store.write(address, store.load(address) | LINKED);
}

export function wasCountLinked(store: Store, slot: number): boolean {
  return (store.load(noteOf(store, slot) + SERIAL) & LINKED) !== 0;
}

/** Returns the slot of a block's parent, if the field that it was given to still holds it, or else 0. */
export function parentOf(store: Store, slot: number): number {
  const field = holderOf(store, slot) === Holder.Parent ? fieldOf(store, slot) : 0;
  const parent = field && slotAround(store, field);
  if (!parent || !liveSlotAt(store, blockAddress(store, parent))) return 0;
  const isHeld = fieldHolds(store, field, blockAddress(store, slot));
  return isHeld && store.types.registeredAt(parent)?.type.owns ? parent : 0;
}

/**
 * Whether the field at `at` has the address of a block that belongs to another field. That happens
 * when a guest frees a child and the address is reused. But a guest that removes an element by
 * copying the last one over it also leaves two fields with one address. So within one parent a
 * field is believed, unless it is known to be stale.
 */
export function isOthersChild(store: Store, slot: number, at: number): boolean {
  const holder = holderOf(store, slot);
  if (holder === Holder.Shared) return !wasCountLinked(store, slot);
  const parent = holder === Holder.Parent && fieldOf(store, slot) !== at && parentOf(store, slot);
  if (!parent) return false;
  const isKnownStale = staleFields.get(store)?.get(at) === blockAddress(store, slot);
  return isKnownStale || parent !== slotAround(store, at);
}

/** Updates the recorded fields of a value's children, after the value has been copied to `to`. */
export function moveParent(store: Store, type: Type, from: number, to: number): void {
  forEachOwned(type, to, (_field, at) => {
    const slot = liveSlotAt(store, store.data.getUint32(at, true));
    const table = slot && holderOf(store, slot) === Holder.Parent && parentTable(store, slot);
    if (table && table[indexInSlab(slot)] === at - to + from) table[indexInSlab(slot)] = at;
  });
}

/**
 * Returns the type of a block from `malloc` that a guest has put in an `owned` field. That is the
 * field's target, if the block is large enough for it.
 */
export function typeOfGuestChild(store: Store, field: Type, slot: number): Type | undefined {
  const target = field.definition.target?.();
  const room = store.sizeOf(slot, undefined);
  if (!target || isUnsized(target) || target.size > room) return undefined;
  try {
    return target.definition.adopt?.(store, blockAddress(store, slot), room) ?? target;
  } catch (error) {
    // The length of its flexible member is not known, so only its other fields can be destroyed.
    if (error instanceof HeapError) return target;
    throw error;
  }
}

/**
 * Visits each `owned` field that is not null, also in blocks that a guest has put in such fields.
 * If `children` are given, it looks only at the blocks that could own one of those types.
 */
export function forEachLink(
  store: Store,
  visit: (parent: number, child: number, fieldAddress: number) => void,
  children?: Type[],
): void {
  const seen = new Set<number>();
  const guestBlocks: [type: Type, address: number][] = [];
  const visitFields = (type: Type, parent: number): void => {
    store.reach(parent + type.size);
    forEachOwned(type, parent, (field, at) => {
      const child = store.data.getUint32(at, true);
      if (!child) return;
      const slot = liveSlotAt(store, child);
      if (slot && !store.types.registeredAt(slot) && !seen.has(slot)) {
        seen.add(slot);
        const childType = typeOfGuestChild(store, field, slot);
        if (childType?.owns) guestBlocks.push([childType, child]);
      }
      visit(parent, child, at);
    });
  };
  store.locked(() => {
    const isWanted = (type: Type): boolean =>
      children?.some((child) => mayOwn(type, child)) ?? type.owns;
    const parents = store.types.blocksOf(store.types.all().filter(({ type }) => isWanted(type)));
    for (let index = 0; index < parents.length; index++) {
      const type = store.types.typeAt(parents.slot(index));
      if (type?.owns) visitFields(type, blockAddress(store, parents.slot(index)));
    }
    for (const [type, address] of guestBlocks) visitFields(type, address);
  });
}
