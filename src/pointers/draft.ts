// A draft is a value that is put together outside the heap, and copied in once all of it has been
// accepted. So a refused value changes nothing, and the user's getters may allocate, free or grow
// memory while it is read.

import { Holder } from "../core/abi.generated.js";
import type { Block, TypedBlock } from "../core/seams.js";
import type { EntryPoint, Site } from "../core/sites.js";
import { holderOf, liveSlotAt, setHolder } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store, StoreWindow } from "../core/store.js";
import { checkAddress, fail, hex, refuse } from "../types/error.js";
import {
  checkIsA,
  containsAt,
  forEachOwned,
  isBytes,
  standsForAnything,
} from "../types/relations.js";
import { type DraftServices, type Type, targetOf } from "../types/type.js";
import { ADDRESS, isView, open, TYPE } from "../types/view.js";
import { fromScratch, hasSpareScratch, toScratch } from "../views/scratch.js";
import { childAt } from "./destroy.js";
import { noteBytePointer } from "./locate.js";
import { noteLink, parentOf, parentTable } from "./parents.js";
import { checkPointer, Pointer } from "./pointer.js";
import { Fate, type PointerState } from "./state.js";

/** Returns the address that a borrowed pointer to a `target` stores for a value. */
export function addressFor(
  store: Store,
  field: Type,
  target: Type,
  value: unknown,
  where: string,
): number {
  if (typeof value === "number") {
    if (isBytes(target)) noteBytePointer(store, field, false);
    return checkAddress(value);
  }
  const isPointer = value instanceof Pointer;
  if (!isPointer && !isView(value)) {
    const hint = typeof value === "string" ? " (allocString makes one)" : "";
    refuse(where, `an owner${hint}, a view, an address or null`, value);
  }
  const [type, address, holder] = isPointer
    ? [value.state.pointee(target), value.address, value]
    : [value[TYPE], value[ADDRESS], open(value) as StoreWindow];
  if (holder.store.memory !== store.memory) {
    fail("WRONG_HEAP", `This ${type.name} is in another heap's memory. Allocate a copy here.`);
  }
  if (!standsForAnything(target) && !containsAt(type, 0, target)) checkIsA(type, target, address);
  if (isBytes(target)) noteBytePointer(store, field, isBytes(type));
  return address;
}

/** JavaScript functions in a draft, which need entries in the guest's table. */
export interface PendingEntries {
  /**
   * Makes the table entries. If it cannot, it makes none, frees the new block in `slot`, and
   * throws.
   */
  prepare(entry: EntryPoint, slot?: number): void;
  commit(address: number): void;
}

/** A pointer that will move into the `owned` field at `offset`, and its block. */
interface Child {
  pointer: PointerState;
  block: TypedBlock;
  offset: number;
}

export class Draft implements DraftServices {
  readonly store: Store;
  pending: PendingEntries | undefined = undefined;
  readonly #size: number;
  readonly #data: DataView;
  readonly #replacing: (() => number) | undefined;
  readonly #children: Child[] = [];
  /** The children's pointers, to refuse one that is given twice. A single child needs no such set. */
  #pointers: Set<PointerState> | undefined = undefined;

  /** `replacing` checks that the value to be replaced is still alive, and returns its address. */
  constructor(store: Store, type: Type, value: unknown, where: string, replacing?: () => number) {
    this.store = store;
    this.#size = type.size;
    this.#replacing = replacing;
    // The very first draft makes the engine compile `commit`, which takes much stack.
    if (!hasSpareScratch()) ensureStack(store, StackRoom.Operation);
    this.#data = toScratch(type, value, where, this);
    if (this.hasChildren || this.pending || (store.fieldResources && type.destroys))
      ensureStack(store, StackRoom.Operation);
    for (const { pointer, block } of this.#children) {
      const { slot, stamp } = block;
      if (pointer.block().stamp !== stamp) refuse(where, "left alone while it is read", value);
      // If there is no room for the table, the child's field goes unrecorded, as if a guest had set
      // it.
      if (holderOf(store, slot) === Holder.Owner) parentTable(store, slot, true);
    }
  }

