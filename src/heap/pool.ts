import type { BlockList } from "../core/block-list.js";
import { ensureStack, Room } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { purge } from "../pointers/purge.js";
import { sweepKeys } from "../tables/leaves.js";
import { Walk } from "../tables/walk.js";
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

  /** The number by which a guest names the type to `heap.keys.lookup`. */
  get id(): number {
    if (!(#store in this)) refuseProxy();
    const registered = this.#store.register(this.#type);
    registered.pin();
    return registered.record;
  }

  /** Makes room for `count` more blocks now. Other types take it if memory cannot grow. */
  reserve(count: number): void {
    if (!(#store in this)) refuseProxy();
    const store = this.#store;
    const { name, size } = this.#type;
    checkInteger(count, "The count to reserve");
    ensureStack(store, Room.Operation);
    const registered = store.register(this.#type);
    const bytes = count * (registered.blockSize || size);
    const pool = registered.blockSize && store.poolFor(registered);
    const reserve = (): number => {
      if (pool) return store.wasm.reserve(pool, count);
      // A type with no pool of its own draws on the free pages.
      const address = store.wasm.allocateInternal(bytes);
      if (address) store.wasm.freeInternal(address);
      return address;
    };
    const attempt = (): unknown => bytes <= LARGEST_SIZE && store.locked(reserve);
    if (!attempt()) store.retry(attempt, `${count} more of ${name}`);
    registered.pin();
  }

  /** Borrows each block that was live at the start, in address order, if it still is in its turn. */
  [Symbol.iterator](): Iterator<View<T>> {
    if (!(#store in this)) refuseProxy();
    return new Walk(this.#store, this.#blocks()) as Iterator<View<T>>;
  }

  /** Calls `visit` with those blocks. It may get one view every time, which is dead afterwards. */
  each(visit: (element: View<T>, index: number) => void): void {
    if (!(#store in this)) refuseProxy();
    checkVisitor(visit);
    new Walk(this.#store, this.#blocks()).each(visit as never);
  }

  /** Destroys them all. Their owners are then not `alive`, their keys go, and their fields are null. */
  clear(): void {
    if (!(#store in this)) refuseProxy();
    const store = this.#store;
    const family = store.types.family(this.#type);
    const victims = this.#blocks(family);
    const site = store.siteOf(this.clear);
    ensureStack(store, Room.Operation);
    const types = new Set<Type>();
    for (let index = 0; index < victims.length; index++) {
      types.add(store.types.registeredAt(victims.slot(index))?.type ?? this.#type);
    }
    try {
      purge(store, victims, site);
    } finally {
      if (!store.hasEnded) {
        store.noteCleared(types);
        for (const { record } of family) sweepKeys(store, record);
      }
    }
  }

  #blocks(family = this.#store.types.family(this.#type)): BlockList {
    const store = this.#store;
    const type = this.#type;
    const blocks = store.types.blocksOf(family);
    if (type.kind !== "array" || type.definition.length === undefined) return blocks;
    return blocks.filter((slot) => isA(store.types.typeAt(slot) ?? type, type));
  }
}
