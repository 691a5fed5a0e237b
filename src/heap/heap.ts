import { Root } from "../core/abi.generated.js";
import type { Allocator } from "../core/module.js";
import type { Store } from "../core/store.js";
import { keepFrame } from "../engine/tricks.js";
import { snapshotOf } from "../features/snapshots/snapshot.js";
import { Tracker, type TypeOf, type TypeOrName } from "../features/tracking/tracker.js";
import { reclaim } from "../features/workers/reclaim.js";
import { leaveHeap } from "../features/workers/store.js";
import { adopt, retain } from "../pointers/adopt.js";
import { allocate, allocateArray, allocateString } from "../pointers/allocate.js";
import { view, viewArray } from "../pointers/borrow.js";
import { type Owned, ownerAround } from "../pointers/owned.js";
import { receive } from "../pointers/receive.js";
import { type Allocating, rehearseDisposal, Scope, type TrackOptions } from "../pointers/scope.js";
import type { Shared } from "../pointers/shared.js";
import { PointerState } from "../pointers/state.js";
import type { Token } from "../pointers/token.js";
import type { DumpOptions, Row, Snapshot, SnapshotOptions, Stats } from "../report/model.js";
import { dump, statsOf } from "../tables/rows.js";
import { verify } from "../tables/verify.js";
import { checkOptions } from "../types/arguments.js";
import { checkInteger, fail, refuse } from "../types/error.js";
import type { ArrayType, ArrayView, CharsType, ForeignType, Init, View } from "../types/infer.js";
import { checkType, type Type } from "../types/type.js";
import { refuseProxy } from "../types/view.js";
import { disposeHeap } from "./endings.js";
import { Keys } from "./keys.js";
import { Mutex } from "./mutex.js";
import { Pool } from "./pool.js";

const SNAPSHOT_BYTES = 64;

