// Which views belong to a tracked address, so that they can end when it is destroyed.
//
// The size that `track` is given may include memory that lies elsewhere, so it does not say where
// the resource ends. Instead, when a view starts at the resource's address, the bytes that it
// covers are taken to be the resource's own.

import type { Store, StoreWindow } from "../../core/store.js";
import { SlackMap } from "../../engine/slack-map.js";

/** The bytes at a tracked address that are known to be its own, and the window of their views. */
export interface TrackedRange {
  readonly address: number;
  readonly size: number;
  readonly window: StoreWindow;
}

/**
 * Ranges are filed in grids, whose cells are `2 ** grain` bytes long. This returns the grain of the
 * finest grid whose cells are longer than a range.
 */
function grainOf(size: number): number {
  return Math.min(32 - Math.clz32(size), 31);
}

function cellOf(address: number, grain: number): number {
  return (address >>> grain) * 32 + grain;
}

export class TrackedRanges {
  readonly #store: Store;
  /** The ranges that start in each cell. */
  readonly #cells = new SlackMap<number, TrackedRange[]>();
  /** Has a bit set for each grid that has been used. */
  #grains = 0;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Returns a range of at least `size` bytes at an address, in place of `old` and with its window. */
  cover(old: TrackedRange | undefined, address: number, size: number): TrackedRange {
    if (old && old.size >= size) return old;
    if (old) this.#remove(old);
    const range = { address, size, window: old?.window ?? this.#store.windows.openOutside() };
    const cell = cellOf(address, grainOf(size));
    this.#cells.set(cell, (this.#cells.get(cell) ?? []).concat(range));
    this.#grains |= 1 << grainOf(size);
    return range;
  }

  /** Returns a range that contains an address. It tries short ranges before long ones. */
  around(address: number): TrackedRange | undefined {
    const contains = (range: TrackedRange): boolean =>
      address >= range.address && address < range.address + range.size;
    for (let grain = 0; grain < 32; grain++) {
      if (!(this.#grains & (1 << grain))) continue;
      const cell = cellOf(address, grain);
      const found =
        this.#cells.get(cell)?.find(contains) ?? this.#cells.get(cell - 32)?.find(contains);
      if (found) return found;
    }
    return undefined;
  }

  /** Ends a range's views, unless its memory `livesOn`. */
  end(range: TrackedRange, livesOn: boolean): void {
    this.#remove(range);
    this.#store.windows.closeOutside(range.window, livesOn);
  }

  #remove(range: TrackedRange): void {
    const cell = cellOf(range.address, grainOf(range.size));
    const others = this.#cells.get(cell)?.filter((other) => other !== range) ?? [];
    this.#cells.set(cell, others.length ? others : undefined);
  }
}
