import type { Block, Store } from "../core/store.js";
import { callerSite } from "../pointers/destroy.js";
import { checkInteger, LARGEST_SIZE } from "../types/error.js";
import type { View } from "../types/infer.js";
import { isA, type Type } from "../types/type.js";
import { sweepKeys } from "./keys.js";
import { findBlocks, purge } from "./purge.js";

/** The live blocks of a type, and of the types derived from it. */
export class Pool<T extends Type = Type> implements Iterable<View<T>> {
  readonly #store: Store;
  readonly #type: T;

  /** @internal */
  constructor(store: Store, type: T) {
    this.#store = store;
    this.#type = type;
  }

  /** The number by which a guest names the type to `heap.keys.lookup`. */
  get id(): number {
    return this.#store.bind(this.#type).record;
  }

  /** Makes room for `count` more blocks now. Other types take it if memory cannot grow. */
  reserve(count: number): void {
    const store = this.#store;
    const { name, size } = this.#type;
    const binding = store.bind(this.#type);
    const bytes = checkInteger(count, "The count to reserve") * (binding.blockSize || size);
    const pool = binding.blockSize && store.poolFor(binding);
    const reserve = (): number => {
      if (pool) return store.wasm.reserve(pool, count);
      // A type with no pool of its own draws on the free pages.
      const address = store.wasm.allocateInternal(bytes);
      if (address) store.wasm.freeInternal(address);
      return address;
    };
    const attempt = (): unknown => bytes <= LARGEST_SIZE && store.locked(reserve);
    if (!attempt()) store.retry(attempt, `${count} more of ${name}`);
  }

  /** Borrows each block that was live at the start, in address order, if it still is in its turn. */
  *[Symbol.iterator](): Iterator<View<T>> {
    const store = this.#store;
    for (const block of this.#blocks()) {
      if (store.isLive(block.slot, block.stamp)) yield store.viewOf(block) as View<T>;
    }
  }

  /** Destroys them all. Their owners are then not `alive`, their keys go, and their fields are null. */
  clear(): void {
    const store = this.#store;
    const victims = this.#blocks();
    const bindings = new Set(victims.map(({ type }) => store.bind(type as Type)));
    try {
      purge(store, victims, callerSite(store));
    } finally {
      if (!store.hasEnded) {
        // An owner as old as this knows that no guest has freed its block.
        for (const binding of bindings) binding.clearedAt = store.era;
        store.era++;
        sweepKeys(store);
      }
    }
  }

  #blocks(): Block[] {
    this.#store.bindings.find(this.#type, false);
    return findBlocks(this.#store, (_slot, type) => !!type && isA(type, this.#type));
  }
}
