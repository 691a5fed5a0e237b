// The other user of a heap's memory: it lends memory, takes some itself, and can refuse.

import { ensure } from "./check.js";

export const WASM_PAGE = 0x1_0000;
const OWN_FILL = 0x5a;
/** Odd, so that a slot in memory that has been given back looks live. */
const FREED_FILL = 0xab;
const ALIGNMENT = 8;

export type Answer = "grant" | "refuse" | "throw";

export class Guest {
  readonly memory: WebAssembly.Memory;
  /** The size of each block that `malloc` has lent, by address. */
  readonly lent = new Map<number, number>();
  /** Decides each request for memory, whether to `malloc` or to `memory.grow`. */
  answer: () => Answer = () => "grant";
  readonly faults: string[] = [];
  readonly #own: [address: number, size: number][] = [];
  readonly #gaps: [start: number, end: number][] = [];
  readonly #grow: (pages: number) => number;

  constructor(memory: WebAssembly.Memory) {
    this.memory = memory;
    this.#grow = memory.grow.bind(memory);
    memory.grow = (pages: number): number => {
      if (pages && this.answer() !== "grant") throw new RangeError("The memory cannot grow.");
      return this.#grow(pages);
    };
  }

  readonly malloc = (size: number): number => {
    const answer = this.answer();
    // Detaching the buffer first is the worst that a failing allocator can do.
    if (answer !== "grant") this.#grow(0);
    if (answer === "throw") throw new Error("The guest aborted.");
    const address = answer === "grant" ? this.#cut(size >>> 0) : 0;
    if (address) this.lent.set(address, size >>> 0);
    return address | 0;
  };

  /** The heap swallows what `free` throws, so a wrong call is noted for `check`. */
  readonly free = (address: number): void => {
    const size = this.lent.get(address);
    if (size === undefined) {
      this.faults.push(`The heap freed ${address}, which it had not been lent.`);
      return;
    }
    this.lent.delete(address);
    this.#fill(address, size, FREED_FILL);
    this.#addGap(address, address + Math.ceil(size / ALIGNMENT) * ALIGNMENT);
  };

  get takings(): number {
    return this.#own.length;
  }

  /** Grows the memory behind the heap's back, and keeps the new pages. */
  takePages(pages: number): void {
    const address = this.#tryGrow(pages);
    if (!address) return;
    this.#own.push([address, pages * WASM_PAGE]);
    this.#fill(address, pages * WASM_PAGE, OWN_FILL);
  }

  check(): void {
    ensure(!this.faults.length, `the guest saw no fault: ${this.faults}`);
    for (const [address, size] of this.#own) {
      const words = new Int32Array(this.memory.buffer, address, size / 4);
      let index = 0;
      while (index < words.length && words[index] === OWN_FILL * 0x0101_0101) index++;
      ensure(index === words.length, `the guest's own word at ${address + index * 4} is untouched`);
    }
  }

  #fill(address: number, size: number, value: number): void {
    new Uint8Array(this.memory.buffer, address, size).fill(value);
  }

  #tryGrow(pages: number): number {
    try {
      return this.#grow(pages) * WASM_PAGE;
    } catch {
      return 0;
    }
  }

  #cut(size: number): number {
    const bytes = Math.ceil(size / ALIGNMENT) * ALIGNMENT;
    const gap = this.#gaps.find(([start, end]) => end - start >= bytes);
    if (gap) {
      gap[0] += bytes;
      return gap[0] - bytes;
    }
    const pages = Math.ceil((bytes + ALIGNMENT) / WASM_PAGE);
    const start = this.#tryGrow(pages);
    if (!start) return 0;
    this.#addGap(start + ALIGNMENT + bytes, start + pages * WASM_PAGE);
    return start + ALIGNMENT;
  }

  #addGap(start: number, end: number): void {
    const gaps = this.#gaps;
    gaps.push([start, end]);
    gaps.sort(([a], [b]) => a - b);
    for (let index = gaps.length - 1; index > 0; index--) {
      if (gaps[index - 1][1] === gaps[index][0]) gaps[index - 1][1] = gaps.splice(index, 1)[0][1];
    }
  }
}
