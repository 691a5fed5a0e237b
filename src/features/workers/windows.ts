// Windows on a shared heap. Any worker can release a slab, but no worker can close another's
// window. So a worker advances `Root.epoch` before it releases a slab that has been viewed, and a
// window is valid only during the epoch in which it was opened. Views read their stamps from the
// slots themselves, and not from a copy.

import { Abi, Pool, Root, Slab } from "../../core/abi.generated.js";
import type { Arena } from "../../core/arena.js";
import { headerOf, type MemoryArrays, Window } from "../../core/window.js";
import { Windows } from "../../core/windows.js";
import type { HeapServices } from "../../types/view.js";

class SharedWindow<Store extends Arena> extends Window<Store> {
  /** The window is current while the word at this index has this value. Compiled views read both. */
  readonly epochAt: number;
  readonly epoch: number;

  constructor(
    store: Store,
    services: HeapServices,
    arrays: MemoryArrays,
    slot: number,
    epoch: number,
  ) {
    const isOutside = slot === (store.root + Root.alwaysLive) >>> 2;
    super(store, services, arrays, slot, isOutside);
    // Memory outside the heap belongs to no slab, so its windows last until the heap ends.
    this.epochAt = (store.root + (isOutside ? Root.identity : Root.epoch)) >>> 2;
    this.epoch = isOutside ? arrays.i32[this.epochAt] | 0 : epoch;
  }

  override get isCurrent(): boolean {
    return this.i32[this.epochAt] === this.epoch;
  }

  override stampAt(slot: number): number {
    const word = this.i32[slot];
    // The epoch is read second. If it has not changed, the slab still existed when the word was
    // read.
    return word & Abi.LIVE && this.isCurrent ? word & Abi.STAMP_MASK : 0;
  }

  override cacheStamp(): void {}

  /** The table is in the heap's memory, so that every worker knows each child's field. */
  override parentTable(mayCreate: boolean): Uint32Array | undefined {
    if (this.parents) return this.parents;
    const { store, capacity } = this;
    const field = headerOf(this.first, Slab.window) * 4;
    const create = (): void => {
      if (store.load(field) > Abi.VIEWED) return;
      const table = store.wasm.allocateInternal(capacity * 4) >>> 0;
      if (!table) return;
      store.bytes(table, capacity * 4).fill(0);
      Atomics.store(store.words, field >>> 2, table);
    };
    if (mayCreate && store.load(field) <= Abi.VIEWED) store.locked(create);
    const table = store.load(field);
    if (table > Abi.VIEWED && store.reach(table + capacity * 4))
      this.parents = new Uint32Array(store.words.buffer, table, capacity);
    return this.parents;
  }
}

export class SharedWindows<Store extends Arena> extends Windows<Store> {
  /** The epoch when `catchUp` last looked. It is not private, since the base constructor reads it. */
  protected epoch = 0;
  /** The windows that were opened in that epoch, by the index of their slab's first word. */
  readonly #bySlab = new Map<number, Window<Store>>();

  protected override create(store: Store, services: HeapServices, slot: number): Window<Store> {
    return new SharedWindow(store, services, this.arrays, slot, this.epoch);
  }

  override find(slot: number): Window<Store> | undefined {
    return this.#bySlab.get(slot & ~Abi.INDEX_MASK);
  }

  protected override add(window: Window<Store>): void {
    this.#bySlab.set(window.first & ~Abi.INDEX_MASK, window);
  }

  protected override onSlabs(): Iterable<Window<Store>> {
    return this.#bySlab.values();
  }

  /** Marks the slab, so that the worker which releases it will advance the epoch. */
  override beforeStamping(slot: number): void {
    Atomics.compareExchange(this.arrays.i32, headerOf(slot, Slab.window), 0, Abi.VIEWED);
  }

  /** Forgets the windows of an earlier epoch. Their views move to new ones when they are next used. */
  override catchUp(): void {
    const epoch = this.arrays.i32[(this.closed.store.root + Root.epoch) >>> 2];
    if (epoch !== this.epoch) this.#bySlab.clear();
    this.epoch = epoch;
  }

  /** No view trusts a copy of a stamp, so there is none to clear. */
  override endStamp(): void {}

  override matches(): boolean {
    return true;
  }

  /**
   * Only slabs in a type's pool can be looked up without the lock, because they are marked as
   * viewed from the start and their blocks never change size. A range outside the heap is never
   * remembered, since any worker may add a region there.
   */
  override mayRemember(slot: number): boolean {
    const words = this.arrays.i32;
    return slot !== 0 && !!words[(words[headerOf(slot, Slab.pool)] >>> 2) + Pool.type / 4];
  }
}
