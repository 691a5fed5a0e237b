// Destroying a block: its destructors run, then those of its children, and then all are freed.

import { Abi, Holder, Note } from "../core/abi.generated.js";
import { BlockList } from "../core/block-list.js";
import { pushFree } from "../core/fast-paths.js";
import { refuseAddress } from "../core/faults.js";
import type { Block, TypedBlock } from "../core/seams.js";
import type { Site } from "../core/sites.js";
import { holderOf, liveSlotAt, noteOf, setHolder } from "../core/slots.js";
import type { Store, StoreWindow } from "../core/store.js";
import { attempt, fail, hex, throwAll } from "../types/error.js";
import { checkIsA, containsAt, forEachOwned, isBytes } from "../types/relations.js";
import type { Type } from "../types/type.js";
import { viewOfBlock } from "../views/views.js";
import { isOthersChild, typeOfGuestChild } from "./parents.js";

/** The bits in which the slots of an owned and a dying block differ. */
const OWNER_TO_DYING = (Holder.Owner ^ Holder.Dying) << Abi.HOLDER_SHIFT;

export function refuseDead(store: Store, stamp: number, type: Type, address: number): never {
  fail(
    "USE_AFTER_FREE",
    `The ${type.name} at ${hex(address)} has been freed. Keep its owner for longer, or copy it out with toObject().${store.tracer?.storyOf(stamp) ?? ""}`,
  );
}

/** Gives up one count of a shared block. Returns whether that was the last. */
function dropCount(store: Store, slot: number): boolean {
  return store.add(noteOf(store, slot) + Note.count, -1) === 1;
}

/**
 * Throws unless the `owned` field at `at` really owns the block in `slot`, whose address it holds.
 */
export function checkChild(
  store: Store,
  field: Type,
  at: number,
  slot: number,
  ifFreed: "DOUBLE_FREE" | "USE_AFTER_FREE",
): void {
  const holder = holderOf(store, slot);
  const isOwned = holder === Holder.Owner || holder === Holder.Key || holder === Holder.Transit;
  if (!isOwned && !isOthersChild(store, slot, at)) return;
  fail(
    isOwned ? "ALREADY_OWNED" : ifFreed,
    `The ${field.name} field at ${hex(at)} has the address of a block that something else owns. If a guest freed its child, assign null to it. To give it a block, release() that first.`,
  );
}

/** Returns the child of the `owned` field at `at`, which holds `address`. */
export function childAt(store: Store, field: Type, at: number, address: number): Block {
  const slot = liveSlotAt(store, address) || refuseAddress(store, address, "DOUBLE_FREE");
  checkChild(store, field, at, slot, "DOUBLE_FREE");
  const block = store.blockAt(slot);
  const target = field.definition.target?.();
  // On a shared heap the child's type may be a stand-in, which would match nothing.
  const isKnown = block.type && target && !store.shared && !isBytes(target);
  if (isKnown && !containsAt(block.type as Type, 0, target))
    checkIsA(block.type as Type, target, address);
  block.type ??= typeOfGuestChild(store, field, slot);
  return block;
}

/** A destructor may free any block, or dispose the whole heap. */
function isStillLive(store: Store, slot: number, stamp: number): boolean {
  return !store.hasEnded && store.isLive(slot, stamp);
}

