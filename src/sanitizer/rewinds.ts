// Some programs copy their whole memory and later put the copy back: PGlite does as it starts, and
// an emulator does to load a saved game. The sanitizer's records are then of another time, and the
// copy has poison in place of headers that the allocator will need.
//
// So a small block of the heap holds a clock, which the copy takes with it, and a log tells which
// header each address had at any time.

import type { SanitizedBlock } from "./blocks.js";
import type { MemoryWords } from "./words.js";

export const CLOCK_BYTES = 8;
/** The clock's second word is its first with these bits flipped, which other data will not match. */
const CHECK_BITS = 0x6b68_5aa5;
/** Once the log has this many entries, it takes no block that is younger than that moment. */
const LOG_LIMIT = 1 << 18;

interface Entry {
  address: number;
  header: number;
  from: number;
  until: number;
}

export class Rewinds {
  /** The address of the clock, or 0 until the next allocation makes one. */
  clock = 0;
  now = 0;
  readonly #memory: MemoryWords;
  readonly #log: Entry[] = [];
  #completeUntil = Number.POSITIVE_INFINITY;

  constructor(memory: MemoryWords) {
    this.#memory = memory;
  }

  /** Whether the memory is not as it was left. */
  get hasHappened(): boolean {
    return this.clock !== 0 && this.#memory.word(this.clock) !== (this.now | 0);
  }

  /** Whether the clock shows some time, as it does in any copy that was made since it started. */
  get isReadable(): boolean {
    return this.#memory.word(this.clock + 4) === (this.#memory.word(this.clock) ^ CHECK_BITS);
  }

  tick(): void {
    this.now++;
    if (!this.clock) return;
    const words = this.#memory.wordsUpTo(this.clock + CLOCK_BYTES);
    words[this.clock >>> 2] = this.now;
    words[(this.clock >>> 2) + 1] = this.now ^ CHECK_BITS;
  }

  /** Takes in that a block's header is no longer hidden, or is about to change. */
  ended({ address, header, hiddenSince }: SanitizedBlock): void {
    if (!header || hiddenSince > this.#completeUntil) return;
    const length = this.#log.push({ address, header, from: hiddenSince, until: this.now });
    if (length === LOG_LIMIT) this.#completeUntil = this.now;
  }

  /**
   * Gives the headers that were hidden when the copy was made, once every block has `ended`.
   * Returns whether those are surely all.
   */
  replay(restore: (address: number, header: number) => void): boolean {
    // A copy from before there was a clock has no poison in it.
    if (!this.isReadable) {
      this.clock = 0;
      return true;
    }
    const then = this.#memory.word(this.clock);
    for (const { address, header, from, until } of this.#log)
      if (from <= then && then <= until) restore(address, header);
    this.tick();
    return then <= this.#completeUntil;
  }
}
