import type { BlockList } from "../core/block-list.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { purge } from "../pointers/purge.js";
import { sweepKeys } from "../tables/leaves.js";
import { BlockIterator } from "../tables/walk.js";
import { checkInteger, LARGEST_SIZE } from "../types/error.js";
import type { View } from "../types/infer.js";
import { isA } from "../types/relations.js";
import type { Type } from "../types/type.js";
import { refuseProxy } from "../types/view.js";
import { checkVisitor } from "../views/members.js";

/** The live blocks of a type, and of the types derived from it. */
export class Pool<T extends Type = Type> implements Iterable<View<T>> {
  readonly #store: Store;
  readonly #type: T;

  /** @internal */
  constructor(store: Store, type: T) {
    this.#store = store;
    this.#type = type;
  }

  /** The number that a guest passes to `heap.keys.lookup` to name this type. */
  get id(): number {
    if (!(#store in this)) refuseProxy();
    const registered = this.#store.register(this.#type);
    registered.pin();
    return registered.record;
  }

  /**
   * Makes room for `count` more blocks now. If memory cannot grow, other types may still take that
   * room.
   */
  reserve(count: number): void {
    if (!(#store in this)) refuseProxy();
    const store = this.#store;
    const { name, size } = this.#type;
    checkInteger(count, "The count to reserve");
    ensureStack(store, StackRoom.Operation);
    const registered = store.register(this.#type);
    const bytes = count * (registered.blockSize || size);
    const pool = registered.blockSize && store.poolFor(registered);
    const reserve = (): number => {
      if (pool) return store.wasm.reserve(pool, count);
      // A type with no pool of its own uses free pages, which allocating and freeing leaves behind.
      const address = store.wasm.allocateInternal(bytes);
      if (address) store.wasm.freeInternal(address);
      return address;
    };
    const attempt = (): unknown => bytes <= LARGEST_SIZE && store.locked(reserve);
    if (!attempt()) store.retry(attempt, `${count} more of ${name}`);
    registered.pin();
  }

  /**
   * Gives a view of each block that was live when the loop began, in address order. It skips a
   * block that is freed before its turn.
   */
  [Symbol.iterator](): Iterator<View<T>> {
    if (!(#store in this)) refuseProxy();
    return new BlockIterator(this.#store, this.#blocks()) as Iterator<View<T>>;
  }

  /**
   * Calls `visit` for the same blocks as the iterator gives. It may pass the same view each time,
   * moved to the next block, and that view cannot be used after the loop.
   */
  each(visit: (element: View<T>, index: number) => void): void {
    if (!(#store in this)) refuseProxy();
    checkVisitor(visit);
    new BlockIterator(this.#store, this.#blocks()).each(visit as never);
  }

  /**
   * Destroys all the blocks. Their owners are then not `alive`, their keys are removed, and the
   * `owned` fields that held them become null.
   */
  clear(): void {
    if (!(#store in this)) refuseProxy();
    const store = this.#store;
    const types = store.types.withDerived(this.#type);
    const victims = this.#blocks(types);
    const site = store.siteOf(this.clear);
    ensureStack(store, StackRoom.Operation);
    const cleared = new Set<Type>();
    for (let index = 0; index < victims.length; index++) {
      cleared.add(store.types.registeredAt(victims.slot(index))?.type ?? this.#type);
    }
    try {
      purge(store, victims, site);
    } finally {
      if (!store.hasEnded) {
        store.noteCleared(cleared);
        for (const { record } of types) sweepKeys(store, record);
      }
    }
  }

  #blocks(types = this.#store.types.withDerived(this.#type)): BlockList {
    const store = this.#store;
    const type = this.#type;
    const blocks = store.types.blocksOf(types);
    if (type.kind !== "array" || type.definition.length === undefined) return blocks;
    return blocks.filter((slot) => isA(store.types.typeAt(slot) ?? type, type));
  }
}
