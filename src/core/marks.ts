// `heap.mark()` tells new blocks from old ones at no cost to an allocation. A mark sets the SEEN
// bit in the slot of every live block, and a new block's slot starts without that bit.

import { checkInteger, refuse } from "../types/error.js";
import { Abi, Slab } from "./abi.generated.js";
import type { Arena } from "./arena.js";
import { firstSlot, forEachLiveIn, forEachRun, slabOf, stampOf, updateSlot } from "./slots.js";

/**
 * For each slab, two numbers per slot: its block's stamp, and the first mark that saw the block.
 */
type FirstMarks = Map<number, Int32Array>;

export class Marks {
  readonly #arena: Arena;
  #firstMarks: FirstMarks = new Map();
  #count = 0;

  constructor(arena: Arena) {
    this.#arena = arena;
  }

  mark(): number {
    const arena = this.#arena;
    const firstMarks: FirstMarks = new Map();
    const mark = this.#count + 1;
    forEachRun(arena, (slab) => {
      let entries: Int32Array | undefined;
      forEachLiveIn(arena, slab, (slot) => {
        entries ??= new Int32Array(arena.load(slab + Slab.capacity) * 2);
        const index = (slot - firstSlot(slab)) * 2;
        entries[index + 1] = this.firstMark(slot) || mark;
        entries[index] = stampOf(arena, slot);
        updateSlot(arena, slot, entries[index], 0, Abi.SEEN);
      });
      if (entries) firstMarks.set(slab, entries);
    });
    this.#firstMarks = firstMarks;
    this.#count = mark;
    return mark;
  }

  /** Returns a test of whether a slot's block was allocated after a mark. */
  since(mark: number | undefined): (slot: number) => boolean {
    if (mark === undefined) return () => true;
    if (checkInteger(mark, "since", 1) > this.#count)
      refuse("since", "a result of this heap's mark()", mark);
    return (slot) => (this.firstMark(slot) || Number.POSITIVE_INFINITY) > mark;
  }

  /** Makes a resized block as old as the block that it replaces, whose first mark was `mark`. */
  backdate(slot: number, stamp: number, mark: number): void {
    if (!mark) return;
    const slab = slabOf(slot);
    const index = (slot - firstSlot(slab)) * 2;
    const known = this.#firstMarks.get(slab) ?? [];
    const entries = new Int32Array(Math.max(known.length, index + 2));
    entries.set(known);
    entries.set([stamp, mark], index);
    this.#firstMarks.set(slab, entries);
    updateSlot(this.#arena, slot, stamp, 0, Abi.SEEN);
  }

  /** Returns the first mark that saw a block, or 0 if none has. */
  firstMark(slot: number): number {
    const arena = this.#arena;
    const word = arena.words[slot];
    const entries = word & Abi.SEEN ? this.#firstMarks.get(slabOf(slot)) : undefined;
    const index = (slot - firstSlot(slabOf(slot))) * 2;
    // Another thread's mark also sets SEEN, so where there are threads the stamp must match too.
    const isSame = entries && (!arena.shared || entries[index] === (word & Abi.STAMP_MASK));
    return isSame ? entries[index + 1] : 0;
  }
}
