import { MemoryBytes } from "../guards/bytes.js";

const WORD_BYTES = 4;

/** A memory's contents as words too, for the allocator's headers. Addresses are multiples of 4. */
export class MemoryWords extends MemoryBytes {
  #words: Int32Array = new Int32Array(0);

  /** A view that reaches `end`, if the memory does. It must not be kept over a call into wasm. */
  wordsUpTo(end: number): Int32Array {
    this.upTo(end);
    return this.#words;
  }

  /** Gives 0 outside the memory. */
  word(address: number): number {
    return this.wordsUpTo(address + WORD_BYTES)[address >>> 2] | 0;
  }

  setWord(address: number, value: number): void {
    this.wordsUpTo(address + WORD_BYTES)[address >>> 2] = value;
  }

  protected override renew(buffer: ArrayBufferLike): void {
    super.renew(buffer);
    this.#words = new Int32Array(buffer);
  }
}
