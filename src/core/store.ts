// A store is an arena that knows types: it allocates a block for a type, and frees it. A `Heap` is
// the public face of one.

import { HeapError } from "../types/error.js";
import { extentOf, unsized } from "../types/lengths.js";
import type { Type } from "../types/type.js";
import type { HeapServices } from "../types/view.js";
import { Abi, Holder, Note, Pool, Slab } from "./abi.generated.js";
import { Arena } from "./arena.js";
import { failCorrupted, refuseAddress } from "./faults.js";
import { Marks } from "./marks.js";
import type { Allocator, Host } from "./module.js";
import { type RegisteredType, TypeRegistry } from "./registry.js";
import type {
  Block,
  BlockChecker,
  Diagnostics,
  FieldResources,
  PointerLog,
  Tracer,
} from "./seams.js";
import { type EntryPoint, type Site, siteAbove } from "./sites.js";
import {
  blockAddress,
  blockSize,
  ensureNote,
  resize,
  setHolder,
  slabOf,
  stampOf,
  zero,
} from "./slots.js";
import type { Source } from "./source.js";
import { ensureStack, StackRoom } from "./stack.js";
import type { Window } from "./window.js";

/** An array of structs this large gets a slab to itself, so that its views need no stamp. */
export const SMALLEST_WITH_OWN_SLAB = 4096;

export type StoreWindow = Window<Store>;

/** The options of a heap that all its threads have in common. */
export interface HeapSettings {
  module?: WebAssembly.Module;
  codegen: boolean;
  debug: boolean;
  sampleSites: number;
  lockTimeout: number;
}

/** What the layers above the core give a new store. */
export interface StoreParts {
  /** The usual `ViewKind` of its views. See src/views/kinds.ts. */
  viewKind: number;
  services(store: Store): HeapServices;
  diagnostics(store: Store): Diagnostics;
}

export class Store extends Arena {
  readonly source: Source;
  readonly settings: HeapSettings;
  readonly viewKind: number;
  readonly types: TypeRegistry;
  readonly marks: Marks;
  readonly tracer: Tracer | undefined;
  readonly checker: BlockChecker | undefined;
  readonly pointerLog: PointerLog | undefined;
  readonly allocator: Allocator;
  /**
   * Whether the fast paths may free or share a block that has a note. They may not in debug mode,
   * where the checker must see every block, nor on a shared heap, where other threads use the note
   * too.
   */
  readonly hasPlainNotes: boolean;
  /** The guest's table of functions, and what fields own in it. */
  table: WebAssembly.Table | undefined = undefined;
  fieldResources: FieldResources | undefined = undefined;
  /** Sentences for the heap's snapshots, which say what those leave out. */
  readonly caveats = new Set<string>();
  /**
   * How often `pool.clear()` has been called. A pointer remembers this from when it got its block.
   */
  clearCount = 0;
  /** For each type, what `clearCount` was just before the type's pool was last cleared. */
  readonly #clearedIn = new WeakMap<Type, number>();

  constructor(source: Source, root: number, settings: HeapSettings, parts: StoreParts) {
    super(source.memory, root, settings.module, parts.services);
    source.bind(this);
    this.source = source;
    this.settings = settings;
    this.viewKind = parts.viewKind;
    this.marks = new Marks(this);
    const { tracer, checker, pointerLog } = parts.diagnostics(this);
    this.tracer = tracer;
    this.checker = checker;
    this.pointerLog = pointerLog;
    this.types = this.createRegistry(!checker);
    this.hasPlainNotes = !checker && !this.shared;
    const { sampledMalloc, calloc, realloc, aligned_alloc, malloc_usable_size } = this.wasm;
    const [malloc, free] = [tracer ? sampledMalloc : this.wasm.malloc, this.freeBlock];
    this.allocator = Object.freeze(
      checker?.allocator ?? { malloc, calloc, realloc, aligned_alloc, malloc_usable_size, free },
    );
  }

  /** Seam. Returns the functions that the module imports. */
  protected createHost(): Host {
    const sample = (address: number): number =>
      (this.tracer?.sample(address >>> 0, sample) ?? 0) | 0;
    return {
      grow: (pages, missing) => {
        this.source.grow(pages, missing);
        this.windows.forgetGap();
      },
      giveBack: (origin, bytes) => this.source.giveBack(origin >>> 0, bytes >>> 0),
      closeWindow: (number) => this.windows.close(number),
      dropStamp: (number, slot) => this.windows.dropStamp(number, slot >>> 2),
      refuse: (address) => refuseAddress(this, address >>> 0, "DOUBLE_FREE"),
      sample,
      // With one thread the lock is never busy.
      waitForLock() {},
      broken: failCorrupted,
    };
  }

