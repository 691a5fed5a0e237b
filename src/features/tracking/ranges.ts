// Which views belong to a tracked address, so that they can end when it is destroyed.
//
// The size that `track` is given is what a resource stands for, and may include memory that lies
// elsewhere. So it does not say where the resource ends. What does is a view that starts at the
// resource's address: the bytes that it covers are taken for the resource's own.

import type { Store, StoreWindow } from "../../core/store.js";

/** The bytes at a tracked address that are known to be its own, and the window of their views. */
export interface Range {
  readonly address: number;
  readonly size: number;
  readonly window: StoreWindow;
}

/** Returns the two cells that a range can lie in, in a grid whose cells are as long as the range. */
function cellsOf({ address, size }: Range): [number, number] {
  const grain = Math.min(32 - Math.clz32(size), 31);
  const cell = (address >>> grain) * 32 + grain;
  return [cell, cell + 32];
}

export class Ranges {
  readonly #store: Store;
  readonly #grid = new Map<number, Range[]>();

  constructor(store: Store) {
    this.#store = store;
  }

  /** Returns a range of at least `size` bytes at an address, in place of `old` and with its window. */
  cover(old: Range | undefined, address: number, size: number): Range {
    if (old && old.size >= size) return old;
    if (old) this.#remove(old);
    const range = { address, size, window: old?.window ?? this.#store.windows.openOutside() };
    for (const cell of cellsOf(range))
      this.#grid.set(cell, [...(this.#grid.get(cell) ?? []), range]);
    return range;
  }

  /** Returns a range that contains an address. It tries short ranges before long ones. */
  around(address: number): Range | undefined {
    for (let grain = 0; grain < 32 && this.#grid.size; grain++) {
      for (const range of this.#grid.get((address >>> grain) * 32 + grain) ?? []) {
        if (address >= range.address && address < range.address + range.size) return range;
      }
    }
    return undefined;
  }

  /** Ends a range's views, unless its memory `livesOn`. */
  end(range: Range, livesOn: boolean): void {
    this.#remove(range);
    this.#store.windows.closeOutside(range.window, livesOn);
  }

  #remove(range: Range): void {
    for (const cell of cellsOf(range)) {
      const others = this.#grid.get(cell)?.filter((other) => other !== range) ?? [];
      if (others.length) this.#grid.set(cell, others);
      else this.#grid.delete(cell);
    }
  }
}
