// An arena is one thread's access to a heap: the wasm instance, and the memory as typed arrays that
// are renewed when it grows. It knows blocks and stamps, and nothing of types.
//
// In JavaScript a slot is named by its index in `words`. Everything else is named by its address.

import { fail } from "../types/error.js";
import type { HeapServices } from "../types/view.js";
import { Abi, Root } from "./abi.generated.js";
import { type HeapExports, type Host, instantiate, isShared } from "./module.js";
import { arraysOn, NO_ARRAYS, type Window } from "./window.js";
import { Windows } from "./windows.js";

/** A thread takes this many numbers at a time. Stamps are the odd ones, since bit 0 means "live". */
const STAMP_RANGE = 1 << 14;

function refuseDisposed(): never {
  fail("HEAP_DISPOSED", "This heap has been disposed, or this worker has left it.");
}

export abstract class Arena {
  readonly memory: WebAssembly.Memory;
  readonly shared: boolean;
  readonly root: number;
  readonly wasm: HeapExports;
  /** The id under which this thread works. */
  readonly worker: number;
  readonly windows: Windows<this>;
  isDisposed = false;
  words: Int32Array = NO_ARRAYS.i32;
  data: DataView = NO_ARRAYS.data;
  /** The last stamp that this thread has given out, and the last of its range. */
  lastStamp = 0;
  stampLimit = 0;

  constructor(
    memory: WebAssembly.Memory,
    root: number,
    module: WebAssembly.Module | undefined,
    servicesFor: (arena: never) => HeapServices,
  ) {
    this.memory = memory;
    this.shared = isShared(memory);
    this.root = root;
    this.windows = this.createWindows(servicesFor(this as never), (root + Root.alwaysLive) >>> 2);
    this.reach(root + Abi.ROOT_SIZE);
    this.wasm = instantiate(memory, this.createHost(), module);
    this.worker = this.wasm.enter(root, this.shared);
  }

  /** Returns the functions that the module imports. None is called during construction. */
  protected abstract createHost(): Host;

  /** Seam. Makes the table of this thread's windows. */
  protected createWindows(services: HeapServices, outsideSlot: number): Windows<this> {
    return new Windows(this, services, outsideSlot);
  }

  /** Renews `words` and `data` if they stop short of `end`. Returns whether memory goes that far. */
  reach(end: number): boolean {
    return end <= this.words.length * 4 || this.renew(end);
  }

  /** Seam. Remakes the typed arrays if memory has grown. Returns whether memory goes as far as `end`. */
  protected renew(end: number): boolean {
    if (this.isDisposed) refuseDisposed();
    const { buffer } = this.memory;
    if (buffer.byteLength > this.words.byteLength) {
      const arrays = arraysOn(buffer);
      this.windows.use(arrays);
      this.words = arrays.i32;
      this.data = arrays.data;
    }
    return end <= buffer.byteLength;
  }

  load(address: number): number {
    this.reach(address + 4);
    return this.words[address >>> 2] >>> 0;
  }

  /** Returns the addresses in a linked list. `head` is where its first link is, and `next` a link's offset. */
  listAt(head: number, next: number): number[] {
    const items: number[] = [];
    for (let at = this.load(head); at; at = this.load(at + next)) items.push(at);
    return items;
  }

  write(address: number, value: number): void {
    this.reach(address + 4);
    this.words[address >>> 2] = value;
  }

  bytes(address: number, size: number): Uint8Array {
    this.reach(address + size);
    return new Uint8Array(this.words.buffer, address, size);
  }

  /** Seam. Adds to a word, and returns its value from before. */
  add(address: number, amount: number): number {
    const before = this.load(address);
    this.words[address >>> 2] = before + amount;
    return before;
  }

  /** Seam. Stores `next` if a word is still `expected`, which the caller has just read there. */
  replace(address: number, _expected: number, next: number): boolean {
    this.words[address >>> 2] = next;
    return true;
  }

  /** Seam. Runs `action` while no other thread changes the heap's pages. It must run no user code. */
  locked<Result>(action: () => Result): Result {
    this.checkOpen();
    return action();
  }

  /**
   * Seam. Calls `read` on a block during a walk. Returns nothing if another thread frees the block.
   */
  readWhole<Result>(slot: number, read: (slot: number) => Result): Result | undefined {
    return read(slot);
  }

  /** Seam. Frees the block at an address, with no check by a `BlockChecker`. */
  get freeBlock(): (address: number) => void {
    return this.wasm.free;
  }

  /** Whether this thread has left the heap, or any thread has disposed it. */
  get hasEnded(): boolean {
    return this.isDisposed || !this.load(this.root + Root.identity);
  }

  checkOpen(): void {
    if (this.hasEnded) refuseDisposed();
  }

  /**
   * Whether a block is alive. It is safe to ask even if the block's slab has been released since.
   */
  isLive(slot: number, stamp: number): boolean {
    this.checkOpen();
    this.windows.catchUp();
    if (slot !== this.windows.outsideSlot && !this.wasm.isSlot(slot * 4)) return false;
    return (this.load(slot * 4) & Abi.STAMP_MASK) === stamp;
  }

  /** Returns the window for a view of a block that is known to be alive. */
  windowOn(slot: number): Window<this> {
    this.reach(slot * 4 + 4);
    const window = this.windows.at(slot);
    const word = this.words[slot];
    if (word & Abi.LIVE) window.cacheStamp(slot, word & Abi.STAMP_MASK);
    return window;
  }

  /** Returns a window on the block that `window` was opened for, or nothing if that block is dead. */
  confirm(window: Window<this>, slot: number, stamp: number): Window<this> | undefined {
    if (window.holds(slot, stamp)) return window;
    // A closed window's block is dead, even if its slot is in use again with the same stamp.
    if (!this.isLive(slot, stamp) || !window.isOpen) return undefined;
    // The window's arrays may have been renewed just now.
    return window.holds(slot, stamp) ? window : this.windowOn(slot);
  }

  /**
   * The next stamp, which the fast paths may use if it is not above `stampLimit`. Stamps are odd.
   */
  get comingStamp(): number {
    return this.lastStamp + 2;
  }

  nextStamp(): number {
    if (this.lastStamp === this.stampLimit) {
      const first = (this.add(this.root + Root.lastStampRange, 1) * STAMP_RANGE) & Abi.STAMP_MASK;
      this.lastStamp = first + Abi.LIVE;
      this.stampLimit = first + STAMP_RANGE - 1;
    }
    this.lastStamp = this.comingStamp;
    return this.lastStamp;
  }

  close(): void {
    this.isDisposed = true;
    this.words = NO_ARRAYS.i32;
    this.windows.closeAll();
  }
}
