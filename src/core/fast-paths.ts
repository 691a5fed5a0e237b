// The fast paths for freeing a block and for changing its reference count. They repeat in
// JavaScript what assembly/pools.ts does, because a call into wasm would cost as much as they do.
// In any unusual case they return false, and the caller takes the general path. Slots, slabs, pools
// and notes are named here by their index among the memory's words.

import { Abi, Holder, Note, Pool, Root, Slab } from "./abi.generated.js";
import type { StoreWindow } from "./store.js";

enum SlotBits {
  /** The bits that a shared block's slot has besides its stamp. */
  Counted = (Holder.Shared << Abi.HOLDER_SHIFT) | Abi.NOTED,
}

/** Puts an owner's block back on its pool's list. Returns whether it could. */
export function pushFree(window: StoreWindow, slot: number, stamp: number): boolean {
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

/** Makes an owner's block shared, with a count of one. Returns whether it could. */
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
  words[slot] = (word & Abi.SEEN) | stamp | SlotBits.Counted;
  return true;
}

/** Returns the index of a shared block's count, or 0 if the general path is needed. */
function countIn(window: StoreWindow, slot: number, stamp: number): number {
  const words = window.i32;
  if (words.length === 0 || !window.isCurrent || window.store.checker !== undefined) return 0;
  const isCounted = (words[slot] & ~Abi.SEEN) === (stamp | SlotBits.Counted);
  return isCounted ? noteIn(words, slot) + Note.count / 4 : 0;
}

/** Adds `step` to a block's count, unless the result would be 0. Returns whether it did. */
export function stepCount(window: StoreWindow, slot: number, stamp: number, step: number): boolean {
  const at = countIn(window, slot, stamp);
  const count = window.i32[at];
  return at !== 0 && count + step > 0 && window.store.replace(at * 4, count, count + step);
}

/**
 * Lowers a shared block's count, and frees the block if that was the last reference and its type
 * `isPlain`. Returns whether it could.
 */
export function pushShared(
  window: StoreWindow,
  slot: number,
  stamp: number,
  isPlain: boolean,
): boolean {
  if (stepCount(window, slot, stamp, -1)) return true;
  const at = isPlain && window.store.hasPlainNotes ? countIn(window, slot, stamp) : 0;
  if (at === 0) return false;
  // Turn the last reference into an owner. The general path accepts that too, if `pushFree` fails.
  window.i32[at] = 0;
  window.i32[slot] ^= (Holder.Shared ^ Holder.Owner) << Abi.HOLDER_SHIFT;
  return pushFree(window, slot, stamp);
}
