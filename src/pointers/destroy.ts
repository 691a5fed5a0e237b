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

/** Destroys blocks and all that they own. It uses no recursion, so a list may have any length. */
export class Destruction {
  readonly #store: Store;
  readonly #errors: unknown[] = [];
  /** The blocks whose destructors have yet to run. The last one is next. */
  readonly #pending = new BlockList();
  /**
   * The pending blocks, by slot, that are to be destroyed as another type than the heap has
   * recorded.
   */
  readonly #described = new Map<number, Block>();
  /** The blocks whose destructors have run, and whose memory is yet to be freed. */
  readonly #dying = new BlockList();

  constructor(store: Store, blocks: Block[] = []) {
    this.#store = store;
    for (const block of blocks) this.#add(block, true);
  }

  #add(block: Block, isDescribed: boolean): void {
    this.#pending.add(block.slot, block.stamp);
    if (isDescribed) this.#described.set(block.slot, block);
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
        this.#add(child, !store.types.registeredAt(child.slot));
      });
    });
  }

  /** Runs the destructors of what is pending, and then of `more` in their order. It frees nothing. */
  runDestructors(more?: BlockList): void {
    this.#runPending();
    for (let index = 0; more && index < more.length; index++) {
      this.#pending.add(more.slot(index), more.stamp(index));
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
      attempt(this.#errors, () => this.#isLive(slot, stamp) && this.#store.free(slot, stamp, site));
    }
    throwAll(this.#errors);
  }

  #runPending(): void {
    const pending = this.#pending;
    while (pending.length) {
      const index = pending.pop();
      const [slot, stamp] = [pending.slot(index), pending.stamp(index)];
      if (!this.#isLive(slot, stamp) || !this.#markDying(slot, stamp)) continue;
      const described = this.#described.get(slot);
      const block = described?.stamp === stamp ? described : this.#store.blockAt(slot);
      const { type, address } = block;
      this.#dying.add(slot, stamp);
      if (type) this.#destruct(block, type, address);
      if (type?.owns && this.#isLive(slot, stamp)) this.addChildren(type, address);
    }
  }

  #isLive(slot: number, stamp: number): boolean {
    return !this.#store.hasEnded && this.#store.isLive(slot, stamp);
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
    // An earlier destructor may have had a guest free the block.
    if (!type.destroys || !this.#isLive(block.slot, block.stamp)) return;
    const { destroy, base, fields = [], element, length = 0 } = type.definition;
    attempt(this.#errors, () => {
      type.resource?.destroy(address);
      destroy?.(viewOfBlock(this.#store, { ...block, type, address }));
    });
    for (const field of fields.slice(base?.definition.fields?.length).reverse()) {
      this.#destruct(block, field.type, address + field.offset);
    }
    for (let index = length - 1; element && index >= 0; index--) {
      this.#destruct(block, element, address + index * element.size);
    }
    if (base) this.#destruct(block, base, address);
  }
}

export function destroy(store: Store, block: Block, site: Site | undefined): void {
  new Destruction(store, [block]).run(site);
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
