const WORD_BYTES = 4;
/** Up to this length a loop is faster than a typed array's own `fill`. */
const SHORT_RUN = 256;

/**
 * A memory's contents, through views that are renewed when it has grown. Reading a typed array's
 * length is slow in V8, so each method does that only once.
 */
export class MemoryBytes {
  readonly #memory: WebAssembly.Memory;
  #bytes: Uint8Array = new Uint8Array(0);
  #view: DataView = new DataView(this.#bytes.buffer);
  /** The length that the views had when they were made. */
  #length = 0;

  constructor(memory: WebAssembly.Memory) {
    this.#memory = memory;
  }

  /** A view that reaches `end`, if the memory does. */
  upTo(end: number): Uint8Array {
    if (end > this.#bytes.length) this.renew(this.#memory.buffer);
    return this.#bytes;
  }

  fill(start: number, end: number, value: number): void {
    const bytes = this.upTo(end);
    const lastWord = end - WORD_BYTES;
    if (end - start > SHORT_RUN || end > this.#length) bytes.fill(value, start, end);
    else if (lastWord < start) for (let at = start; at < end; at++) bytes[at] = value;
    else {
      const view = this.#view;
      const word = Math.imul(value, 0x0101_0101);
      for (let at = start; at < lastWord; at += WORD_BYTES) view.setInt32(at, word, true);
      view.setInt32(lastWord, word, true);
    }
  }

  /** The address of the first byte in a range that is not `value`, or -1. */
  firstOther(start: number, end: number, value: number): number {
    const bytes = this.upTo(end);
    const lastWord = end - WORD_BYTES;
    let at = start;
    if (at <= lastWord && end <= this.#length) {
      const view = this.#view;
      const word = Math.imul(value, 0x0101_0101);
      while (at < lastWord && view.getInt32(at, true) === word) at += WORD_BYTES;
      // The last word may overlap the one before it.
      if (at >= lastWord && view.getInt32(lastWord, true) === word) return -1;
    }
    while (at < end && bytes[at] === value) at++;
    return at < end ? at : -1;
  }

  protected renew(buffer: ArrayBufferLike): void {
    this.#bytes = new Uint8Array(buffer);
    this.#view = new DataView(buffer);
    this.#length = buffer.byteLength;
  }
}
