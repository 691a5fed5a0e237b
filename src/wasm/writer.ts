import type { OwnBytes } from "./format.js";

/** Below this length a loop copies faster than `set` does, with the subarray that it needs. */
const SHORT_COPY = 48;

/** A growing buffer of bytes. */
export class Writer {
  length = 0;
  #bytes: OwnBytes;

  constructor(capacity = 256) {
    this.#bytes = new Uint8Array(capacity);
  }

  byte(value: number): void {
    if (this.length === this.#bytes.length) this.#grow(1);
    this.#bytes[this.length++] = value;
  }

  unsigned(value: number): void {
    let rest = value;
    for (; rest >= 0x80; rest >>>= 7) this.byte((rest & 0x7f) | 0x80);
    this.byte(rest);
  }

  signed(value: number): void {
    let rest = value;
    for (; rest >> 6 !== rest >> 31; rest >>= 7) this.byte((rest & 0x7f) | 0x80);
    this.byte(rest & 0x7f);
  }

  /** Appends `source` from `start` up to `end`. */
  copy(source: Uint8Array, start: number, end: number): void {
    if (this.length + end - start > this.#bytes.length) this.#grow(end - start);
    const bytes = this.#bytes;
    if (end - start > SHORT_COPY) bytes.set(source.subarray(start, end), this.length);
    else for (let from = start, to = this.length; from < end; ) bytes[to++] = source[from++];
    this.length += end - start;
  }

  write(source: ArrayLike<number>): void {
    const { length } = source;
    if (this.length + length > this.#bytes.length) this.#grow(length);
    const bytes = this.#bytes;
    if (length > SHORT_COPY) bytes.set(source, this.length);
    else for (let from = 0, to = this.length; from < length; ) bytes[to++] = source[from++];
    this.length += length;
  }

  overwrite(start: number, end: number, value: number): void {
    this.#bytes.fill(value, start, end);
  }

  /** A view of what has been written since the length was `start`. */
  since(start: number): OwnBytes {
    return this.#bytes.subarray(start, this.length);
  }

  #grow(needed: number): void {
    const larger = new Uint8Array(2 * this.length + needed);
    larger.set(this.since(0));
    this.#bytes = larger;
  }
}