/**
 * The argument of `joinHeap`. Send it through `postMessage` or `workerData`, and treat it as
 * opaque.
 */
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
  readonly #tracker: Tracker;
  readonly #hasJoined: boolean;
  #isEnding = false;

  /** @internal */
  constructor(store: Store, hasJoined: boolean) {
    this.#store = store;
    this.#tracker = new Tracker(store);
    this.#hasJoined = hasJoined;
    this.memory = store.memory;
    this.allocator = store.allocator;
    this.keys = new Keys(store, this.#tracker);
    this.mutex = new Mutex(store);
    this.shared = store.shared;
    this.worker = store.worker;
  }

  /** @internal This is for the package's other entry points, such as keyheap/inspector. */
  get store(): Store {
    return #store in this ? this.#store : refuseProxy();
  }

  /** @internal */
  get tracker(): Tracker {
    return #tracker in this ? this.#tracker : refuseProxy();
  }

  /** The guest's table of functions, which function pointers need. Set it once the guest exists. */
  get table(): WebAssembly.Table | undefined {
    return this.store.table;
  }

  set table(table: WebAssembly.ExportValue | undefined) {
    const { store } = this;
    if (!(table instanceof WebAssembly.Table) || (store.table ?? table) !== table) {
      refuse("A heap's table", "a WebAssembly.Table, and set only once", table);
    }
    store.useTable(table);
  }

  alloc<T extends Type>(type: T, init?: Init<T>): Owned<T> {
    return keepFrame(allocate(this.store, type, init, this.alloc)) as Owned<T>;
  }

  allocArray<T extends Type>(
    element: T,
    lengthOrValues: number | ArrayLike<Init<T>> | ArrayView<T>,
  ): Owned<ArrayType<T>> {
    const owner = allocateArray(this.store, element, lengthOrValues, this.allocArray);
    return keepFrame(owner) as Owned<ArrayType<T>>;
  }

  allocString(text: string): Owned<CharsType> {
    return keepFrame(allocateString(this.store, text, this.allocString)) as Owned<CharsType>;
  }

  adopt<T extends Type>(type: T, address: number): Owned<T> {
    return adopt(this.store, type, address) as Owned<T>;
  }

  track<Resource extends object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource>>;
  track<Resource extends number | object>(
    resource: Resource,
    options: TrackOptions<Resource>,
  ): Owned<ForeignType<Resource extends number ? number : Resource>>;
  track(resource: unknown, options: TrackOptions<never>): unknown {
    return keepFrame(this.tracker.track(resource, options, this.track));
  }

  /** Returns an owner that holds nothing until it is `reset`. */
  empty<T extends Type>(type: T): Owned<T> {
    return ownerAround(PointerState.empty(this.store, checkType(type, "The type")));
  }

  /**
   * Returns another `Shared` for the block at an address. A block that has no owner becomes shared.
   */
  retain<T extends Type>(type: T, address: number): Shared<T> {
    return retain(this.store, type, address) as Shared<T>;
  }

  /**
   * Returns a view of the value at an address, without owning it. For an address outside the heap's
   * blocks, only the bounds of the memory are checked.
   */
  view<T extends Type>(type: T, address: number): View<T> {
    return view(this.store, type, address) as View<T>;
  }

  /** Returns a view of `length` elements at an address, with the same checks as `view`. */
  viewArray<T extends Type>(element: T, address: number, length: number): ArrayView<T> {
    return viewArray(this.store, element, address, length) as ArrayView<T>;
  }

  /** Returns a scope to declare with `using`. */
  scope(): Scope;
  /** Runs `body` in a scope that ends when it returns or throws, or when its promise settles. */
  scope<Result>(body: (scope: Scope) => Result): Result;
  scope<Result>(body?: (scope: Scope) => Result): Result | Scope {
    const { store } = this;
    store.checkOpen();
    const scope = new Scope(store, this.tracker);
    if (body === undefined) {
      rehearseDisposal(store, this.tracker);
      return scope;
    }
    if (typeof body !== "function") refuse("The argument of scope", "a function", body);
    return scope.run(body, store.siteOf(this.scope));
  }

  pool<T extends Type>(type: T): Pool<T>;
  pool<T extends TypeOrName>(type: T): Pool<TypeOf<T>>;
  pool(type: TypeOrName): unknown {
    return new Pool(this.store, this.tracker.resolve(type));
  }

  /** Returns the live table: a row for each live block, in address order. */
  dump(options: DumpOptions = {}): Row[] {
    checkOptions(options, "type, since", "dump");
    return dump(this.store, options);
  }

  stats(): Stats {
    return statsOf(this.store);
  }

  /**
   * Marks a point in time, to pass as the option `since`. It costs one walk over the live blocks.
   */
  mark(): number {
    return this.store.marks.mark();
  }

  /**
   * Returns the live table with ownership, contents and the page map, as data for `JSON.stringify`.
   */
  snapshot(options: SnapshotOptions = {}): Snapshot {
    checkOptions(options, "since, bytes", "snapshot");
    const isNew = this.store.marks.since(options.since);
    const bytes = checkInteger(options.bytes ?? SNAPSHOT_BYTES, "bytes");
    return this.store.locked(() => snapshotOf(this.store, isNew, bytes));
  }

  /** Checks every structure of the heap, and throws `CORRUPTED` for the first that is damaged. */
  verify(): void {
    verify(this.store);
  }

  /** Returns what another worker passes to `joinHeap`. One ticket serves any number of workers. */
  ticket(): Ticket {
    const { store } = this;
    const { memory, root, source, settings } = store;
    store.checkOpen();
    if (!store.shared)
      fail("INVALID_VALUE", "Only a shared heap has a ticket. Use createHeap({ shared: true }).");
    const identity = store.load(root + Root.identity);
    return { memory, root, identity, limit: source.limit, needsGuest: !!source.guest, settings };
  }

  /**
   * Takes ownership of the block that `transfer()` put into a token. Each token works only once.
   */
  receive<T extends Type>(type: T, token: Token<false>): Owned<T>;
  receive<T extends Type>(type: T, token: Token<true>): Shared<T>;
  receive(type: Type, token: Token): Owned | Shared {
    return receive(this.store, type, token);
  }

  /**
   * Cleans up after a worker that has ended. The caller must be sure that it has. This frees the
   * worker's locks and pools, destroys the blocks that it owned, and returns their rows. With
   * `keep` the blocks stay alive, so that they can be adopted.
   */
  reclaim(worker: number, options: { keep?: boolean } = {}): Row[] {
    checkOptions(options, "keep", "reclaim");
    return reclaim(this.store, worker, !!options.keep);
  }

  /**
   * Destroys the blocks that are left, which are the leaks, and returns their rows. In a worker
   * that joined the heap, it only leaves the heap. A second call does nothing.
   */
  dispose(): Row[] {
    const { store } = this;
    if (this.#isEnding || store.isDisposed) return [];
    this.#isEnding = true;
    try {
      if (!this.#hasJoined) return disposeHeap(store);
      leaveHeap(store);
      return [];
    } finally {
      this.#isEnding = false;
    }
  }
}
