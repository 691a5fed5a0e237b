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

/** Returns where the count of a counted block is, or 0 if it is for the general path to find. */
function countIn(window: StoreWindow, slot: number, stamp: number): number {
  const words = window.i32;
  if (words.length === 0 || !window.isCurrent || window.store.checker !== undefined) return 0;
  const isCounted = (words[slot] & ~Abi.SEEN) === (stamp | Word.Counted);
  return isCounted ? noteIn(words, slot) + Note.count / 4 : 0;
}

/** Adds `step` to a block's count, unless that would leave it none. Returns whether it did. */
export function stepCount(window: StoreWindow, slot: number, stamp: number, step: number): boolean {
  const at = countIn(window, slot, stamp);
  const count = window.i32[at];
  return at !== 0 && count + step > 0 && window.store.replace(at * 4, count, count + step);
}

/** Gives up one count of a block, and frees it if that was the last and it `isPlain`. Returns whether it could. */
export function pushCount(
  window: StoreWindow,
  slot: number,
  stamp: number,
  isPlain: boolean,
): boolean {
  if (stepCount(window, slot, stamp, -1)) return true;
  const at = isPlain && window.store.hasPlainNotes ? countIn(window, slot, stamp) : 0;
  if (at === 0) return false;
  // The last count is as good as an owner, for the general path too if `push` gives up.
  window.i32[at] = 0;
  window.i32[slot] ^= (Holder.Shared ^ Holder.Owner) << Abi.HOLDER_SHIFT;
  return push(window, slot, stamp);
}
