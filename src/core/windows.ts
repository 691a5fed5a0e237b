// The windows of one heap. Each slab gets one when its first block is viewed. The window follows
// the memory's growth, and closes only when no block in the slab can be alive.

import type { Type } from "../types/type.js";
import type { HeapServices } from "../types/view.js";
import { Abi, Slab } from "./abi.generated.js";
import type { OutsideWindows } from "./seams.js";
import { headerOf, type MemoryArrays, NO_ARRAYS, Window } from "./window.js";

enum RecentCache {
  Pages = 2048,
}

function recentIndex(address: number): number {
  return (address >>> Abi.PAGE_SHIFT) & (RecentCache.Pages - 1);
}

export class Windows<Store> {
  /** A window that is always closed, for pointers and views that have no block. */
  readonly closed: Window<Store>;
  /** The window on memory outside the heap. Its `base` and `end` enclose no part of the heap. */
  gap: Window<Store>;
  /**
   * The last range that was found to be outside the heap. `gap` gets these bounds too, unless tracked
   * addresses have windows of their own, which a view must then look for.
   */
  gapStart = 0;
  gapEnd = 0;
  /** The slot that views of memory outside the heap have. It is always live. */
  readonly outsideSlot: number;
  protected arrays: MemoryArrays = NO_ARRAYS;
  /** The windows on slabs. A slab's header has the index of its window, and 0 means none. */
  readonly #byNumber: (Window<Store> | undefined)[] = [undefined];
  /** Each window's `stamps`, so that `dropStamp` need not load the window. */
  readonly #stampsByNumber: number[][] = [[]];
  readonly #unusedNumbers: number[] = [];
  readonly #outside = new Set<Window<Store>>();
  /**
   * A cache of the window that was last looked up in each page, indexed by the low bits of its
   * number.
   */
  readonly #recent: Window<Store>[];
  #findOutside: OutsideWindows<Window<Store>> | undefined = undefined;

  constructor(store: Store, services: HeapServices, outsideSlot: number) {
    this.outsideSlot = outsideSlot;
    this.closed = this.create(store, services, outsideSlot);
    this.closed.close();
    this.gap = this.closed;
    this.#recent = Array.from({ length: RecentCache.Pages }, () => this.closed);
  }

  /** Seam. Makes a window on a slot's slab, or on memory outside the heap. */
  protected create(store: Store, services: HeapServices, slot: number): Window<Store> {
    return new Window(store, services, this.arrays, slot, slot === this.outsideSlot).withStamps();
  }

  /** Seam. Returns the window on a slot's slab, if it has one. */
  find(slot: number): Window<Store> | undefined {
    return this.#byNumber[this.arrays.i32[headerOf(slot, Slab.window)]];
  }

  /** Seam. Makes `find` return a new window from now on. */
  protected add(window: Window<Store>): void {
    const number = this.#unusedNumbers.pop() ?? this.#byNumber.length;
    this.#byNumber[number] = window;
    this.#stampsByNumber[number] = window.stamps;
    this.arrays.i32[headerOf(window.first, Slab.window)] = number;
  }

  /** Seam. Returns the windows that `find` can return. */
  protected onSlabs(): Iterable<Window<Store> | undefined> {
    return this.#byNumber;
  }

  /** Seam. Runs before a block gets a stamp, so that a shared heap can mark its slab as viewed. */
  beforeStamping(_slot: number): void {}

  /**
   * Seam. Runs before windows are looked up, so that a shared heap can drop those that are stale.
   */
  catchUp(): void {}

  /** Seam. Ends the views of a block that stays alive but gets a new stamp. */
  endStamp(slot: number): void {
    const window = this.find(slot);
    window?.cacheStamp(slot, 0);
    // The views of a block that has a slab to itself check only the window, so it must be closed.
    if (window?.slot !== slot) return;
    const field = headerOf(slot, Slab.window);
    this.close(this.arrays.i32[field]);
    this.arrays.i32[field] = 0;
  }

  /**
   * Seam. For `verify`: whether `numbers`, from the slabs' headers, name each open window exactly
   * once.
   */
  matches(numbers: number[]): boolean {
    const named = numbers.filter((number) => number !== 0);
    const open = new Set(named.filter((number) => this.#byNumber[number]));
    const count = this.#byNumber.length - 1 - this.#unusedNumbers.length;
    return named.length === count && open.size === count;
  }

  /** Returns the window for the slot of a live block that has a stamp. */
  at(slot: number): Window<Store> {
    if (slot !== this.outsideSlot) return this.find(slot) ?? this.#open(slot);
    if (!this.gap.isOpen) this.gap = this.openOutside();
    return this.gap;
  }

  #open(slot: number): Window<Store> {
    const window = this.create(this.closed.store, this.closed.services, slot);
    if (window.isOutside) this.#outside.add(window);
    else this.add(window);
    return window;
  }

  /** Opens another window on memory outside the heap, so that its views can be ended together. */
  openOutside(): Window<Store> {
    return this.#open(this.outsideSlot);
  }

  closeOutside(window: Window<Store>, livesOn: boolean): void {
    this.#outside.delete(window);
    window.close(livesOn);
  }

  /** From now on `find` is asked for the window of every view of memory outside the heap. */
  divideOutside(find: OutsideWindows<Window<Store>>): void {
    this.#findOutside = find;
    this.forgetGap();
  }

  /** Returns the window for a view of some bytes outside the heap. */
  outside(address: number, size: number): Window<Store> {
    return this.#findOutside?.(address, size) ?? this.at(this.outsideSlot);
  }

  /**
   * Returns the cached window for an address's page. The caller must check that it covers the
   * address.
   */
  recentAt(address: number): Window<Store> {
    return this.#recent[recentIndex(address)];
  }

  /**
   * Seam. Whether the fast look-up by address may cache a slot's window. A slot of 0 asks about a
   * range outside the heap.
   */
  mayRemember(_slot: number): boolean {
    return true;
  }

  /** Remembers the window of an address. A `type` is given if all the slab's blocks are of it. */
  remember(address: number, window: Window<Store>, type: Type | undefined): void {
    if (type && window.type !== type) window.learn({ type });
    this.#recent[recentIndex(address)] = window;
  }

  rememberGap(base: number, end: number): void {
    this.gapStart = base;
    this.gapEnd = end;
    if (!this.#findOutside) this.at(this.outsideSlot).learn({ base, end });
  }

  forgetGap(): void {
    this.gapEnd = 0;
    this.gap.learn({ end: 0 });
  }

  forgetTypes(): void {
    for (const window of this.onSlabs()) window?.learn({ type: undefined });
  }

  /** Gives every open window the arrays of a memory that has grown. */
  use(arrays: MemoryArrays): void {
    for (const window of [...this.onSlabs(), ...this.#outside]) window?.use(arrays);
    this.arrays = arrays;
  }

  /** Implements the `dropStamp` that assembly/host.ts imports. */
  dropStamp(number: number, slot: number): void {
    this.#stampsByNumber[number][slot & Abi.INDEX_MASK] = 0;
  }

  /** Implements the `closeWindow` that assembly/host.ts imports. */
  close(number: number): void {
    this.#byNumber[number]?.close();
    this.#byNumber[number] = undefined;
    this.#unusedNumbers.push(number);
  }

  closeAll(): void {
    for (const window of [...this.onSlabs(), ...this.#outside]) window?.close();
    this.arrays = NO_ARRAYS;
    this.gapEnd = 0;
  }
}
