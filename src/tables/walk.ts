// Iterating over a list of blocks, any of which may be freed before its turn.

import { Abi } from "../core/abi.generated.js";
import type { BlockList } from "../core/block-list.js";
import { fitsPool } from "../core/registry.js";
import type { Store, StoreWindow } from "../core/store.js";
import { outOfLine } from "../engine/tricks.js";
import type { ViewState } from "../types/view.js";
import { endCursor, type ViewClass } from "../views/kinds.js";
import { classOf, viewOfBlock } from "../views/views.js";

/** An iterator that gives a view of each block that is still alive in its turn. */
export class BlockIterator implements IterableIterator<unknown> {
  readonly #store: Store;
  readonly #blocks: BlockList;
  #next = 0;
  /** The window on the last block, and the class of its view if it is a small struct. */
  #window: StoreWindow;
  #views: ViewClass | undefined = undefined;

  constructor(store: Store, blocks: BlockList) {
    this.#store = store;
    this.#blocks = blocks;
    this.#window = store.windows.closed;
  }

  next(): IteratorResult<unknown> {
    const blocks = this.#blocks;
    let value: unknown;
    while (value === undefined && this.#next < blocks.length) {
      const slot = blocks.slot(this.#next);
      const stamp = blocks.stamp(this.#next++);
      if (!isNear(this.#window, slot, stamp) && !moveTo(this, slot, stamp)) continue;
      const window = this.#window;
      value =
        this.#views?.make(window, window.addressOf(slot), slot, stamp) ?? viewIn(this.#store, slot);
    }
    return { value, done: value === undefined } as IteratorResult<unknown>;
  }

  [Symbol.iterator](): this {
    return this;
  }

  /**
   * Calls `visit` with a view of each block. Small structs of one type share a single view, which
   * is moved from block to block and is invalid afterwards.
   */
  each(visit: (element: unknown, index: number) => void): void {
    const blocks = this.#blocks;
    let window = this.#window;
    let views: ViewClass | undefined;
    let cursor: ViewState | undefined;
    try {
      for (let next = 0, index = 0; next < blocks.length; next++) {
        const slot = blocks.slot(next);
        const stamp = blocks.stamp(next);
        if (!isNear(window, slot, stamp)) {
          if (!moveTo(this, slot, stamp)) continue;
          window = this.#window;
          if (this.#views !== views) {
            if (views && cursor) endCursor(views, cursor, window);
            views = this.#views;
            cursor = views?.make(window, window.addressOf(slot), slot, stamp);
          }
        }
        views?.move(cursor as ViewState, window, window.addressOf(slot), slot, stamp);
        visit(cursor ?? viewIn(this.#store, slot), index++);
      }
    } finally {
      if (views && cursor) endCursor(views, cursor, window);
    }
  }

  /** Finds the window and the class of view for a block. Returns false if the block is dead. */
  moveTo(slot: number, stamp: number): boolean {
    const store = this.#store;
    if (!store.isLive(slot, stamp)) return false;
    const type = store.types.registeredAt(slot)?.type;
    this.#window = store.windowOn(slot);
    store.reach(this.#window.end);
    this.#views = type?.readsAsView && fitsPool(type) ? classOf(type, store.viewKind) : undefined;
    return true;
  }
}

/**
 * Whether a block is alive and lies in the window's slab. It is true only for a slab in a type's
 * pool, where every block has the same class of view.
 */
function isNear(window: StoreWindow, slot: number, stamp: number): boolean {
  const isInSlab = (slot ^ window.first) <= Abi.INDEX_MASK;
  return isInSlab && window.record !== 0 && window.stampAt(slot) === stamp;
}

// These two are the slow paths. See Inlining in engine/tricks.ts.

const moveTo = /* @__PURE__ */ outOfLine((blocks: BlockIterator, slot: number, stamp: number) =>
  blocks.moveTo(slot, stamp),
);

const viewIn = /* @__PURE__ */ outOfLine((store: Store, slot: number) =>
  viewOfBlock(store, store.blockAt(slot)),
);

// This gives the class the iterator helpers, such as `map`, on hosts that have them.
Object.setPrototypeOf(
  BlockIterator.prototype,
  Object.getPrototypeOf(Object.getPrototypeOf([].values())),
);
