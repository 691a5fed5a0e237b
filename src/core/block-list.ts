import { Abi } from "./abi.generated.js";

/**
 * A list of blocks, each as a slot and a stamp. It is stored in a typed array, so that a long list
 * gives the garbage collector no work.
 */
export class BlockList {
  length = 0;
  #entries: Int32Array;

  /** With the default room, an engine allocates the typed array as fast as an ordinary object. */
  constructor(room = 8) {
    this.#entries = new Int32Array(Math.max(room, 1) * 2);
  }

  add(slot: number, stamp: number): void {
    const at = this.length * 2;
    if (at === this.#entries.length) {
      const longer = new Int32Array(at * 4);
      longer.set(this.#entries);
      this.#entries = longer;
    }
    this.#entries[at] = slot;
    this.#entries[at + 1] = stamp;
    this.length++;
  }

  /** Adds the live blocks in a range of slots. The list must already have room for the whole range. */
  addLive(words: Int32Array, first: number, end: number): void {
    const entries = this.#entries;
    let at = this.length * 2;
    for (let slot = first; slot < end; slot++) {
      const word = words[slot];
      if (!(word & Abi.LIVE)) continue;
      entries[at++] = slot;
      entries[at++] = word & Abi.STAMP_MASK;
    }
    this.length = at >> 1;
  }

  /** Removes the last block, and returns the index at which it can be read until the next `add`. */
  pop(): number {
    return --this.length;
  }

  slot(index: number): number {
    return this.#entries[index * 2];
  }

  stamp(index: number): number {
    return this.#entries[index * 2 + 1];
  }

  filter(isWanted: (slot: number) => boolean): BlockList {
    const wanted = new BlockList();
    for (let index = 0; index < this.length; index++) {
      if (isWanted(this.slot(index))) wanted.add(this.slot(index), this.stamp(index));
    }
    return wanted;
  }

  /** Returns the index of a slot, or -1. The list must be in address order. */
  indexOf(slot: number): number {
    let low = 0;
    for (let high = this.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.slot(middle) < slot) low = middle + 1;
      else high = middle;
    }
    return low < this.length && this.slot(low) === slot ? low : -1;
  }

  /**
   * Returns a copy that is sorted with the newest block first. `latest` is the last stamp that was
   * given out. Blocks whose flag in `late` is 1 come after all the others.
   */
  byAge(latest: number, late: Uint8Array): BlockList {
    const sorted = new BlockList();
    const entries = this.#entries.slice(0, this.length * 2);
    for (let index = 0; index < this.length; index++) {
      const age = (latest - this.stamp(index)) & Abi.STAMP_MASK;
      entries[index * 2 + 1] = age + late[index] * (Abi.STAMP_MASK + 1);
    }
    // Each pair is read as one number, with the age as its high half.
    new BigUint64Array(entries.buffer).sort();
    for (let at = 1; at < entries.length; at += 2) {
      entries[at] = (latest - entries[at]) & Abi.STAMP_MASK;
    }
    sorted.#entries = entries;
    sorted.length = this.length;
    return sorted;
  }
}
