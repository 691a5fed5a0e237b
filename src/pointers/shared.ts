// Counted ownership. The count is in the block's note, so every worker and every address finds it.

import { Holder, Note, Root } from "../core/abi.generated.js";
import { stepCount } from "../core/fast-paths.js";
import type { Block } from "../core/seams.js";
import { holderOf, noteOf, setHolder } from "../core/slots.js";
import { ensureStack, Room } from "../core/stack.js";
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

/** A count travels inside a small block of its own, so that exactly one receiver can claim it. */
const Envelope = /* @__PURE__ */ owned(() => u8);

/** Gives a block a count of one. Changes nothing if it throws. */
export function beginSharing(store: Store, { slot, stamp }: Block): void {
  ensureStack(store, Room.Operation);
  store.locked(() => {
    const note = store.requireNote(slot);
    store.write(note + Note.count, 1);
    setHolder(store, slot, stamp, Holder.Shared);
    const serial = store.load(store.root + Root.lastSerial);
    store.write(store.root + Root.lastSerial, serial + 1);
    store.write(note + SERIAL, serial);
  });
}

/** Adds a count to a shared block, unless its last one has just gone. */
export function addCount(store: Store, slot: number): boolean {
  const note = noteOf(store, slot);
  if (!note) return false;
  const address = note + Note.count;
  for (let count = store.load(address); count; count = store.load(address)) {
    if (store.replace(address, count, count + 1)) return true;
  }
  return false;
}

/** One count of a block, which is destroyed when the last one is disposed. */
export class Shared<T extends Type = Type> extends Pointer<T> {
  /** How many pointers and `owned` fields hold the block. 0 if this pointer does not. */
  get useCount(): number {
    return this.alive ? this.store.load(noteOf(this.store, this.state.slot) + Note.count) : 0;
  }

  /** Another count, which its taker must dispose. */
  clone(): Shared<T> {
    const window = this.state.check();
    const clone = new Shared<T>(this.state.copy());
    if (!stepCount(window, this.state.slot, this.state.stamp, 1))
      addCount(window.store, this.state.block().slot);
    return clone;
  }

  /** Hands this count to a new pointer. */
  move(): Shared<T> {
    return keepFrame(new Shared<T>(this.state.moveOut(undefined, this.move)));
  }

  /** Moves this count to a pointer to a derived type. Throws, and keeps it, if the block is not one. */
  downcast<Derived extends Type>(type: Derived): Shared<Derived> {
    const wanted = checkType(type, "The type");
    return keepFrame(new Shared<Derived>(this.state.moveOut(wanted, this.downcast)));
  }

  /** A pointer that keeps nothing alive, and needs no disposal. */
  weak(): Weak<T> {
    return new Weak(this.state);
  }

  /** Moves this count into a token for another worker. `clone()` first to keep one. */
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

/** Remembers a shared block without holding it. */
export class Weak<T extends Type = Type> {
  /** This state has no count. Each `lock` makes a copy of it that has one. */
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

  /** A new count, which the caller must dispose, or undefined if the block has gone. */
  lock(): Shared<T> | undefined {
    const { store, slot, stamp } = #state in this ? this.#state : refuseProxy();
    if (store.hasEnded) return undefined;
    ensureStack(store, Room.Operation);
    // While the lock is held no other block in this slot can be given a count.
    const retain = (): boolean =>
      store.isLive(slot, stamp) &&
      holderOf(store, slot) === Holder.Shared &&
      ((store.load(noteOf(store, slot) + SERIAL) ^ this.#serial) & ~LINKED) === 0 &&
      addCount(store, slot);
    return store.locked(retain) ? new Shared<T>(this.#state.copy()) : undefined;
  }
}
