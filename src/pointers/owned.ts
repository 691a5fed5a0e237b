import { Holder } from "../core/abi.generated.js";
import { startCount } from "../core/fast-paths.js";
import type { Block, TypedBlock } from "../core/seams.js";
import { setHolder } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { keepFrame } from "../engine/tricks.js";
import type { ArrayType, Init, Value } from "../types/infer.js";
import { unsized } from "../types/lengths.js";
import { checkType, type Type } from "../types/type.js";
import { checkPointer, Pointer, setterOf } from "./pointer.js";
import { resizeArray } from "./resize.js";
import { beginSharing, Shared } from "./shared.js";
import { Fate, PointerState } from "./state.js";
import { checkSendable, send, type Token } from "./token.js";

/** The one owner of a block. Disposing it destroys the block. */
export class Owned<T extends Type = Type> extends Pointer<T> {
  /** Destroys the block and frees it. Does nothing a second time, or after a move. */
  declare dispose: () => void;

  /** Hands the block to a new owner. Views of it stay valid. */
  move(): Owned<T> {
    return keepFrame(ownerAround(this.state.moveOut(undefined, this.move)));
  }

  /** Moves the block to an owner of a derived type. Throws, and keeps it, if the block is not one. */
  downcast<Derived extends Type>(type: Derived): Owned<Derived> {
    const wanted = checkType(type, "The type");
    return keepFrame(ownerAround(this.state.moveOut(wanted, this.downcast)));
  }

  /** Gives up ownership and returns the address. The caller must then `free` or `adopt` it. */
  release(): number {
    const { store, address } = this;
    const block = this.state.block();
    const site = store.siteOf(this.release);
    ensureStack(store, StackRoom.Operation);
    if (block.type.resource) {
      block.type.resource.release(block.address);
      store.free(block.slot, block.stamp);
    } else {
      setHolder(store, block.slot, block.stamp, Holder.None);
    }
    this.state.forget(Fate.Released, site);
    return address;
  }

  /** Takes the block of `next`, or becomes empty, and then destroys the block that it had. */
  reset(next?: Owned<T> | null): void {
    const { store, state } = this;
    const source =
      next == null ? undefined : checkOwner(store, next, "The argument of reset").state;
    if (source === state) return;
    const block = source && offeredBlock(source, state);
    const site = store.siteOf(this.reset);
    if (source && block) state.replace(source, block, site);
    else state.end(site, Fate.Empty);
  }

  /** Exchanges blocks with another owner. Either may be empty. Views follow their blocks. */
  swap(other: Owned<T>): void {
    const { store, state } = this;
    const partner = checkOwner(store, other, "The argument of swap").state;
    const [mine, theirs] = [offeredBlock(state, partner), offeredBlock(partner, state)];
    ensureStack(store, StackRoom.Operation);
    state.forget(Fate.Empty);
    partner.forget(Fate.Empty);
    if (theirs) state.hold(theirs);
    if (mine && partner !== state) partner.hold(mine);
  }

  /**
   * Makes an array `length` long. New elements are zero, and those cut off are destroyed. The
   * address may change, and earlier views are dead.
   */
  resize<Element extends Type>(this: Owned<ArrayType<Element>>, length: number): void {
    resizeArray(this.state, length, this.resize);
  }

  /** Moves the block to a `Shared`, which counts its references. */
  share(): Shared<T> {
    const { state } = this;
    const window = state.check();
    const site = window.store.siteOf(this.share);
    const shared = new Shared<T>(state.copy());
    if (!startCount(window, state.slot, state.stamp)) beginSharing(window.store, state.block());
    state.forget(Fate.Moved, site);
    return shared;
  }

  /** Moves the block into a token for `heap.receive`, in any worker. Views of it are dead. */
  transfer(): Token<false> {
    const { store } = this;
    const block = this.state.block();
    checkSendable(store, block.type);
    this.state.forget(Fate.Moved, store.siteOf(this.transfer));
    return keepFrame(send(store, block, false));
  }
}

/**
 * @internal The owner of a struct or an array. It has a faster `value` of its own. See Branches in
 * engine/tricks.ts.
 */
export class OwnedView<T extends Type> extends Owned<T> {
  override get value(): Value<T> {
    return this.state.view as Value<T>;
  }

  override set value(value: Init<T>) {
    this.state.assign(value, setView);
  }
}

const setView = /* @__PURE__ */ setterOf(OwnedView);

/** @internal */
export function ownedClassFor(type: Type): new (state: PointerState) => Owned {
  return type.readsAsView === true ? OwnedView : Owned;
}

/** @internal */
export function ownerAround<T extends Type>(state: PointerState): Owned<T> {
  return state.type.readsAsView === true ? new OwnedView<T>(state) : new Owned<T>(state);
}

/**
 * @internal Returns a new owner of a live block, declared as a `type`. Changes nothing if it
 * throws.
 */
export function takeOwnership(store: Store, block: Block, type?: Type): Owned {
  const owner = ownerAround(PointerState.of(store, block as TypedBlock, type));
  if (!store.setKeeper(block.slot)) store.outOfMemory("a block's note");
  setHolder(store, block.slot, block.stamp, Holder.Owner);
  return owner;
}

/** @internal */
export function checkOwner(store: Store, value: unknown, where: string): Owned {
  return checkPointer(store, value, Owned, where, "an Owned");
}

/**
 * Returns the most general type that `reset` may give a pointer: its root base, or its array at any
 * length.
 */
function refillTypeOf(type: Type): Type {
  const { base } = type.definition;
  return base ? refillTypeOf(base) : unsized(type);
}

/** Returns the block that `from` would give `to`, or nothing if `from` is empty. */
function offeredBlock(from: PointerState, to: PointerState): TypedBlock | undefined {
  return from.fate === Fate.Empty ? undefined : from.block(refillTypeOf(to.type));
}
