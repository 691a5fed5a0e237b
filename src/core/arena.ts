// One thread's hold on a heap: the wasm instance, and a view of its memory that survives growth.

import { fail } from "../types/error.js";
import type { Type } from "../types/type.js";
import type { Links, Window } from "../types/window.js";
import { Abi, Root } from "./abi.generated.js";
import type { Exports } from "./module.js";

const CLOSED = /* @__PURE__ */ new Int32Array(0);
/** Workers take stamps this many at a time. Stamps are odd, since a slot's lowest bit says "live". */
const STAMP_RANGE = 1 << 14;

/** What the layers above do for a window. */
export interface Services extends Links {
  /** Throws the error for a view whose block is dead. */
  dead(stamp: number, type: Type, address: number): never;
}

/** See `Window`. A shared heap's are always closed, since any worker can give up a slab. */
export class HeapWindow implements Window {
  words: Int32Array;
  readonly data: DataView;
  readonly links: Services;
  readonly arena: Arena;
  /** `Root.epoch` as it was before any slot was confirmed through this window. */
  readonly epoch: number;
  /** Counts an arena's windows from 0. */
  readonly number: number;

  constructor(arena: Arena) {
    this.words = arena.shared ? CLOSED : arena.words;
    this.data = arena.data;
    this.links = arena.services;
    this.arena = arena;
    this.epoch = arena.words[arena.epochIndex];
    this.number = arena.window ? arena.window.number + 1 : 0;
  }

  renew(slot: number, stamp: number, type: Type, address: number): HeapWindow {
    return this.confirm(slot, stamp) ?? this.links.dead(stamp, type, address);
  }

  /** A window on the block that this one was made for, if that block is still live. */
  confirm(slot: number, stamp: number): HeapWindow | undefined {
    const { arena } = this;
    const { words } = arena;
    const isIntact = (words[slot] & Abi.STAMP_MASK) === stamp && arena.shared;
    if (isIntact && words[arena.epochIndex] === this.epoch) return this;
    return arena.isLive(slot, stamp) ? arena.window : undefined;
  }
}

/** In JavaScript a slot is named by its index in `words`; everything else by its address. */
export class Arena {
  readonly memory: WebAssembly.Memory;
  readonly shared: boolean;
  readonly root: number;
  readonly epochIndex: number;
  /** The slot of views on memory outside the heap. */
  readonly outside: number;
  readonly services: Services;
  wasm!: Exports;
  worker = 0;
  isDisposed = false;
  words: Int32Array = CLOSED;
  data!: DataView;
  window!: HeapWindow;
  lastStamp = 0;
  stampLimit = 0;

  constructor(memory: WebAssembly.Memory, shared: boolean, root: number, services: Services) {
    this.memory = memory;
    this.shared = shared;
    this.root = root;
    this.epochIndex = (root + Root.epoch) >>> 2;
    this.outside = (root + Root.alwaysLive) >>> 2;
    this.services = services;
    this.reach(root + Abi.ROOT_SIZE);
  }

  /** Brings `words` and `data` up to date if they stop short of `end`. Returns whether memory does not. */
  reach(end: number): boolean {
    if (end <= this.words.length * 4) return true;
    if (this.isDisposed) refuseDisposed();
    // After another thread has grown a shared memory, even a fresh buffer can be short.
    if (this.shared && end > this.memory.buffer.byteLength) this.memory.grow(0);
    const { buffer } = this.memory;
    this.words = new Int32Array(buffer);
    this.data = new DataView(buffer);
    this.closeWindow();
    return end <= buffer.byteLength;
  }

  /** Sends every view to look for its block again. */
  closeWindow(): void {
    if (!this.words.length) this.reach(this.root + Abi.ROOT_SIZE);
    if (this.window) this.window.words = CLOSED;
    this.window = new HeapWindow(this);
  }

  load(address: number): number {
    this.reach(address + 4);
    return this.words[address >>> 2] >>> 0;
  }

  store(address: number, value: number): void {
    this.reach(address + 4);
    this.words[address >>> 2] = value;
  }

  bytes(address: number, size: number): Uint8Array {
    this.reach(address + size);
    return new Uint8Array(this.words.buffer, address, size);
  }

  /** Returns the value from before. */
  add(address: number, amount: number): number {
    const before = this.load(address);
    if (this.shared) return Atomics.add(this.words, address >>> 2, amount) >>> 0;
    this.words[address >>> 2] = before + amount;
    return before;
  }

  /** Stores `next` if the word is still `expected`, which the caller has just read. */
  replace(address: number, expected: number, next: number): boolean {
    if (this.shared) {
      return Atomics.compareExchange(this.words, address >>> 2, expected, next) >>> 0 === expected;
    }
    this.words[address >>> 2] = next;
    return true;
  }

  /** Whether this worker has left, or any worker has disposed the heap. */
  get hasEnded(): boolean {
    return this.isDisposed || !this.load(this.root + Root.identity);
  }

  checkOpen(): void {
    if (this.hasEnded) refuseDisposed();
  }

  /** Runs `action` with the heap's lock held. It must run none of the user's code. */
  locked<Result>(action: () => Result): Result {
    this.checkOpen();
    if (!this.shared) return action();
    this.wasm.lock();
    try {
      return action();
    } finally {
      this.wasm.unlock();
    }
  }

  /** Whether a block is live, however long ago its slot was seen. If so, `window` is good for it. */
  isLive(slot: number, stamp: number): boolean {
    this.checkOpen();
    if (this.words[this.epochIndex] !== this.window.epoch) this.closeWindow();
    if (slot !== this.outside && !this.wasm.isSlot(slot * 4)) return false;
    return (this.load(slot * 4) & Abi.STAMP_MASK) === stamp;
  }

  nextStamp(): number {
    if (this.lastStamp === this.stampLimit) this.takeStamps();
    this.lastStamp += 2;
    return this.lastStamp;
  }

  takeStamps(): void {
    const first = (this.add(this.root + Root.lastStampRange, 1) * STAMP_RANGE) & Abi.STAMP_MASK;
    this.lastStamp = first + Abi.LIVE;
    this.stampLimit = first + STAMP_RANGE - 1;
  }

  close(): void {
    this.isDisposed = true;
    this.words = CLOSED;
    this.window.words = CLOSED;
  }
}

function refuseDisposed(): never {
  fail("HEAP_DISPOSED", "This heap has been disposed, and all its blocks with it.");
}