  /** Seam. Makes the registry of types. Without `hasPools`, no type gets a pool of its own. */
  protected createRegistry(hasPools: boolean): TypeRegistry {
    return new TypeRegistry(this, hasPools);
  }

  /**
   * Seam. Records that this thread is the one to free a block, in case the thread is killed.
   * Returns false if there is no room for that record.
   */
  setKeeper(_slot: number): boolean {
    return true;
  }

  /** Seam. Returns the id of the worker that allocated a block, where there can be several. */
  workerOf(_slot: number): number | undefined {
    return undefined;
  }

  useTable(table: WebAssembly.Table | undefined): void {
    this.table = table;
  }

  useFieldResources<Resources extends FieldResources>(create: () => Resources): Resources {
    this.fieldResources ??= create();
    return this.fieldResources as Resources;
  }

  /** Records that the pools of some types have been cleared. */
  noteCleared(types: Iterable<Type>): void {
    for (const type of types) this.#clearedIn.set(unsized(type), this.clearCount);
    this.clearCount++;
  }

  wasClearedSince(type: Type, clearCount: number): boolean {
    return clearCount <= (this.#clearedIn.get(unsized(type)) ?? -1);
  }

  outOfMemory(what: string): never {
    const { failure: cause, guest } = this.source;
    const advice = guest ? "let the guest's malloc have more" : "raise maxBytes";
    const message = `There is no room for ${what}. Free something, or ${advice}.`;
    throw new HeapError("OUT_OF_MEMORY", message, cause === undefined ? undefined : { cause });
  }

  /** Refuses what could never fit, before anything of that size is read or encoded. */
  checkRoom(size: number, type?: Type): void {
    if (size >= this.source.limit) this.outOfMemory(`a ${type?.name ?? "string"} of ${size} bytes`);
  }

  /**
   * Call this when `attempt` has found no memory. It empties debug mode's quarantine and tries
   * again, and throws `OUT_OF_MEMORY` if that does not help.
   */
  retry<Result>(attempt: () => Result, what: string): NonNullable<Result> {
    return (this.checker?.flush() && attempt()) || this.outOfMemory(what);
  }

  /** Returns where the user called `entry`, if the heap records where blocks are freed and moved. */
  siteOf(entry: EntryPoint): Site | undefined {
    return this.checker && siteAbove(entry);
  }

  register(type: Type): RegisteredType {
    return (
      this.types.find(type, true) ??
      this.retry(() => this.types.find(type, true), `the type ${type.name}`)
    );
  }

  /**
   * The general path for allocating. Returns the slot of a block that an owner is about to hold.
   * The block is zeroed, unless `isFilled` says that the caller will write all of it.
   */
  allocate(type: Type, entry: EntryPoint | undefined, isFilled = false): number {
    const registered = this.types.known(type) ?? this.register(type);
    if (this.shared || this.words.length === 0) this.checkOpen();
    const slot = registered.blockSize
      ? this.#allocatePooled(registered)
      : this.#allocateNoted(registered, type, isFilled);
    if (entry && this.tracer?.isDue()) this.tracer.record(slot, stampOf(this, slot), entry);
    return slot;
  }

  /**
   * The first half of the fast path for allocating. Returns the slot of the next free block of a
   * type's pool, or 0 if `allocate` is needed. The caller fills the block and makes its owner
   * before it calls `popFree`, so that a stack overflow on the way leaves the block free.
   */
  peekFree(registered: RegisteredType | undefined): number {
    if (registered === undefined || this.lastStamp >= this.stampLimit) return 0;
    const { window, pool } = registered;
    const words = window.i32;
    if (pool === 0 || words.length === 0 || !window.isCurrent) return 0;
    const slot = words[(pool >>> 2) + Pool.head / 4] >>> 2;
    if ((slot ^ window.first) > Abi.INDEX_MASK) {
      const next = slot === 0 ? undefined : this.windows.find(slot);
      if (next === undefined) return 0;
      registered.useWindow(next);
    }
    return this.tracer?.isDue() === true ? 0 : slot;
  }

  /**
   * The second half of the fast path. Takes the block off its pool's list, and gives it its stamp.
   */
  popFree(window: Window, pool: number, slot: number, stamp: number): void {
    const words = window.i32;
    window.cacheStamp(slot, stamp);
    this.lastStamp = stamp;
    words[(pool >>> 2) + Pool.head / 4] = words[slot];
    words[(pool >>> 2) + Pool.credit / 4]++;
    words[slot] = stamp | Abi.BY_OWNER;
  }

  /**
   * The fast path for allocating a zeroed array. Returns its slot, or 0 if `allocate` is needed.
   */
  claimArray(registered: RegisteredType | undefined, type: Type, length: number): number {
    const stamp = this.comingStamp;
    if (registered === undefined || stamp > this.stampLimit || this.isDisposed === true) return 0;
    if (this.tracer?.isDue() === true) return 0;
    this.lastStamp = stamp;
    const { size, align } = type;
    const word = stamp | Abi.BY_OWNER;
    const slot = this.wasm.claim(size, align, 0, size, registered.record, length + 1, word) >>> 2;
    if (slot !== 0) this.#useWindowOf(registered, slot).cacheStamp(slot, stamp);
    return slot;
  }

  /**
   * Points a type's `window` at the slab of a block that has just been allocated, and returns it.
   */
  #useWindowOf(registered: RegisteredType, slot: number): Window {
    const { window } = registered;
    const isNear = (slot ^ window.first) <= Abi.INDEX_MASK;
    if (isNear && window.isOpen === true && window.isCurrent) return window;
    const slab = slabOf(slot);
    this.reach(slab + this.load(slab + Slab.pages) * Abi.PAGE_SIZE);
    if (!registered.blockSize) this.types.addNoted(registered, slot);
    this.windows.beforeStamping(slot);
    this.windows.catchUp();
    registered.useWindow(this.windows.at(slot));
    return registered.window;
  }

