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
  // The block whose turn it is. `#views` is the class of its view, if it is a small struct.
  #window: StoreWindow;
  #views: ViewClass | undefined = undefined;
  #slot = 0;
  #stamp = 0;

  constructor(store: Store, blocks: BlockList) {
    this.#store = store;
    this.#blocks = blocks;
    this.#window = store.windows.closed;
  }

  next(): IteratorResult<unknown> {
    const value = nextView(this);
    return { value, done: value === undefined } as IteratorResult<unknown>;
  }

  [Symbol.iterator](): this {
    return this;
  }

  /** Returns the next view, or nothing at the end. */
  nextView(): unknown {
    while (this.#advance()) {
      const window = this.#window;
      const slot = this.#slot;
      const view =
        this.#views?.make(window, window.addressOf(slot), slot, this.#stamp) ?? this.#anyView();
      if (view !== undefined) return view;
    }
    return undefined;
  }

  /**
   * Calls `visit` with a view of each block. Small structs of one type share a single view, which
   * is moved from block to block and is invalid afterwards.
   */
  each(visit: (element: unknown, index: number) => void): void {
    const { closed } = this.#store.windows;
    let views: ViewClass | undefined;
    let cursor: ViewState | undefined;
    try {
      for (let index = 0; this.#advance(); index++) {
        if (this.#views !== views) {
          if (views && cursor) endCursor(views, cursor, closed);
          views = this.#views;
          cursor = views?.make(closed, 0, 0, -1);
        }
        const window = this.#window;
        const slot = this.#slot;
        views?.move(cursor as ViewState, window, window.addressOf(slot), slot, this.#stamp);
        visit(cursor ?? this.#anyView(), index);
      }
    } finally {
      if (views && cursor) endCursor(views, cursor, closed);
    }
  }

  /** Goes on to the next block that is alive. Returns false at the end. */
  #advance(): boolean {
    const blocks = this.#blocks;
    while (this.#next < blocks.length) {
      const window = this.#window;
      const slot = blocks.slot(this.#next);
      const stamp = blocks.stamp(this.#next++);
      this.#slot = slot;
      this.#stamp = stamp;
      // All the blocks of a slab in a type's pool have the same window and the same class of view.
      const isAlike = (slot ^ window.first) <= Abi.INDEX_MASK && window.record !== 0;
      if ((isAlike && window.stampAt(slot) === stamp) || this.#turn()) return true;
    }
    return false;
  }

  /** Finds the window and the class for the current block. Returns false if the block is dead. */
  #turn(): boolean {
    const store = this.#store;
    if (!store.isLive(this.#slot, this.#stamp)) return false;
    const type = store.types.registeredAt(this.#slot)?.type;
    this.#window = store.windowOn(this.#slot);
    store.reach(this.#window.end);
    this.#views = type?.readsAsView && fitsPool(type) ? classOf(type, store.viewKind) : undefined;
    return true;
  }

  #anyView(): unknown {
    return viewOfBlock(this.#store, this.#store.blockAt(this.#slot));
  }
}

const nextView = /* @__PURE__ */ outOfLine((walk: BlockIterator) => walk.nextView());

// This gives a walk the iterator helpers, such as `map`, on hosts that have them.
Object.setPrototypeOf(
  BlockIterator.prototype,
  Object.getPrototypeOf(Object.getPrototypeOf([].values())),
);
