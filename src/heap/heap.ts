import { Holder, Root } from "../core/abi.generated.js";
import type { Bindings } from "../core/bindings.js";
import { refuseAddress } from "../core/faults.js";
import type { Allocator } from "../core/module.js";
import { holderOf, liveSlotAt } from "../core/slots.js";
import type { Block, Store } from "../core/store.js";
import { allocate, trace } from "../pointers/allocate.js";
import { borrow } from "../pointers/borrow.js";
import { callerSite } from "../pointers/destroy.js";
import { typeAs } from "../pointers/links.js";
import { emptyOwner, type Owned, ownerOf } from "../pointers/owned.js";
import { receive } from "../pointers/receive.js";
import { type Allocating, Scope, type TrackOptions } from "../pointers/scope.js";
import { addCount, beginSharing, type Shared, sharedOf } from "../pointers/shared.js";
import type { Token } from "../pointers/token.js";
import type { DumpOptions, Row, Snapshot, SnapshotOptions, Stats } from "../report/model.js";
import { checkOptions } from "../types/arguments.js";
import { arrayOf, lengthOf } from "../types/array.js";
import { encodeCString } from "../types/chars.js";
import { checkAddress, checkInteger, fail, hex, refuse } from "../types/error.js";
import type { ArrayType, ArrayView, CharsType, ForeignType, Init, View } from "../types/infer.js";
import { checkSized, checkType, isA, type Type } from "../types/type.js";
import { end, leave } from "./endings.js";
import { Keys } from "./keys.js";
import { Marks } from "./marks.js";
import { Mutex } from "./mutex.js";
import { findChildren } from "./parents.js";
import { Pool } from "./pool.js";
import { reclaim } from "./reclaim.js";
import { snapshotOf } from "./snapshot.js";
import { listRows, nameOf, statsOf } from "./table.js";
import { Foreigners, type TypeOf, type TypeOrName } from "./track.js";
import { verify } from "./verify.js";

const SNAPSHOT_BYTES = 64;
const ADVICE: Partial<Record<Holder, string>> = {
  [Holder.Parent]: "take() on its parent",
  [Holder.Key]: "keys.take()",
  [Holder.Shared]: "retain()",
};

/** What `joinHeap` needs. Send it through `postMessage` or `workerData`, and treat it as opaque. */
export interface Ticket {
  readonly memory: WebAssembly.Memory;
  /** @internal */ readonly root: number;
  /** @internal */ readonly identity: number;
  /** @internal */ readonly limit: number;
  /** @internal */ readonly needsGuest: boolean;
  /** @internal */ readonly settings: Store["settings"];
}

export class Heap implements Allocating {
  readonly memory: WebAssembly.Memory;
  readonly allocator: Allocator;
  readonly keys: Keys;
  readonly mutex: Mutex;
  /** Whether other workers can join. */
  readonly shared: boolean;
  /** The id under which this thread appears in rows, and by which it can be reclaimed. */
  readonly worker: number;
  /** The same as `dispose`. */
  declare [Symbol.dispose]: () => void;
  readonly #store: Store;
  readonly #bindings: Bindings["list"];
  readonly #foreigners: Foreigners;
  readonly #marks: Marks;
  readonly #hasJoined: boolean;
  #isEnding = false;

