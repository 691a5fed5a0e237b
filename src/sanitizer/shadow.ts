import { PAGE_BYTES } from "../wasm/format.js";
import type { HookFunction } from "../wasm/hooks.js";
import { instantiateShadow, type ShadowExports } from "./shadow-module.js";

/** One bit for each byte of a memory, set where no access is allowed. */
export class Shadow {
  /** Takes the place of `hook`, and calls that unless the check is of an access to allowed bytes. */
  readonly filteredHook: HookFunction;
  readonly #exports: ShadowExports;
  #bits = new Int32Array(0);
  /** There are bits for the addresses below this. */
  #coveredBytes = 0;

  constructor(engine: typeof WebAssembly, hook: HookFunction) {
    this.#exports = instantiateShadow(engine, hook);
    this.filteredHook = this.#exports.filter;
  }

  forbid(start: number, end: number): void {
    this.#set(start, end, -1);
  }

  allow(start: number, end: number): void {
    this.#set(start, end, 0);
  }

  /** The first forbidden address in a range, or -1. */
  firstForbidden(start: number, end: number): number {
    const stop = Math.min(end, this.#coveredBytes);
    if (start >= stop) return -1;
    const bits = this.#bits;
    const last = (stop - 1) >>> 5;
    let index = start >>> 5;
    let found = bits[index] & (-1 << start);
    while (!found && index < last) found = bits[++index];
    if (!found) return -1;
    const address = index * 32 + 31 - Math.clz32(found & -found);
    return address < end ? address : -1;
  }

  /** The 32 bits among which is the one for an address. */
  wordFor(address: number): number {
    return this.#bits[address >>> 5];
  }

  clear(): void {
    this.#bits.fill(0);
  }

  isForbidden(address: number): boolean {
    return address < this.#coveredBytes && !!(this.wordFor(address) & (1 << address));
  }

  /** `value` has all of its bits set, or none. A shift uses only the low five bits of its count. */
  #set(start: number, end: number, value: number): void {
    if (start >= end) return;
    if (end > this.#coveredBytes) this.#cover(end);
    const bits = this.#bits;
    const last = (end - 1) >>> 5;
    let mask = -1 << start;
    for (let index = start >>> 5; index < last; index++, mask = -1)
      bits[index] = (bits[index] & ~mask) | (value & mask);
    mask &= -1 >>> -end;
    bits[last] = (bits[last] & ~mask) | (value & mask);
  }

  #cover(end: number): void {
    const { memory, grow } = this.#exports;
    const pages = Math.ceil((end - this.#coveredBytes) / (8 * PAGE_BYTES));
    if (grow(pages) < 0)
      throw new RangeError("There is no memory left for the sanitizer's records.");
    this.#bits = new Int32Array(memory.buffer);
    this.#coveredBytes = 8 * this.#bits.byteLength;
  }
}
