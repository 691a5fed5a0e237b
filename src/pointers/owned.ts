import { Holder } from "../core/abi.generated.js";
import { hand, restamp } from "../core/slots.js";
import type { Block, Store } from "../core/store.js";
import { checkInteger, fail } from "../types/error.js";
import type { ArrayType } from "../types/infer.js";
import type { Type } from "../types/type.js";
import { callerSite, destroy } from "./destroy.js";
import { outOfLine } from "./out-of-line.js";
import { checkIsA, checkPointer, drop, Fate, Pointer } from "./pointer.js";
import { beginSharing, type Shared, sharedOf } from "./shared.js";
import { checkSendable, send, type Token } from "./token.js";

/** What a pointer to this type may be refilled with: its first base, or its element at any length. */
function familyOf(store: Store, type: Type): Type {
  const { base } = type.definition;
  return base ? familyOf(store, base) : store.bindings.unsized(type);
}

/** Makes a live block an owner's. Changes nothing if it throws. */
export function ownerOf<T extends Type>(
  store: Store,
  { slot, stamp, type, address }: Block,
): Owned<T> {
  store.keep(slot);
  hand(store, slot, stamp, Holder.Owner);
  store.reach(address + (type as Type).size);
  return new Owned<T>().hold(store.windowOn(slot), slot, stamp, type as Type, address);
}

export function emptyOwner<T extends Type>(store: Store, type: T): Owned<T> {
  return new Owned<T>().hold(store.windows.common, 0, ~Fate.Empty, type, 0);
}

export function checkOwner(store: Store, value: unknown, where: string): Owned {
  return checkPointer(store, value, Owned, where, "an Owned");
}

const end = /* @__PURE__ */ outOfLine((owner: Owned): void => {
  owner.end(callerSite(owner.store, 2));
});

/** The one owner of a block. Disposing it destroys the block. */
export class Owned<T extends Type = Type> extends Pointer<T> {
  /** @internal */
  get label(): string {
    return "Owned";
  }

  /** Destroys the block and frees it. Does nothing a second time, or after a move. */
  override dispose(): void {
    const { stamp } = this;
    if (stamp > 0 && this.type.isPlain === true && this.window.push(this.slot, stamp)) {
      this.stamp = ~((stamp << 2) | Fate.Disposed);
    } else {
      end(this);
    }
  }

  /** Hands the block to a new owner. Views of it stay valid. */
  move(): Owned<T> {
    return this.moveAs(this.type, callerSite(this.store)) as Owned<T>;
  }

  /** Moves the block to an owner of a derived type. Throws, and keeps it, if the block is not one. */
  downcast<Derived extends Type>(type: Derived): Owned<Derived> {
    return this.moveAs(type, callerSite(this.store)) as Owned<Derived>;
  }

  /** Gives up ownership and returns the address. The caller must see to `free` or `adopt`. */
  release(): number {
    const { store, address } = this;
    const { slot, stamp, type } = this.block();
    this.forget(Fate.Released, callerSite(store));
    hand(store, slot, stamp, Holder.None);
    if (type.definition.forget) {
      type.definition.forget(this.view);
      store.free(slot, stamp);
    }
    return address;
  }

  /** Takes the block of `next`, or becomes empty, and then destroys the block that it had. */
  reset(next?: Owned<T> | null): void {
    if (next === this) return;
    const { store, window, slot, stamp, type, start, era } = this;
    const site = callerSite(store);
    const source = next == null ? undefined : checkOwner(store, next, "The argument of reset");
    if (source && !source.isEmpty) {
      const block = source.block();
      checkIsA(block.type, familyOf(store, type), block.address);
      source.forget(Fate.Moved, site);
      this.forget(Fate.Empty);
      this.hold(source.window, block.slot, block.stamp, block.type, block.address);
    } else {
      this.forget(Fate.Empty);
      if (stamp < 0) this.stamp = ~Fate.Empty;
    }
    drop(window, { slot, stamp, type, address: start }, era, site);
  }

  /**
   * Makes an array `length` long. New elements are zero, and those cut off are destroyed. The
   * address may change, and earlier views are dead.
   */
  resize<Element extends Type>(this: Owned<ArrayType<Element>>, length: number): void {
    const { store } = this;
    const old = this.block();
    const { element, length: oldLength = 0 } = old.type.definition;
    if (old.type.kind !== "array" || !element)
      fail("TYPE_MISMATCH", `${old.type.name} is not an array.`);
    const binding = store.bind(old.type);
    const type = binding.withLength(checkInteger(length, "The length of an array"));
    const kept = Math.min(type.size, old.type.size);
    const cut = binding.withLength(Math.max(oldLength - length, 0));
    const mayStay = !store.guards && (!cut.definition.length || cut.isPlain);
    const stays = mayStay && store.wasm.resizeInPlace(old.slot * 4, type.size);
    if (stays) {
      restamp(store, old.slot, old.stamp);
      store.retype(old.slot, type);
    }
    const { slot, stamp, address } = store.blockAt(stays ? old.slot : store.allocate(type));
    const bytes = store.bytes(address, type.size);
    if (stays) bytes.fill(0, kept);
    else bytes.set(store.bytes(old.address, kept));
    store.tracer?.moved(old.stamp, slot, stamp);
    this.forget(Fate.Moved);
    this.hold(store.windowOn(slot), slot, stamp, type, address);
    if (!stays)
      destroy(store, [{ ...old, type: cut, address: old.address + kept }], callerSite(store));
  }

  /** Moves the block to a counted pointer. */
  share(): Shared<T> {
    const { store } = this;
    const block = this.block();
    beginSharing(store, block);
    this.forget(Fate.Moved, callerSite(store));
    return sharedOf(store, block);
  }

  /** Moves the block into a token for `heap.receive`, in any worker. Views of it are dead. */
  transfer(): Token<false> {
    const block = this.block();
    checkSendable(block.type);
    this.forget(Fate.Moved, callerSite(this.store));
    return send(this.store, block, false);
  }
}