  /** @internal */
  constructor(store: Store, hasJoined: boolean) {
    this.#store = store;
    this.#bindings = store.bindings.list;
    this.#foreigners = new Foreigners(store);
    this.#marks = new Marks(store);
    this.#hasJoined = hasJoined;
    this.memory = store.memory;
    this.allocator = store.allocator;
    this.keys = new Keys(store, this.#foreigners);
    this.mutex = new Mutex(store);
    this.shared = store.shared;
    this.worker = store.worker;
  }

  alloc<T extends Type>(type: T, init?: Init<T>): Owned<T> {
    const pop = init === undefined ? this.#bindings[type?.id]?.pop : undefined;
    // Here and below a call is never last, or Safari would leave this frame out of call sites.
    return (pop?.(type) ?? allocate(this.#store, type, init) ?? undefined) as Owned<T>;
  }

  allocArray<T extends Type>(
    element: T,
    lengthOrValues: number | ArrayLike<Init<T>> | ArrayView<T>,
  ): Owned<ArrayType<T>> {
    const store = this.#store;
    const values = typeof lengthOrValues === "object" ? lengthOrValues : undefined;
    const length = values
      ? lengthOf(values, "The values")
      : checkInteger(lengthOrValues, "The length of an array");
    const type = store.bindings.arrayOf(checkSized(element, "The element of an array"));
    // Binding a type can grow memory, which must wait until a typed array on that has been read.
    const sized = store.bindings.list[type.id]?.withLength(length) ?? arrayOf(element, length);
    const owner = allocate(store, sized, values);
    return (owner ?? undefined) as Owned<ArrayType<T>>;
  }

  allocString(text: string): Owned<CharsType> {
    const store = this.#store;
    const bytes = encodeCString(text, "The text");
    const type = store.bind(store.bindings.anyString).withLength(bytes.length + 1);
    const block = store.blockAt(store.allocate(type));
    store.bytes(block.address, bytes.length).set(bytes);
    const owner = ownerOf<CharsType>(store, block);
    trace(store, owner);
    return owner;
  }

  adopt<T extends Type>(type: T, address: number): Owned<T> {
    const store = this.#store;
    return store.locked(() => ownerOf(store, this.#unowned(type, address, Holder.None)));
  }

  track<Resource extends number | object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource extends number ? number : Resource>> {
    const store = this.#store;
    const owner = ownerOf<never>(store, store.blockAt(this.#foreigners.track(resource, options)));
    trace(store, owner);
    return owner;
  }

  /** An owner that holds nothing until it is `reset`. */
  empty<T extends Type>(type: T): Owned<T> {
    return emptyOwner(this.#store, checkType(type, "The type") as T);
  }

  /** One more count of the shared block at an address. A block with no owner becomes shared. */
  retain<T extends Type>(type: T, address: number): Shared<T> {
    const store = this.#store;
    return store.locked(() => {
      const block = this.#unowned(type, address, Holder.Shared);
      if (holderOf(store, block.slot) !== Holder.Shared) beginSharing(store, block);
      else if (!addCount(store, block.slot)) store.services.dead(block.stamp, type, block.address);
      return sharedOf(store, block);
    });
  }

  /** Borrows what is at an address. Outside the heap's blocks only the memory's bounds are checked. */
  view<T extends Type>(type: T, address: number): View<T> {
    return borrow(
      this.#store,
      checkType(type, "The type"),
      checkAddress(address),
      false,
    ) as View<T>;
  }

  /** Borrows `length` elements at an address, as `view` does. */
  viewArray<T extends Type>(element: T, address: number, length: number): ArrayView<T> {
    const type = arrayOf(
      checkSized(element, "The element"),
      checkInteger(length, "The length of an array"),
    );
    return this.view(type, address) as unknown as ArrayView<T>;
  }

  /** A scope for `using`. */
  scope(): Scope;
  /** Runs `body` in a scope that ends when it returns or throws, or when its promise settles. */
  scope<Result>(body: (scope: Scope) => Result): Result;
  scope<Result>(body?: (scope: Scope) => Result): Result | Scope {
    const store = this.#store;
    store.checkOpen();
    const scope = new Scope(this, store);
    if (body === undefined) return scope;
    if (typeof body !== "function") refuse("The argument of scope", "a function", body);
    return scope.run(body, callerSite(store));
  }

  pool<T extends TypeOrName>(type: T): Pool<TypeOf<T>> {
    return new Pool(this.#store, this.#foreigners.resolve(type) as TypeOf<T>);
  }

  /** The live table, in address order. */
  dump(options: DumpOptions = {}): Row[] {
    checkOptions(options, "type, since", "dump");
    const { type: wanted, since } = options;
    const isNew = this.#marks.since(since);
    if (wanted !== undefined && typeof wanted !== "string")
      this.#store.bindings.find(wanted as Type, false);
    const matches = (type: Type | undefined): boolean =>
      typeof wanted === "string"
        ? nameOf(type) === wanted
        : !wanted || (!!type && isA(type, wanted as Type));
    return listRows(this.#store, (slot, type) => matches(type) && isNew(slot));
  }

  stats(): Stats {
    return statsOf(this.#store);
  }

  /** A point in time for `since`. It takes a walk over the live blocks. */
  mark(): number {
    return this.#marks.mark();
  }

  /** The live table with ownership, contents and the page map, as data for `JSON.stringify`. */
  snapshot(options: SnapshotOptions = {}): Snapshot {
    checkOptions(options, "since, bytes", "snapshot");
    const isNew = this.#marks.since(options.since);
    const bytes = checkInteger(options.bytes ?? SNAPSHOT_BYTES, "bytes");
    return this.#store.locked(() => snapshotOf(this.#store, isNew, bytes));
  }

  /** Checks every structure of the heap, and throws `CORRUPTED` for the first that is damaged. */
  verify(): void {
    verify(this.#store);
  }

  /** What another worker passes to `joinHeap`. One ticket serves any number of them. */
  ticket(): Ticket {
    const store = this.#store;
    const { memory, root, source, settings } = store;
    store.checkOpen();
    if (!store.shared)
      fail("INVALID_VALUE", "Only a shared heap has a ticket. Use createHeap({ shared: true }).");
    const identity = store.load(root + Root.identity);
    return { memory, root, identity, limit: source.limit, needsGuest: !!source.guest, settings };
  }

  /** Takes ownership of what `transfer()` put into a token. That works once. */
  receive<T extends Type>(type: T, token: Token<false>): Owned<T>;
  receive<T extends Type>(type: T, token: Token<true>): Shared<T>;
  receive(type: Type, token: Token): Owned | Shared {
    return receive(this.#store, type, token);
  }

  /**
   * Cleans up after a worker that has ended, which the caller must know for sure: frees its locks
   * and pools, destroys the blocks that it owned, and returns their rows. With `keep` the blocks
   * stay, for `adopt`.
   */
  reclaim(worker: number, options: { keep?: boolean } = {}): Row[] {
    checkOptions(options, "keep", "reclaim");
    return reclaim(this.#store, worker, !!options.keep);
  }

  /**
   * Destroys what is left and returns those rows: the leaks. A worker that joined the heap only
   * leaves it. Does nothing a second time.
   */
  dispose(): Row[] {
    const store = this.#store;
    if (this.#isEnding || store.isDisposed) return [];
    this.#isEnding = true;
    try {
      if (!this.#hasJoined) return end(store);
      leave(store);
      return [];
    } finally {
      this.#isEnding = false;
    }
  }

  /** The block at an address as a `type`, if it has no holder or the one that is `allowed`. */
  #unowned(type: Type, given: number, allowed: Holder): Block {
    const store = this.#store;
    const address = checkAddress(given);
    const slot =
      liveSlotAt(store, address) || refuseAddress(store, store.tracer, address, "USE_AFTER_FREE");
    const holder = holderOf(store, slot);
    // A guest may have taken a child out of its field.
    const isLoose = holder === Holder.Parent && !findChildren(store).has(address);
    if (holder !== Holder.None && holder !== allowed && !isLoose) {
      const advice = ADVICE[holder] ?? "view(), or move() its owner";
      const name = nameOf(store.bindings.typeAt(slot));
      fail("ALREADY_OWNED", `The ${name} at ${hex(address)} has an owner. Use ${advice}.`);
    }
    typeAs(store, slot, address, type);
    return store.blockAt(slot);
  }
}
