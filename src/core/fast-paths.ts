// The fast ways to free a block and to count one. They repeat in JavaScript what assembly/pools.ts
// does, because a call into wasm would cost as much as they do. Each gives up at anything unusual,
// having changed nothing. Slots, slabs, pools and notes are named by their index among the words.

import { Abi, Holder, Note, Pool, Root, Slab } from "./abi.generated.js";
import type { StoreWindow } from "./store.js";

enum Word {
  /** What a slot has besides its stamp while its block is counted. */
  Counted = (Holder.Shared << Abi.HOLDER_SHIFT) | Abi.NOTED,
}

/** Puts an owner's block back on its pool's list. Returns whether it could. */
export function push(window: StoreWindow, slot: number, stamp: number): boolean {
  const words = window.i32;
  if (words.length === 0 || !window.isCurrent) return false;
  const word = words[slot] & ~Abi.SEEN;
  const owned = stamp | Abi.BY_OWNER;
  if (word !== owned && (word !== (owned | Abi.NOTED) || window.store.hasPlainNotes !== true))
    return false;
  const pool = words[(slot & ~Abi.INDEX_MASK) + Slab.pool / 4] >>> 2;
  const credit = words[pool + Pool.credit / 4];
  if (credit <= 0) return false;
  window.cacheStamp(slot, 0);
  words[slot] = words[pool + Pool.head / 4];
  words[pool + Pool.head / 4] = slot << 2;
  words[pool + Pool.credit / 4] = credit - 1;
  return true;
}

/** Returns where the note of a block is or would be, or 0 if its slab has no table of notes. */
export function noteIn(words: Int32Array, slot: number): number {
  const notes = words[(slot & ~Abi.INDEX_MASK) + Slab.notes / 4] >>> 2;
  return notes && notes + ((slot & Abi.INDEX_MASK) - Slab.SIZE / 4) * (Note.SIZE / 4);
}

/** Gives an owner's block a count of one. Returns whether it could. */
export function startCount(window: StoreWindow, slot: number, stamp: number): boolean {
  const { i32: words, store } = window;
  const note = store.hasPlainNotes === true && words.length > 0 ? noteIn(words, slot) : 0;
  const word = note && words[slot];
  if ((word & ~(Abi.SEEN | Abi.NOTED)) !== (stamp | Abi.BY_OWNER)) return false;
  if (!(word & Abi.NOTED)) {
    words[note + Note.type / 4] = window.record;
    words[note + Note.extent / 4] = 0;
    words[note + Note.size / 4] = 0;
    words[note + Note.worker / 4] = store.worker;
  }
  words[note + Note.count / 4] = 1;
  words[note + Note.keeper / 4] = words[(store.root + Root.lastSerial) >>> 2]++;
  words[slot] = (word & Abi.SEEN) | stamp | Word.Counted;
  return true;
}

/**
 * Adds `step` to the count of a block that will still have one afterwards. Returns whether it did.
 * It turns a last count back into an owner if it can, so that `push` can then free the block.
 */
export function stepCount(window: StoreWindow, slot: number, stamp: number, step: number): boolean {
  const { i32: words, store } = window;
  if (words.length === 0 || !window.isCurrent || store.checker !== undefined) return false;
  if ((words[slot] & ~Abi.SEEN) !== (stamp | Word.Counted)) return false;
  const at = noteIn(words, slot) + Note.count / 4;
  const count = words[at];
  if (count + step > 0) return store.replace(at * 4, count, count + step);
  if (store.hasPlainNotes === true) {
    words[at] = 0;
    words[slot] ^= (Holder.Shared ^ Holder.Owner) << Abi.HOLDER_SHIFT;
  }
  return false;
}