/** Destroys blocks and all that they own. It uses no recursion, so a list may have any length. */
export class Destruction {
  readonly #store: Store;
  readonly #errors: unknown[] = [];
  /** The blocks whose destructors have yet to run. The last one is next. */
  readonly #pending = new BlockList();
  /** The blocks whose destructors have run, and whose memory is yet to be freed. */
  readonly #dying = new BlockList();
  /** The pending blocks that came from `malloc`, by slot. Each has the type that its field gives it. */
  #untyped: Map<number, Block> | undefined = undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /**
   * Empties the `owned` fields of a value, and adds the children that nothing else holds. A field
   * whose child a guest has freed is an error, unless the caller `isClearing` it on purpose.
   */
  addChildren(type: Type, address: number, isClearing = false): void {
    const store = this.#store;
    store.reach(address + type.size);
    forEachOwned(type, address, (field, at) => {
      const stored = store.data.getUint32(at, true);
      if (!stored) return;
      store.data.setUint32(at, 0);
      attempt(isClearing ? [] : this.#errors, () => {
        const child = childAt(store, field, at, stored);
        const isCounted = holderOf(store, child.slot) === Holder.Shared;
        if (isCounted && !dropCount(store, child.slot)) return;
        this.#pending.add(child.slot, child.stamp);
        if (store.types.registeredAt(child.slot)) return;
        this.#untyped ??= new Map();
        this.#untyped.set(child.slot, child);
      });
    });
  }

  /** Runs the destructors of some blocks in their order, each followed by those of all that it owns. */
  runDestructors(blocks: BlockList): void {
    for (let index = 0; index < blocks.length; index++) {
      this.#pending.add(blocks.slot(index), blocks.stamp(index));
      this.#runPending();
    }
  }

  /** Runs the remaining destructors and frees the blocks. It throws any errors only at the end. */
  run(site: Site | undefined): void {
    // Memory goes last, so that a child's destructor can still read its parent.
    this.#runPending();
    const dying = this.#dying;
    for (let index = 0; index < dying.length; index++) {
      const [slot, stamp] = [dying.slot(index), dying.stamp(index)];
      attempt(
        this.#errors,
        () => isStillLive(this.#store, slot, stamp) && this.#store.free(slot, stamp, site),
      );
    }
    throwAll(this.#errors);
  }

  /** Runs the destructors of one live block, and makes its children pending. */
  destructOne(block: Block): void {
    const { slot, stamp, type, address } = block;
    if (!this.#markDying(slot, stamp)) return;
    this.#dying.add(slot, stamp);
    if (type) this.#destruct(block, type, address);
    if (type?.owns && (!type.destroys || isStillLive(this.#store, slot, stamp)))
      this.addChildren(type, address);
  }

  #runPending(): void {
    const pending = this.#pending;
    while (pending.length) {
      const index = pending.pop();
      const [slot, stamp] = [pending.slot(index), pending.stamp(index)];
      if (!isStillLive(this.#store, slot, stamp)) continue;
      const untyped = this.#untyped?.get(slot);
      this.destructOne(untyped?.stamp === stamp ? untyped : this.#store.blockAt(slot));
    }
  }

  /**
   * Marks a block as dying. Returns false if it was already, so that another destruction is
   * handling it.
   */
  #markDying(slot: number, stamp: number): boolean {
    const store = this.#store;
    // A full heap must still be able to destroy, so `setKeeper` is allowed to find no room.
    if (holderOf(store, slot) !== Holder.Dying) attempt(this.#errors, () => store.setKeeper(slot));
    return setHolder(store, slot, stamp, Holder.Dying) !== Holder.Dying;
  }

  /**
   * Runs destructors in C++'s order: the type's own, its members' from last to first, and its
   * base's.
   */
  #destruct(block: Block, type: Type, address: number): void {
    const { slot, stamp } = block;
    // An earlier destructor may have had a guest free the block.
    if (!type.destroys || !isStillLive(this.#store, slot, stamp)) return;
    const { destroy, base, fields = [], element, length = 0 } = type.definition;
    attempt(this.#errors, () => {
      type.resource?.destroy(address);
      destroy?.(viewOfBlock(this.#store, { slot, stamp, type, address }));
    });
    for (let index = fields.length - 1; index >= (base?.definition.fields?.length ?? 0); index--) {
      this.#destruct(block, fields[index].type, address + fields[index].offset);
    }
    for (let index = length - 1; element && index >= 0; index--) {
      this.#destruct(block, element, address + index * element.size);
    }
    if (base) this.#destruct(block, base, address);
  }
}

/** Destroys a block as the type that `block` gives, with all that it owns. */
export function destroy(store: Store, block: Block, site: Site | undefined): void {
  if (!isStillLive(store, block.slot, block.stamp)) return;
  const destruction = new Destruction(store);
  destruction.destructOne(block);
  destruction.run(site);
}

/**
 * Destroys the handle that an owner holds, on a heap that is not shared. A handle has no fields, so
 * it needs no `Destruction`.
 */
export function destroyHandle(window: StoreWindow, block: TypedBlock): void {
  const { slot, stamp } = block;
  const { store } = window;
  store.words[slot] ^= OWNER_TO_DYING;
  try {
    block.type.resource?.destroy(block.address);
  } finally {
    if (window.stampAt(slot) === stamp) {
      store.reach(slot * 4 + 4);
      store.words[slot] ^= OWNER_TO_DYING;
      if (!pushFree(window, slot, stamp)) store.free(slot, stamp);
    }
  }
}

/**
 * Whether a pointer's block is still alive. It returns false if the heap has been disposed, or the
 * block's pool has been cleared since `clearCount`. If the block was freed in any other way, it
 * throws.
 */
export function needsDropping(window: StoreWindow, block: TypedBlock, clearCount: number): boolean {
  const { slot, stamp, type, address } = block;
  const { store } = window;
  if (store.hasEnded) return false;
  if (store.confirm(window, slot, stamp)) return true;
  if (store.wasClearedSince(type, clearCount)) return false;
  fail(
    "DOUBLE_FREE",
    `The ${type.name} at ${hex(address)} was freed behind its owner's back. release() a block that a guest will free.${store.tracer?.storyOf(stamp) ?? ""}`,
  );
}

/** Destroys a pointer's block, or lowers its count if other references remain. */
export function drop(
  window: StoreWindow,
  block: TypedBlock,
  clearCount: number,
  site: Site | undefined,
): void {
  if (!needsDropping(window, block, clearCount)) return;
  const { slot, stamp, type } = block;
  const { store } = window;
  const holder = holderOf(store, slot);
  if (holder === Holder.Dying) return;
  if (holder === Holder.Shared && !dropCount(store, slot)) return;
  try {
    if (type.isPlain) store.free(slot, stamp, site);
    else destroy(store, block, site);
  } catch (error) {
    // If the last count could not be freed, the pointer keeps it.
    const isIntact = window.holds(slot, stamp) && holderOf(store, slot) === Holder.Shared;
    if (isIntact) store.write(noteOf(store, slot) + Note.count, 1);
    throw error;
  }
}
