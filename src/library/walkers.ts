// Finds what is alive in a library's heap. `free` is often inlined or duplicated, so where the layout is
// known the heap itself is asked, and a walk that adds up also proves that the fingerprint was right.

import type { Role } from "../allocators/roles.js";
import { POISON } from "../sanitizer/protocol.js";
import { hex } from "../types/error.js";
import type { RecognisedAllocator } from "./allocators.js";
import type { ClassLabel } from "./call.js";

/** What does not add up. */
export class HeapMismatch extends Error {}

export type Sizer = (address: number) => number;

/** Gives the header before a block, where a sanitizer has put poison in its place. */
export type HiddenHeaders = (address: number) => number | undefined;

/** Takes in that a block has been allocated, or with the size `FREED` that it has been freed. */
export type HeapEvent = (address: number, size: number) => void;
export const FREED = -1;

export interface Totals {
  freeBytes: number;
  totalBytes: number;
}

export interface HeapWalker {
  /** The size of the block that `hooked` last returned. */
  size: number;
  /** Blocks below this may be older than the hook, as in a module that was saved after it had run. */
  readonly inheritedEnd: number;
  /** Whether its totals are of all the memory that the allocator has taken. */
  readonly knowsExtent: boolean;
  /** The most memory that a sanitizer has taken from the heap for itself. */
  readonly overheadBytes?: number;
  /** For a walk that is slower than usual: how many allocations there should be between two. */
  readonly smallestLog?: number;
  /** The bytes that have been freed since this was last called, where every `free` is seen. */
  takeFreedBytes?(): number;
  /** Describes damage that the walk was able to step over. */
  readonly damage?: string;
  /** Takes in a call of a hooked function, and returns the block that it made, or 0. */
  hooked(which: number, result: number, a: number, b: number, c: number, d: number): number;
  /** Visits each live block, in address order. */
  walk(visit: (address: number, size: number) => void): Totals;
  /** Whether a block has been freed, all of it. Exact unless there has been an allocation since. */
  isSurelyFree(address: number, size: number): boolean;

  /** For threads: says what a call of a hooked function did, without taking it in. */
  describeCall?(tell: HeapEvent, which: number, result: number, ...parameters: number[]): void;
  /** For threads: takes in what another thread did, if a walk would not find that out. */
  takeEvent?: HeapEvent;

  /** For a heap with a garbage collector: the class of the block that `hooked` last returned. */
  readonly label?: ClassLabel;
  /** Whether a live block that no hook saw is nothing unusual. */
  readonly missesAllocations?: boolean;
  collect?(): void;
  isPinned?(address: number): boolean;
}

export abstract class InMemory {
  readonly #memory: WebAssembly.Memory;
  #words = new Uint32Array(0);
  hiddenHeaders: HiddenHeaders | undefined;

  constructor(memory: WebAssembly.Memory) {
    this.#memory = memory;
  }

  protected get memoryBytes(): number {
    return this.#memory.buffer.byteLength;
  }

  protected load(address: number): number {
    // Reading from an array that a growth has emptied would make this code slow for good.
    const isInside = address >>> 2 < this.#words.length;
    const word = isInside ? this.#words[address >>> 2] : this.#reload(address);
    return word >>> 24 === POISON ? (this.hiddenHeaders?.(address + 4) ?? word) >>> 0 : word;
  }

  /** 0 outside the memory, where what is left of a freed block may lead. */
  protected peek(address: number): number {
    return this.#words[address >>> 2] ?? 0;
  }

  #reload(address: number): number {
    this.#words = new Uint32Array(this.#memory.buffer);
    if (address >= 0 && address < this.#words.byteLength) return this.#words[address >>> 2];
    throw new HeapMismatch(`a chunk reaches ${hex(address)}, outside the memory`);
  }
}

const PREVIOUS_IN_USE = 1;
const IN_USE = 2;
const FLAGS = 7;
const FENCEPOST = 7;
const SMALLEST_CHUNK = 16;

// ┌─ -8 ────────────────────────┬─ -4 ─────────┬─ 0 ─┐   A segment ends with the top, a free chunk
// │ size of a free chunk before │ size | flags │ …   │   before a head with no flags, or else with
// └─────────────────────────────┴──────────────┴─────┘   its own record before a fencepost.
class Dlmalloc extends InMemory implements HeapWalker {
  size = 0;
  inheritedEnd = 0;
  readonly knowsExtent = true;
  /** Where segments start, and addresses that may: a segment's first block is its lowest. */
  #starts = new Set<number>();
  #lastStart = 0;
  #lastEnd = 0;
  /** The heap's lowest block, and the head that it had when that was last intact. */
  #first = { address: 0, head: 0 };
  damage: string | undefined;

