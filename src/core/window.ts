// The fast paths of a view and of `dispose`. A slot is named by its index in `words`.

import type { Type } from "../types/type.js";
import type { Links, Window } from "../types/window.js";
import { Abi, Holder, Pool, Slab } from "./abi.generated.js";

/** What the layers above do for a window. */
export interface Services extends Links {
  /** Throws the error for a view whose block is dead. */
  dead(stamp: number, type: Type, address: number): never;
}

/** What a window needs of its arena. */
export interface Viewed {
  readonly memory: WebAssembly.Memory;
  readonly words: Int32Array;
  readonly data: DataView;
  readonly services: Services;
  readonly epochIndex: number;
  /** A window that holds the block, if it is live. */
  findWindow(slot: number, stamp: number): HeapWindow | undefined;
}

export const NO_WORDS: Int32Array = /* @__PURE__ */ new Int32Array(0);

export class HeapWindow implements Window {
  /** Empty once the window is closed. */
  words: Int32Array;
  data: DataView;
  readonly links: Services;
  readonly arena: Viewed;

  constructor(arena: Viewed) {
    this.words = arena.words;
    this.data = arena.data;
    this.links = arena.services;
    this.arena = arena;
  }

  holds(slot: number, stamp: number): boolean {
    return (this.words[slot] & Abi.STAMP_MASK) === stamp;
  }

  renew(slot: number, stamp: number, type: Type, address: number): HeapWindow {
    return this.confirm(slot, stamp) ?? this.links.dead(stamp, type, address);
  }

  /** A window on the block that this one was made for, if that block is still live. */
  confirm(slot: number, stamp: number): HeapWindow | undefined {
    // The engine makes `holds` slower for good once it has seen it read past the end of `words`.
    if (slot < this.words.length && this.holds(slot, stamp)) return this;
    // A closed window's block is dead, even if the slot is one again and has the same stamp.
    const window = this.arena.findWindow(slot, stamp);
    return this.words === NO_WORDS ? undefined : window;
  }

  /** `push` of assembly/pools.ts, for an owner's block with no note. Returns whether it could. */
  push(slot: number, stamp: number): boolean {
    const { words } = this;
    if (words[slot] !== (stamp | (Holder.Owner << Abi.HOLDER_SHIFT))) return false;
    const pool = words[(slot & (-Abi.PAGE_SIZE / 4)) + Slab.pool / 4] >>> 2;
    const credit = words[pool + Pool.credit / 4];
    if (credit === 0) return false;
    words[slot] = words[pool + Pool.head / 4];
    words[pool + Pool.head / 4] = slot << 2;
    words[pool + Pool.credit / 4] = credit - 1;
    return true;
  }
}

/** Any worker can give up a slab, and none can close another's window. So this one asks each time. */
export class SharedWindow extends HeapWindow {
  readonly epochIndex: number = this.arena.epochIndex;
  /** `Root.epoch` as it was before any slot was confirmed through this window. */
  readonly epoch: number = this.words[this.epochIndex];

  get isCurrent(): boolean {
    return this.words[this.epochIndex] === this.epoch;
  }

  override holds(slot: number, stamp: number): boolean {
    return super.holds(slot, stamp) && this.isCurrent;
  }

  /** An owner of another worker's block has given it a note, so this takes none of those. */
  override push(slot: number, stamp: number): boolean {
    return this.isCurrent && super.push(slot, stamp);
  }
}
