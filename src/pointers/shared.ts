// Reference counting. The count is in the block's note, so any worker can find it from the address.

import { Holder, Note, Root } from "../core/abi.generated.js";
import { stepCount } from "../core/fast-paths.js";
import type { Block } from "../core/seams.js";
import { holderOf, noteOf, setHolder } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { keepFrame } from "../engine/tricks.js";
import { owned } from "../types/pointer.js";
import { u8 } from "../types/scalars.js";
import { checkType, type Type } from "../types/type.js";
import { refuseProxy } from "../types/view.js";
import { LINKED, noteCountLinked, SERIAL } from "./parents.js";
import { Pointer } from "./pointer.js";
import { Fate, type PointerState } from "./state.js";
import { checkSendable, send, type Token } from "./token.js";

/**
 * A `Shared` is sent inside a small block of its own, so that exactly one receiver can claim it.
 */
const Envelope = /* @__PURE__ */ owned(() => u8);

/** @internal Makes a block shared, with a count of one. Changes nothing if it throws. */
export function beginSharing(store: Store, { slot, stamp }: Block): void {
  ensureStack(store, StackRoom.Operation);
  store.locked(() => {
    const note = store.requireNote(slot);
    store.write(note + Note.count, 1);
    setHolder(store, slot, stamp, Holder.Shared);
    const serial = store.load(store.root + Root.lastSerial);
    store.write(store.root + Root.lastSerial, serial + 1);
    store.write(note + SERIAL, serial);
  });
}

/** @internal Raises a shared block's count, unless that has just reached 0. Returns whether it did. */
export function addCount(store: Store, slot: number): boolean {
  const note = noteOf(store, slot);
  if (!note) return false;
  const address = note + Note.count;
  for (let count = store.load(address); count; count = store.load(address)) {
    if (store.replace(address, count, count + 1)) return true;
  }
  return false;
}

/** One reference to a shared block. The block is destroyed when its last reference is disposed. */
export class Shared<T extends Type = Type> extends Pointer<T> {
  /**
   * How many pointers and `owned` fields hold the block. It is 0 if this pointer holds no block.
   */
  get useCount(): number {
    return this.alive ? this.store.load(noteOf(this.store, this.state.slot) + Note.count) : 0;
  }

  /** Returns another reference to the block, which the caller must dispose. */
  clone(): Shared<T> {
    const window = this.state.check();
    const clone = new Shared<T>(this.state.copy());
    if (!stepCount(window, this.state.slot, this.state.stamp, 1))
      addCount(window.store, this.state.block().slot);
    return clone;
  }

  /** Hands this reference to a new pointer. */
  move(): Shared<T> {
    return keepFrame(new Shared<T>(this.state.moveOut(undefined, this.move)));
  }

  /**
   * Moves this reference to a pointer to a derived type. If the block is not one, it throws and
   * keeps it.
   */
  downcast<Derived extends Type>(type: Derived): Shared<Derived> {
    const wanted = checkType(type, "The type");
    return keepFrame(new Shared<Derived>(this.state.moveOut(wanted, this.downcast)));
  }

  /** Returns a pointer that does not keep the block alive, and needs no disposal. */
  weak(): Weak<T> {
    return new Weak(this.state);
  }

  /** Moves this reference into a token for another worker. `clone()` it first to keep one here. */
  transfer(): Token<true> {
    const { store } = this;
    const { type, address } = this.state.block();
    checkSendable(store, type);
    const site = store.siteOf(this.transfer);
    const envelope = store.blockAt(store.allocate(Envelope, this.transfer));
    store.write(envelope.address, address);
    noteCountLinked(store, this.state.slot);
    this.state.forget(Fate.Moved, site);
    return send(store, envelope, true);
  }
}

/** Refers to a shared block without keeping it alive. */
export class Weak<T extends Type = Type> {
  /** This state is not counted as a reference. Each `lock` makes a copy of it that is. */
  readonly #state: PointerState;
  /** A stamp can come round again, so the block is also known by its serial number. */
  readonly #serial: number;

  /** @internal */
  constructor(counted: PointerState) {
    const { store } = counted;
    this.#serial = store.load(noteOf(store, counted.block().slot) + SERIAL);
    this.#state = counted.copy();
    store.pointerLog?.emptied(this.#state);
  }

  /**
   * Returns a new `Shared`, which the caller must dispose, or undefined if the block has been
   * destroyed.
   */
  lock(): Shared<T> | undefined {
    const { store, slot, stamp } = #state in this ? this.#state : refuseProxy();
    if (store.hasEnded) return undefined;
    ensureStack(store, StackRoom.Operation);
    // While the lock is held, no other block in this slot can become shared.
    const retain = (): boolean =>
      store.isLive(slot, stamp) &&
      holderOf(store, slot) === Holder.Shared &&
      ((store.load(noteOf(store, slot) + SERIAL) ^ this.#serial) & ~LINKED) === 0 &&
      addCount(store, slot);
    return store.locked(retain) ? new Shared<T>(this.#state.copy()) : undefined;
  }
}
