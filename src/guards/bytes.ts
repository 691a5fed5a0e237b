/** Below this length a loop is faster than a typed array's own methods. */
const SHORT_RUN = 64;

/** A memory's contents, through views that are renewed when it has grown. */
export class MemoryBytes {
  readonly #memory: WebAssembly.Memory;
  #bytes = new Uint8Array(0);
  #words = new Int32Array(0);

  constructor(memory: WebAssembly.Memory) {
    this.#memory = memory;
  }

  /** A view that reaches `end`, if the memory does. */
  upTo(end: number): Uint8Array {
    if (end > this.#bytes.length) {
      this.#bytes = new Uint8Array(this.#memory.buffer);
      this.#words = new Int32Array(this.#memory.buffer);
    }
    return this.#bytes;
  }

  /** Gives 0 outside the memory. The address must be a multiple of 4, here and in `setWord`. */
  word(address: number): number {
    this.upTo(address + 4);
    return this.#words[address >>> 2] ?? 0;
  }

  setWord(address: number, value: number): void {
    this.upTo(address + 4);
    this.#words[address >>> 2] = value;
  }

  fill(start: number, end: number, value: number): void {
    const bytes = this.upTo(end);
    if (end - start > SHORT_RUN) bytes.fill(value, start, end);
    else for (let at = start; at < end; at++) bytes[at] = value;
  }

  /** The address of the first byte in a range that is not `value`, or -1. */
  firstOther(start: number, end: number, value: number): number {
    const bytes = this.upTo(end);
    const words = this.#words;
    const word = Math.imul(value, 0x0101_0101);
    let at = start;
    while (at < end && at & 3 && bytes[at] === value) at++;
    if (!(at & 3)) while (at + 4 <= end && words[at >>> 2] === word) at += 4;
    while (at < end && bytes[at] === value) at++;
    return at < end ? at : -1;
  }
}