  get hasChildren(): boolean {
    return this.#children.length > 0;
  }

  /** Returns the draft's pending table entries, which `create` makes when the first function is written. */
  usePending<Functions extends PendingEntries>(create: () => Functions): Functions {
    this.pending ??= create();
    return this.pending as Functions;
  }

  replaced(): DataView | undefined {
    const address = this.#replacing?.();
    return address ? new DataView(this.store.bytes(address, this.#size).slice().buffer) : undefined;
  }

  link(field: Type, offset: number, value: unknown, where: string): number {
    const target = targetOf(field);
    if (field.kind === "pointer") return addressFor(this.store, field, target, value, where);
    const { state: child } = checkPointer(
      this.store,
      value,
      Pointer<Type>,
      where,
      `an Owned, a Shared or null${isView(value) ? " (take() moves a child)" : ""}`,
    );
    if (child.fate === Fate.Empty) return 0;
    const block = child.block(target);
    const { type, address } = block;
    if (this.hasChildren) this.#pointers ??= new Set([this.#children[0].pointer]);
    if (this.#pointers?.has(child)) {
      fail(
        "ALREADY_OWNED",
        `The ${type.name} at ${hex(address)} was given for two fields. Clone a Shared for each.`,
      );
    }
    this.#pointers?.add(child);
    this.#children.push({ pointer: child, block, offset });
    return address;
  }

  /**
   * Refuses children that would make the block in `slot` own itself. Shared children may form
   * cycles. It alternates between climbing from the block and descending from the children, and
   * stops when either search ends, so it costs only as much as the shorter search.
   */
  checkAcyclic(slot: number): void {
    const store = this.store;
    const below: Block[] = this.#children.map(({ block }) => block);
    if (below.length && holderOf(store, slot) === Holder.Dying) {
      fail("USE_AFTER_FREE", "A block that is being destroyed cannot take a new child.");
    }
    const roots = below.length;
    let seen: Set<number> | undefined;
    const refuseCycle = ({ type, address }: Block): never =>
      fail(
        "ALREADY_OWNED",
        `The ${type?.name} at ${hex(address)} would own itself. Use pointer() for a link back.`,
      );
    // This becomes 0 if the climb meets a link that a guest made. Then only the descent can tell.
    let above = slot;
    for (const block of below) {
      const { type, address } = block;
      // Take one step up for each field that the step down may look at.
      for (let steps = type?.owns ? type.size : 4; above && steps > 0; steps -= 4) {
        const holder = holderOf(store, above);
        if (holder !== Holder.Parent && holder !== Holder.None) {
          const root =
            holder === Holder.Owner && below.slice(0, roots).find((root) => root.slot === above);
          if (root) refuseCycle(root);
          return;
        }
        above = parentOf(store, above);
      }
      if (seen?.has(block.slot) || holderOf(store, block.slot) === Holder.Shared) continue;
      if (block.slot === slot) refuseCycle(block);
      if (!type?.owns) continue;
      seen ??= new Set();
      seen.add(block.slot);
      forEachOwned(type, address, (field, at) => {
        const stored = store.data.getUint32(at, true);
        if (stored && liveSlotAt(store, stored)) below.push(childAt(store, field, at, stored));
      });
    }
  }

  /** Copies the value in and moves its children. It cannot fail. */
  commit(address: number, site: Site | undefined): void {
    const store = this.store;
    const size = this.#size;
    store.reach(address + size);
    fromScratch(this.#data, size, store.data, address);
    store.fieldResources?.release(address, size, true);
    this.pending?.commit(address);
    for (const { pointer, block, offset } of this.#children) {
      if (holderOf(store, block.slot) === Holder.Owner)
        setHolder(store, block.slot, block.stamp, Holder.Parent);
      noteLink(store, block.slot, block.address, address + offset);
      pointer.forget(Fate.Moved, site);
    }
  }
}
