// A window holds the typed arrays through which views see one slab. When the slab's pages are about
// to be reused, its window is closed, which swaps the arrays for empty ones. So an old view can
// never mistake a later block's data for its own stamp.

import type { Type } from "../types/type.js";
import type { HeapServices, ViewWindow } from "../types/view.js";
import { Abi, Pool, Slab } from "./abi.generated.js";

/** One typed array on the memory for each scalar type, under that type's name. */
export type MemoryArrays = Pick<Window, "data" | `${"i" | "u"}${8 | 16 | 32 | 64}` | "f32" | "f64">;

export function arraysOn(buffer: ArrayBufferLike): MemoryArrays {
  return {
    data: new DataView(buffer),
    i8: new Int8Array(buffer),
    u8: new Uint8Array(buffer),
    i16: new Int16Array(buffer),
    u16: new Uint16Array(buffer),
    i32: new Int32Array(buffer),
    u32: new Uint32Array(buffer),
    i64: new BigInt64Array(buffer),
    u64: new BigUint64Array(buffer),
    f32: new Float32Array(buffer),
    f64: new Float64Array(buffer),
  };
}

export const NO_ARRAYS: MemoryArrays = /* @__PURE__ */ arraysOn(/* @__PURE__ */ new ArrayBuffer(0));

const NO_STAMPS: number[] = /* @__PURE__ */ Array.from({ length: Abi.INDEX_MASK + 1 }, () => 0);

/** The stamps of a window outside the heap. Its one slot is always live, whatever its index is. */
const OUTSIDE_STAMPS: number[] = /* @__PURE__ */ NO_STAMPS.map(() => Abi.LIVE);

/** Returns the index, among the memory's words, of a field in the header of a slot's slab. */
export function headerOf(slot: number, field: Slab): number {
  return (slot & ~Abi.INDEX_MASK) + field / 4;
}

/**
 * When a guest grows memory the arrays also become empty, until the heap notices and renews them.
 */
export class Window<Store = unknown> implements ViewWindow {
  data: DataView = NO_ARRAYS.data;
  i8: Int8Array = NO_ARRAYS.i8;
  u8: Uint8Array = NO_ARRAYS.u8;
  i16: Int16Array = NO_ARRAYS.i16;
  u16: Uint16Array = NO_ARRAYS.u16;
  /** A slot is named by its index in this array. */
  i32: Int32Array = NO_ARRAYS.i32;
  u32: Uint32Array = NO_ARRAYS.u32;
  i64: BigInt64Array = NO_ARRAYS.i64;
  u64: BigUint64Array = NO_ARRAYS.u64;
  f32: Float32Array = NO_ARRAYS.f32;
  f64: Float64Array = NO_ARRAYS.f64;
  readonly store: Store;
  readonly services: HeapServices;
  isOpen = true;
  /**
   * A copy of the slab's stamps, by each slot's index in its page. An entry is cleared before its
   * block is freed or given a new stamp. So a view need not read wasm memory to learn whether its
   * block is alive, and the engine can make one check serve many accesses. An entry can also be 0
   * for a live block whose stamp has not been copied yet.
   */
  stamps = NO_STAMPS;
  /** Whether it is on memory outside the heap, and not on a slab. */
  readonly isOutside: boolean;
  /** The slab's first slot. */
  readonly first: number;
  /** The addresses at which the slab's blocks start and end. */
  base = 0;
  end = 0;
  readonly blockSize: number = 1;
  /** The record of the type whose pool the slab is in, or 0 for a size class. */
  readonly record: number = 0;
  /** The type of that record, once one of the blocks has been viewed by its address. */
  type: Type | undefined = undefined;
  /**
   * The slot and stamp of a block that has the slab to itself. The window closes when that stamp
   * ends.
   */
  readonly slot: number = 0;
  readonly stamp: number = 0;
  /** For each slot that holds a child, the address of the `owned` field that the child was given to. */
  parents: Uint32Array | undefined = undefined;

  /**
   * Opens a window on a slot's slab. For memory outside the heap, `slot` is the one that is always
   * live.
   */
  constructor(
    store: Store,
    services: HeapServices,
    arrays: MemoryArrays,
    slot: number,
    isOutside: boolean,
  ) {
    this.store = store;
    this.services = services;
    this.isOutside = isOutside;
    this.first = isOutside ? slot : headerOf(slot, Slab.SIZE);
    this.use(arrays);
    const words = arrays.i32;
    let isAlone = isOutside;
    if (!isOutside) {
      const pool = words[headerOf(slot, Slab.pool)] >>> 2;
      isAlone = words[pool + Pool.scale / 4] === 0;
      this.base = words[headerOf(slot, Slab.base)] >>> 0;
      this.blockSize = words[headerOf(slot, Slab.blockSize)] >>> 0;
      this.end = this.base + words[headerOf(slot, Slab.capacity)] * this.blockSize;
      this.record = words[pool + Pool.type / 4] >>> 0;
    }
    if (isAlone) this.slot = slot;
    if (isAlone) this.stamp = isOutside ? Abi.LIVE : words[slot] & Abi.STAMP_MASK;
  }

  get capacity(): number {
    return (this.end - this.base) / this.blockSize;
  }

  /** Gives the window its own table of stamps. Until then it shares one that is all 0. */
  withStamps(): this {
    this.stamps = this.isOutside
      ? OUTSIDE_STAMPS
      : NO_STAMPS.slice(0, (this.first & Abi.INDEX_MASK) + this.capacity);
    return this;
  }

  /** Seam. Whether the slab is surely still the one that the window was opened on. */
  get isCurrent(): boolean {
    return true;
  }

  /** Whether a block is alive and its bytes can be reached. This reads the slot itself. */
  holds(slot: number, stamp: number): boolean {
    const words = this.i32;
    return words.length > 0 && (words[slot] & Abi.STAMP_MASK) === stamp && this.isCurrent;
  }

  /** Seam. Returns the stamp of a slot's block, or 0 if there is none or it is not known. */
  stampAt(slot: number): number {
    return this.stamps[slot & Abi.INDEX_MASK];
  }

  /** Seam. Copies a slot's stamp, or clears the copy with 0. */
  cacheStamp(slot: number, stamp: number): void {
    this.stamps[slot & Abi.INDEX_MASK] = stamp;
  }

  addressOf(slot: number): number {
    return this.base + (slot - this.first) * this.blockSize;
  }

  /** Seam. Returns `parents`, which it makes if it is asked to and there is room. */
  parentTable(mayCreate: boolean): Uint32Array | undefined {
    if (mayCreate) this.parents ??= new Uint32Array(this.capacity);
    return this.parents;
  }

  use(arrays: MemoryArrays): void {
    this.data = arrays.data;
    this.i8 = arrays.i8;
    this.u8 = arrays.u8;
    this.i16 = arrays.i16;
    this.u16 = arrays.u16;
    this.i32 = arrays.i32;
    this.u32 = arrays.u32;
    this.i64 = arrays.i64;
    this.u64 = arrays.u64;
    this.f32 = arrays.f32;
    this.f64 = arrays.f64;
  }

  /** Stores what the look-up by address has found: the slab's type, or a range outside the heap. */
  learn(facts: Partial<Pick<Window, "type" | "base" | "end">>): void {
    Object.assign(this, facts);
  }

  /**
   * Empties the window. If its memory `livesOn`, its views move to another window when they are
   * next used. Otherwise they are dead.
   */
  close(livesOn = false): void {
    this.use(NO_ARRAYS);
    this.isOpen = livesOn;
    this.stamps = NO_STAMPS;
    this.end = 0;
  }
}
