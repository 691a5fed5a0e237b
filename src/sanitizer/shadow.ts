import type { ForbiddenBytes } from "../guards/guards.js";

const ALL = -1;

/** The bits of a word from the one for `start` up, and those up to the one for `last`. */
const fromBit = (start: number): number => ALL << (start & 31);
const upToBit = (last: number): number => ALL >>> (31 - (last & 31));

/** One bit for each byte of a memory, set where no access is allowed. */
export class Shadow implements ForbiddenBytes {
  #bits = new Int32Array(0);

  forbid(start: number, end: number): void {
    if (start >= end) return;
    const first = start >>> 5;
    const last = (end - 1) >>> 5;
    if (last >= this.#bits.length) this.#grow(last);
    const bits = this.#bits;
    if (first === last) {
      bits[first] |= fromBit(start) & upToBit(end - 1);
      return;
    }
    bits[first] |= fromBit(start);
    for (let index = first + 1; index < last; index++) bits[index] = ALL;
    bits[last] |= upToBit(end - 1);
  }

  allow(start: number, end: number): void {
    if (start >= end) return;
    const first = start >>> 5;
    const last = (end - 1) >>> 5;
    if (last >= this.#bits.length) this.#grow(last);
    const bits = this.#bits;
    if (first === last) {
      bits[first] &= ~(fromBit(start) & upToBit(end - 1));
      return;
    }
    bits[first] &= ~fromBit(start);
    for (let index = first + 1; index < last; index++) bits[index] = 0;
    bits[last] &= ~upToBit(end - 1);
  }

  /** The first forbidden address in a range, or -1. */
  firstForbidden(start: number, end: number): number {
    const bits = this.#bits;
    const last = Math.min(Math.floor((end - 1) / 32), bits.length - 1);
    for (let index = start >>> 5, mask = fromBit(start); index <= last; index++, mask = ALL) {
      const found = bits[index] & mask;
      if (!found) continue;
      const address = index * 32 + 31 - Math.clz32(found & -found);
      return address < end ? address : -1;
    }
    return -1;
  }

  clear(): void {
    this.#bits = new Int32Array(0);
  }

  isForbidden(address: number): boolean {
    return this.firstForbidden(address, address + 1) >= 0;
  }

  #grow(index: number): void {
    const larger = new Int32Array(Math.ceil(1.5 * (index + 1)));
    larger.set(this.#bits);
    this.#bits = larger;
  }
}