  #allocatePooled(registered: RegisteredType): number {
    ensureStack(this, StackRoom.Step);
    const pool = this.poolFor(registered);
    const head = this.load(pool + Pool.head) || this.wasm.refill(pool) >>> 0;
    if (!head) this.outOfMemory(`another ${registered.type.name}`);
    const slot = head >>> 2;
    // This uses the fast path's own functions on purpose. An engine compiles a function at its
    // first call, and here the stack is known to have room for that.
    const window = this.#useWindowOf(registered, slot);
    zero(this.words, window.addressOf(slot), registered.blockSize);
    this.popFree(window, pool, slot, this.nextStamp());
    return slot;
  }

  #allocateNoted(registered: RegisteredType, type: Type, isFilled: boolean): number {
    const { size, align, definition } = type;
    const { checker } = this;
    const isAlone = size >= SMALLEST_WITH_OWN_SLAB && definition.element?.readsAsView ? 1 : 0;
    const zeroes = isFilled ? 0 : size;
    const word = this.nextStamp() | Abi.BY_OWNER;
    const slot = checker
      ? checker.allocate(align, size)
      : this.wasm.claim(size, align, isAlone, zeroes, registered.record, extentOf(type), word) >>>
        2;
    if (!slot) this.outOfMemory(`a ${type.name} of ${size} bytes`);
    if (checker) {
      this.bytes(blockAddress(this, slot), size).fill(0);
      this.retype(slot, type);
      setHolder(this, slot, stampOf(this, slot), Holder.Owner);
    }
    this.#useWindowOf(registered, slot);
    return slot;
  }

  /** Returns the address of this thread's pool for a type that has one. */
  poolFor(registered: RegisteredType): number {
    const { type, record, blockSize } = registered;
    if (!registered.pool)
      registered.usePool(this.locked(() => this.wasm.poolOfType(record, blockSize)) >>> 0);
    return registered.pool || this.outOfMemory(`a pool of ${type.name}`);
  }

  /** Returns the address of a block's note, which it makes if there is none. */
  requireNote(slot: number): number {
    return ensureNote(this, slot) || this.outOfMemory("a block's note");
  }

  /** Records the type of a block that is not in its type's pool. */
  retype(slot: number, type: Type): void {
    const registered = this.register(type);
    const note = this.requireNote(slot);
    this.types.addNoted(registered, slot);
    this.write(note + Note.extent, extentOf(type));
    this.write(note + Note.type, registered.record);
  }

  blockAt(slot: number): Block {
    const address = blockAddress(this, slot);
    return { slot, stamp: stampOf(this, slot), address, type: this.types.typeAt(slot) };
  }

  /** Returns how many of a block's bytes are its user's. */
  sizeOf(slot: number, type: Type | undefined): number {
    return type?.size ?? this.checker?.sizeOf(slot) ?? blockSize(this, slot);
  }

  /** Resizes a block to hold a type, if that needs no copy by the caller. Returns its slot, or 0. */
  resize(slot: number, { size, align }: Type): number {
    return this.checker?.resize(slot, size, align) ?? resize(this, slot, size, align);
  }

  free(slot: number, stamp: number, site?: Site): void {
    if (this.checker) this.checker.free(slot, stamp, site);
    else this.freeBlock(blockAddress(this, slot));
  }
}
