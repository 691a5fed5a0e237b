// The one way that a block dies: its destructors, then its children, then its memory.

import { Holder, Note } from "../core/abi.generated.js";
import { refuseAddress } from "../core/faults.js";
import { Site } from "../core/sites.js";
import { hand, holderOf, liveSlotAt, noteOf } from "../core/slots.js";
import type { Block, Store } from "../core/store.js";
import { fail, hex, throwAll } from "../types/error.js";
import { forEachOwned, isUnsized, type Type } from "../types/type.js";

/** In debug mode, the place that called the caller of this function, or `depth` calls above that. */
export function callerSite(store: Store, depth = 0): Site | undefined {
  return store.guards && new Site(depth + 2);
}

/** Gives up one count of a shared block. Returns whether that was the last. */
export function dropCount(store: Store, slot: number): boolean {
  return store.add(noteOf(store, slot) + Note.count, -1) === 1;
}

/** A block that a guest has put in an `owned` field with `malloc` has the field's type, if that fits. */
export function typeOfGuestChild(store: Store, field: Type, slot: number): Type | undefined {
  const target = field.definition.target?.();
  const fits = target && !isUnsized(target) && target.size <= store.sizeOf(slot, undefined);
  return fits ? target : undefined;
}

/** The block in an `owned` field. */
export function childAt(store: Store, field: Type, address: number): Block {
  const slot =
    liveSlotAt(store, address) || refuseAddress(store, store.tracer, address, "DOUBLE_FREE");
  const holder = holderOf(store, slot);
  if (holder === Holder.Owner || holder === Holder.Key || holder === Holder.Transit) {
    fail(
      "ALREADY_OWNED",
      `An ${field.name} field held ${hex(address)}, which has an owner. release() it first.`,
    );
  }
  const block = store.blockAt(slot);
  block.type ??= typeOfGuestChild(store, field, slot);
  return block;
}

/** Destroys blocks, the last one added first, and what they own. A list of any length needs no stack. */
export class Destruction {
  readonly errors: unknown[] = [];
  readonly #store: Store;
  readonly #pending: Block[];

  constructor(store: Store, blocks: Block[] = []) {
    this.#store = store;
    this.#pending = blocks;
  }

  /** Empties the `owned` fields of a value, and adds the children that nothing else holds. */
  addChildren(type: Type, address: number): void {
    const store = this.#store;
    store.reach(address + type.size);
    forEachOwned(type, address, (field, at) => {
      const stored = store.data.getUint32(at, true);
      if (!stored) return;
      store.data.setUint32(at, 0);
      try {
        const child = childAt(store, field, stored);
        const isShared = holderOf(store, child.slot) === Holder.Shared;
        if (!isShared || dropCount(store, child.slot)) this.#pending.push(child);
      } catch (error) {
        this.errors.push(error);
      }
    });
  }

  /** Finishes whatever is thrown on the way, and then throws all of that. */
  run(site: Site | undefined): void {
    const store = this.#store;
    const isLive = ({ slot, stamp }: Block): boolean =>
      !store.isDisposed && store.isLive(slot, stamp);
    // Memory goes last, so that a child's destructor can still read its parent.
    const dying: Block[] = [];
    for (let block = this.#pending.pop(); block; block = this.#pending.pop()) {
      if (!isLive(block) || !this.#claim(block)) continue;
      dying.push(block);
      const { type, address } = block;
      if (type?.destroys) this.#runDestructors(block, type, address);
      if (type?.owns && isLive(block)) this.addChildren(type, address);
    }
    for (const block of dying) {
      try {
        if (isLive(block)) store.free(block.slot, block.stamp, site);
      } catch (error) {
        this.errors.push(error);
      }
    }
    throwAll(this.errors);
  }

  /** Whether it falls to this destruction to destroy a block. `reclaim` asks whose that is. */
  #claim({ slot, stamp }: Block): boolean {
    const store = this.#store;
    try {
      if (store.shared && holderOf(store, slot) !== Holder.Dying) store.tryToKeep(slot);
    } catch (error) {
      this.errors.push(error);
    }
    return hand(store, slot, stamp, Holder.Dying) !== Holder.Dying;
  }

  /** As in C++: the type's own, its members' from last to first, and then its base's. */
  #runDestructors(block: Block, type: Type, address: number): void {
    const store = this.#store;
    // An earlier destructor may have had a guest free the block.
    if (!type.destroys || store.hasEnded || !store.isLive(block.slot, block.stamp)) return;
    const { destroy, base, fields = [], element, length = 0 } = type.definition;
    try {
      destroy?.(store.viewOf({ ...block, type, address }));
    } catch (error) {
      this.errors.push(error);
    }
    for (const field of fields.slice(base?.definition.fields?.length).reverse()) {
      this.#runDestructors(block, field.type, address + field.offset);
    }
    for (let index = length - 1; element && index >= 0; index--) {
      this.#runDestructors(block, element, address + index * element.size);
    }
    if (base) this.#runDestructors(block, base, address);
  }
}

export function destroy(store: Store, blocks: Block[], site: Site | undefined): void {
  new Destruction(store, blocks).run(site);
}