  hooked(_which: number, result: number): number {
    const address = result >>> 0;
    if (!address) return 0;
    this.size = this.#sizeAt(address);
    if (address < this.#lastStart || address >= this.#lastEnd) this.#starts.add(address);
    if (!this.inheritedEnd) this.walk((at) => (this.inheritedEnd = at + 1));
    return address;
  }

  describeCall(tell: HeapEvent, _which: number, result: number): void {
    if (result) tell(result, this.#sizeAt(result >>> 0));
  }

  #sizeAt(address: number): number {
    return ((this.load(address - 4) & ~FLAGS) >>> 0) - 4;
  }

  walk(visit: (address: number, size: number) => void): Totals {
    const totals = { freeBytes: 0, totalBytes: 0 };
    const candidates = Uint32Array.from(this.#starts).sort();
    const starts = new Set<number>();
    this.#lastEnd = 0;
    for (let start of candidates) {
      if (start < this.#lastEnd) continue;
      // Only in an inherited heap is there a chunk before the first that was seen.
      if (!(this.#headOf(start) & PREVIOUS_IN_USE)) start -= this.load(start - 8);
      if (!this.#lastEnd) this.#first = { address: start, head: this.#headOf(start) };
      starts.add(start);
      this.#lastStart = start;
      this.#lastEnd = this.#walkSegment(start, visit, totals);
      totals.totalBytes += this.#lastEnd - start;
    }
    // A walk that has failed may be tried again, and then needs the same candidates.
    this.#starts = starts;
    return totals;
  }

  isSurelyFree(address: number, size: number): boolean {
    let chunk = address;
    let head = this.load(chunk - 4);
    // Merging with the free chunk before it leaves a chunk's own head as it was.
    while ((head & FLAGS) === IN_USE) {
      const before = this.peek(chunk - 8);
      if (!before || before >= chunk) return false;
      chunk -= before;
      head = this.peek(chunk - 4);
    }
    const end = chunk + head - PREVIOUS_IN_USE;
    if ((head & FLAGS) !== PREVIOUS_IN_USE || end < address + size) return false;
    return this.peek(end - 8) === end - chunk || !(this.peek(end - 4) & FLAGS);
  }

  /**
   * The heap starts where the stack or the static data ends, so an overrun of either lands on the
   * head of its first block. The C library keeps that block for good, so nothing ever notices.
   */
  #headOf(address: number): number {
    const head = this.load(address - 4);
    const size = (head & ~FLAGS) >>> 0;
    const isPossible = size >= SMALLEST_CHUNK && size < this.memoryBytes;
    if (isPossible || address !== this.#first.address || !(this.#first.head & IN_USE)) return head;
    this.damage = `Something has written past the end of its stack or static data, over the size of the block at ${hex(address)}. The rest of its heap adds up.`;
    return this.#first.head;
  }

  #walkSegment(
    start: number,
    visit: (address: number, size: number) => void,
    totals: Totals,
  ): number {
    for (let address = start, head = this.#headOf(start); ; ) {
      const size = (head & ~FLAGS) >>> 0;
      const next = this.load(address + size - 4);
      const isInUse = !!(head & IN_USE);
      if (!isInUse) totals.freeBytes += size;
      if (size && (isInUse ? next === FENCEPOST : !(next & FLAGS))) return address + size;
      const isWhole = isInUse
        ? next & PREVIOUS_IN_USE
        : (next & FLAGS) === IN_USE && this.load(address + size - 8) === size;
      if (size < SMALLEST_CHUNK || !isWhole)
        throw new HeapMismatch(`the chunk at ${hex(address)} disagrees with its neighbour`);
      if (isInUse) visit(address, size - 4);
      address += size;
      head = next;
    }
  }
}

const SENTINEL_BYTES = 16;
const REGION_OVERHEAD = 8;

// ┌─ -4 ─┬─ 0 ─┬──────────────────┐   Regions lie between two sentinels. The first has, as its
// │ size │ …   │ size | 1 if free │   third word, where the last ends.
// └──────┴─────┴──────────────────┘
class Emmalloc extends InMemory implements HeapWalker {
  size = 0;
  readonly inheritedEnd = 0;
  readonly knowsExtent = true;
  readonly #roots: number[] = [];

  hooked(_which: number, result: number): number {
    const address = result >>> 0;
    if (!address) return 0;
    this.size = this.load(address - 4) - REGION_OVERHEAD;
    for (let index = this.#roots.length - 1; index >= 0; index--) {
      const root = this.#roots[index];
      if (address > root && address < this.load(root + 8)) return address;
    }
    // The first block between two sentinels lies right after the first of them.
    this.#roots.push(address - 4 - this.load(address - 8));
    this.#roots.sort((a, b) => a - b);
    return address;
  }

  describeCall(tell: HeapEvent, _which: number, result: number): void {
    if (result) tell(result, this.load((result >>> 0) - 4) - REGION_OVERHEAD);
  }

  walk(visit: (address: number, size: number) => void): Totals {
    const totals = { freeBytes: 0, totalBytes: 0 };
    for (const root of this.#roots) {
      const end = this.load(root + 8);
      let region = root;
      for (let size = 0; region < end; region += size) {
        size = this.load(region);
        const foot = this.load(region + size - 4);
        if (size < SENTINEL_BYTES || size % 4 || (foot !== size && foot !== size + 1)) break;
        if (foot !== size) totals.freeBytes += size;
        else if (region > root && region + size < end) visit(region + 4, size - REGION_OVERHEAD);
      }
      if (region !== end)
        throw new HeapMismatch(`the two ends of the region at ${hex(region)} disagree`);
      totals.totalBytes += end - root;
    }
    return totals;
  }

  isSurelyFree(address: number): boolean {
    const size = this.load(address - 4);
    if (this.peek(address + size - 8) !== size) return true;
    // Merging with free regions on both sides leaves a region's own sizes as they were.
    const before = this.peek(address - 8);
    return !!(before & 1) && this.peek(address - 3 - before) !== before - 1;
  }
}

const MOST_LATE_FREES = 16;

/** An allocator whose layout is unknown. Every way in and out is hooked, or this finds out. */
class UnknownLayoutWalker extends InMemory implements HeapWalker {
  size = 0;
  readonly inheritedEnd = 0;
  readonly knowsExtent = false;
  readonly #roles: Role[];
  readonly #sizeOf: Sizer | undefined;
  readonly #live = new Map<number, number>();

  /**
   * With threads, one may be given a block before the hook of another has said that it freed it.
   * This counts the frees that are still to come at such addresses.
   */
  readonly #lateFrees: Map<number, number> | undefined;
  /** The address that the call being taken in has freed, and the block that it has made. */
  #freed = 0;
  #made = 0;

  constructor(memory: WebAssembly.Memory, roles: Role[], sizeOf: Sizer | undefined) {
    super(memory);
    this.#sizeOf = sizeOf;
    this.#roles = roles;
    this.#lateFrees = isShared(memory) ? new Map() : undefined;
  }

  hooked(which: number, result: number, ...parameters: number[]): number {
    this.#freed = this.#made = 0;
    this.describeCall(this.#apply, which, result, ...parameters);
    // A block that was resized in place keeps the site that first made it.
    return this.#made === this.#freed ? 0 : this.#made;
  }

  describeCall(tell: HeapEvent, which: number, result: number, ...parameters: number[]): void {
    const role = this.#roles[which];
    const usable = role.returns === "block" && result ? this.#sizeOf?.(result) : 0;
    if (role.isInternal || (role.returns === "block" && !usable))
      throw new HeapMismatch("it allocates through a function that has no name");
    const given = (position: number | undefined, otherwise: number): number =>
      position === undefined ? otherwise : parameters[position] >>> 0;
    const [old, out] = [given(role.freed, 0), given(role.out, 0)];
    const address = out ? (result ? 0 : this.load(out)) : result >>> 0;
    const size =
      role.returns === "text"
        ? this.#sizeOfText(address)
        : usable || given(role.size, 0) * given(role.count, 1);
    // A `realloc` that fails keeps its block.
    if (old && (address || !size)) tell(old, FREED);
    if (address) tell(address, size);
  }

  takeEvent(address: number, size: number): void {
    // As a thread ends, it frees the state that the allocator made for it inside its first `malloc`.
    if (size !== FREED || this.#live.has(address)) this.#apply(address, size);
  }

  readonly #apply: HeapEvent = (address, size) => {
    const late = this.#lateFrees?.get(address) ?? 0;
    if (size === FREED) {
      this.#freed = address;
      if (late > 1) this.#lateFrees?.set(address, late - 1);
      else if (late) this.#lateFrees?.delete(address);
      else if (!this.#live.delete(address))
        throw new HeapMismatch(`it freed ${hex(address)}, which it was not seen to allocate`);
      return;
    }
    if (this.#live.get(address) && (!this.#lateFrees || late >= MOST_LATE_FREES))
      throw new HeapMismatch(`it reused ${hex(address)}, which it was not seen to free`);
    if (this.#live.has(address)) this.#lateFrees?.set(address, late + 1);
    this.#live.set(address, size);
    this.#made = address;
    this.size = size;
  };

  walk(visit: (address: number, size: number) => void): Totals {
    let totalBytes = 0;
    for (const address of Uint32Array.from(this.#live.keys()).sort()) {
      const size = this.#live.get(address) as number;
      visit(address, size);
      totalBytes += size;
    }
    return { freeBytes: 0, totalBytes };
  }

  isSurelyFree(address: number): boolean {
    return !this.#live.has(address);
  }

  #sizeOfText(address: number): number {
    let end = address;
    while ((this.load(end) >>> (8 * (end & 3))) & 0xff) end++;
    return end - address + 1;
  }
}

export function isShared(memory: WebAssembly.Memory): boolean {
  return Object.prototype.toString.call(memory.buffer) === "[object SharedArrayBuffer]";
}

export function walkerFor(
  { name, roles }: RecognisedAllocator,
  memory: WebAssembly.Memory,
  sizeOf?: Sizer,
  hiddenHeaders?: HiddenHeaders,
): HeapWalker {
  if (name !== "dlmalloc" && name !== "emmalloc")
    return new UnknownLayoutWalker(memory, [...roles.values()], sizeOf);
  const walker = name === "dlmalloc" ? new Dlmalloc(memory) : new Emmalloc(memory);
  walker.hiddenHeaders = hiddenHeaders;
  return walker;
}
