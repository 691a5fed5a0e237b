// The types that one heap knows. Each has a record in the heap's memory, and pools and notes refer
// to the type by that record's address. Small types also have a pool of their own.

import { fail } from "../types/error.js";
import { resized, unsized } from "../types/lengths.js";
import { isA, layoutOf } from "../types/relations.js";
import { checkType, type Type } from "../types/type.js";
import { Abi, Note, Pool, Root, Slab, TypeRecord } from "./abi.generated.js";
import type { Arena } from "./arena.js";
import { BlockList } from "./block-list.js";
import { firstSlot, noteOf, poolOf, slabOf } from "./slots.js";
import { alignUp } from "./source.js";
import { ensureStack, StackRoom } from "./stack.js";
import type { Window } from "./window.js";

/** A type that is larger than this gets no pool of its own, and uses the size classes. */
const LARGEST_TYPED_BLOCK = 4096;
const FIRST_SWEEP = 64;

/** Whether a type is small and of one size, so that a heap can give it a pool. */
export function fitsPool(type: Type): boolean {
  const { kind, size, align, definition } = type;
  const isSmall = size <= LARGEST_TYPED_BLOCK && align <= Abi.PAGE_SIZE;
  return isSmall && kind !== "array" && kind !== "chars" && !definition.withLength;
}

/** Returns the size of the blocks in a type's pool. */
export function pooledSize({ size, align }: Type): number {
  return alignUp(size || 1, Math.max(align, 4));
}

export function layoutText(type: Type): string {
  return JSON.stringify(layoutOf(type));
}

export function refuseRedefined(what: string, type: Type): never {
  fail(
    "TYPE_MISMATCH",
    `${what} an earlier definition of ${type.name}. Keep the type with its heap across a reload.`,
  );
}

/**
 * What one heap knows about one type. All the lengths of an array or a string share one of these.
 */
export class RegisteredType {
  type: Type;
  readonly record: number;
  /** The size of the blocks in its pool, or 0 if it has none and notes give its blocks their type. */
  readonly blockSize: number;
  /** The address of this thread's pool, once there is one. */
  pool = 0;
  /** The window on the slab that its last block came from. */
  window: Window;
  /** The slabs in which a note has given a block this type. */
  readonly notedSlabs = new Set<number>();
  /**
   * Set once a guest may know the record, or room has been reserved. The record is then never
   * recycled.
   */
  isPinned = false;

  constructor(type: Type, record: number, blockSize: number, window: Window) {
    this.type = type;
    this.record = record;
    this.blockSize = blockSize;
    this.window = window;
  }

  /**
   * Replaces the type with another definition that has the same layout and the same destructors.
   */
  redefine(type: Type): this {
    this.type = type;
    return this;
  }

  usePool(pool: number): void {
    this.pool = pool;
  }

  useWindow(window: Window): void {
    this.window = window;
  }

  pin(): void {
    this.isPinned = true;
  }
}

let lastRegistry = 0;

export class TypeRegistry {
  protected readonly arena: Arena;
  /** The registered types, by their family: the type without its length. */
  protected readonly byFamily = new WeakMap<Type, RegisteredType>();
  protected readonly byRecord = new Map<number, RegisteredType>();
  readonly #hasPools: boolean;
  // `known` has two caches. The faster one is `#list`, into which a type's memo has an index. A
  // memo can name only one registry at a time, so `#found` serves a type that several heaps use.
  // Taking a new `#number` makes the indices in all memos stale.
  #number = ++lastRegistry;
  #list: RegisteredType[] = [];
  #found = new WeakMap<Type, RegisteredType>();
  /** The results of `withDerived`, each with the record that was the newest at that time. */
  #derivedTypes = new WeakMap<Type, { newest: number; types: RegisteredType[] }>();
  /**
   * The records and pools of types that `#sweep` has dropped, by block size, for new types to
   * reuse.
   */
  readonly #spare = new Map<number, [record: number, pool: number][]>();
  #sweepAt = FIRST_SWEEP;

  constructor(arena: Arena, hasPools: boolean) {
    this.arena = arena;
    this.#hasPools = hasPools;
  }

  /** The fast path of `find`. It returns nothing for a type that `find` has not seen lately. */
  known(type: Type): RegisteredType | undefined {
    const { memo } = type;
    return memo.registry === this.#number ? this.#list[memo.index] : this.#found.get(type);
  }

  /** Seam. Returns a type's registration if it has one. Unlike `find`, it never refuses a type. */
  peek(type: Type): RegisteredType | undefined {
    return this.find(type, false);
  }

  /**
   * Returns a type's registration, which it makes if `mayCreate` is set. Returns nothing if there
   * is none and it may not make one, or if there is no room for one.
   */
  find(given: Type, mayCreate: boolean): RegisteredType | undefined {
    const known = this.known(checkType(given, "The type"));
    if (known) return known;
    const type = unsized(given);
    let registered = this.byFamily.get(type);
    if (!registered || this.byRecord.get(registered.record) !== registered) {
      // A type that was let go has come back, so more types are in use than the last sweep allowed for.
      if (registered) this.#sweepAt += 2;
      registered = this.arena.locked(() => this.lookUp(type, mayCreate));
      if (!registered) return undefined;
      this.byFamily.set(type, registered);
      this.#derivedTypes = new WeakMap();
    }
    const index = this.#list.lastIndexOf(registered);
    given.memo.placeIn(this.#number, index < 0 ? this.#list.push(registered) - 1 : index);
    // Types with a length are not cached here. There may be very many, and `byFamily` is fast
    // enough.
    if (given.definition.length === undefined) this.#found.set(given, registered);
    return registered;
  }

  /** Seam. Registers a type that this thread has not used yet. It is called under the lock. */
  protected lookUp(type: Type, mayCreate: boolean): RegisteredType | undefined {
    if (!mayCreate) return undefined;
    if (this.byRecord.size >= this.#sweepAt) this.#sweep();
    const [record, pool] = this.#spare.get(this.#blockSizeOf(type))?.pop() ?? [0, 0];
    const registered = this.add(type, record || this.createRecord(new Uint8Array()));
    registered?.usePool(pool);
    return registered;
  }

  /** Returns the address of a new record, or 0 if there is no room. */
  protected createRecord(text: Uint8Array): number {
    const { arena } = this;
    ensureStack(arena, StackRoom.Step);
    const record = arena.wasm.allocateInternal(TypeRecord.SIZE + text.length) >>> 0;
    if (!record) return 0;
    arena.bytes(record, TypeRecord.SIZE).fill(0);
    arena.bytes(record + TypeRecord.SIZE, text.length).set(text);
    arena.write(record + TypeRecord.textLength, text.length);
    arena.write(record + TypeRecord.next, arena.load(arena.root + Root.types));
    arena.write(arena.root + Root.types, record);
    return record;
  }

  /**
   * Registers a type under a record. Returns nothing if the record is 0, which means there was no
   * room.
   */
  protected add(type: Type, record: number): RegisteredType | undefined {
    if (!record) return undefined;
    const registered = new RegisteredType(
      type,
      record,
      this.#blockSizeOf(type),
      this.arena.windows.closed,
    );
    this.byRecord.set(record, registered);
    return registered;
  }

  /** Seam. Returns the type that has a record, or nothing if the record is 0 or names no type. */
  ofRecord(record: number): RegisteredType | undefined {
    return this.byRecord.get(record);
  }

  /** Seam. Returns every type that may have blocks. */
  all(): RegisteredType[] {
    return [...this.byRecord.values()];
  }

  /**
   * Returns a type and the types derived from it. Throws if a hot reload has defined the type again
   * while blocks of the old definition are alive.
   */
  withDerived(given: Type): RegisteredType[] {
    const type = unsized(checkType(given, "The type"));
    const own = this.find(type, false);
    const isNew = !own && !this.byFamily.has(type) && !type.resource;
    if (isNew && this.twinsOf(type).some((twin) => this.hasBlocks(twin)))
      refuseRedefined("The blocks are of", type);
    // Another worker may have added a type.
    const newest = this.arena.load(this.arena.root + Root.types);
    const cached = this.#derivedTypes.get(type);
    if (cached?.newest === newest) return cached.types;
    const all = this.arena.locked(() => this.all());
    const types = all.filter((registered) => registered === own || isA(registered.type, type));
    this.#derivedTypes.set(type, { newest, types });
    return types;
  }

  /** Returns the types that have the same name and layout as a type. */
  twinsOf(type: Type): RegisteredType[] {
    const isTwin = ({ type: other }: RegisteredType): boolean =>
      other.name === type.name && layoutText(other) === layoutText(type);
    return this.arena.locked(() => this.all()).filter(isTwin);
  }

  records(): number[] {
    return this.arena.listAt(this.arena.root + Root.types, TypeRecord.next);
  }

  /** Returns the registration of a block's type, or nothing for a block that came from `malloc`. */
  registeredAt(slot: number): RegisteredType | undefined {
    return this.ofRecord(this.#recordAt(slot));
  }

  /** Returns a block's type at the block's own length. */
  typeAt(slot: number): Type | undefined {
    const type = this.registeredAt(slot)?.type;
    const note = type && noteOf(this.arena, slot);
    const extent = note && this.arena.load(note + Note.extent);
    return extent ? resized(type, extent - 1) : type;
  }

  /** Seam. Records that a note has given a type to the block in a slot. */
  addNoted(registered: RegisteredType, slot: number): void {
    registered.notedSlabs.add(slabOf(slot));
  }

  /** Returns the live blocks of some types in address order. It looks only at slabs that have any. */
  blocksOf(types: RegisteredType[]): BlockList {
    const { arena } = this;
    const records = new Set(types.map(({ record }) => record));
    return arena.locked(() => {
      const slabs = [...new Set(types.flatMap((registered) => this.slabsOf(registered)))];
      const room = slabs.reduce((sum, slab) => sum + arena.load(slab + Slab.capacity), 0);
      const blocks = new BlockList(room);
      for (const slab of slabs.sort((a, b) => a - b)) {
        const isTyped = arena.load(arena.load(slab + Slab.pool) + Pool.type) !== 0;
        const end = firstSlot(slab) + arena.load(slab + Slab.capacity);
        arena.reach(end * 4);
        if (isTyped) blocks.addLive(arena.words, firstSlot(slab), end);
        for (let slot = firstSlot(slab); !isTyped && slot < end; slot++) {
          if (records.has(this.#recordAt(slot))) blocks.addLive(arena.words, slot, slot + 1);
        }
      }
      return blocks;
    });
  }

  /** Seam. Returns the slabs that may have blocks of a type. */
  protected slabsOf(registered: RegisteredType): number[] {
    const { arena } = this;
    const { record, pool, notedSlabs } = registered;
    // The next allocation must call `addNoted` again, since its slab may be dropped below.
    if (!registered.blockSize) registered.useWindow(arena.windows.closed);
    for (const slab of notedSlabs) {
      let slot = firstSlot(slab);
      const end = arena.wasm.isSlot(slot * 4) ? slot + arena.load(slab + Slab.capacity) : slot;
      while (slot < end && !(noteOf(arena, slot) && this.#recordAt(slot) === record)) slot++;
      if (slot === end) notedSlabs.delete(slab);
    }
    return [...this.slabsIn(pool), ...notedSlabs];
  }

  protected slabsIn(pool: number): number[] {
    return pool ? this.arena.listAt(pool + Pool.slabs, Slab.nextInPool) : [];
  }

  protected hasBlocks(registered: RegisteredType): boolean {
    return this.blocksOf([registered]).length > 0;
  }

  protected dropCaches(): void {
    this.#number = ++lastRegistry;
    this.#list = [];
    this.#found = new WeakMap();
    this.#derivedTypes = new WeakMap();
  }

  #recordAt(slot: number): number {
    const { arena } = this;
    const note = noteOf(arena, slot);
    return arena.load(note ? note + Note.type : poolOf(arena, slot) + Pool.type);
  }

  /**
   * Drops the types that have no blocks and no keys. If one is used again, it is registered anew.
   */
  #sweep(): void {
    for (const registered of this.byRecord.values()) {
      const { record, pool, blockSize, isPinned } = registered;
      if (isPinned || this.arena.load(record + TypeRecord.keys) || this.hasBlocks(registered))
        continue;
      const spare = this.#spare.get(blockSize) ?? [];
      spare.push([record, pool]);
      this.#spare.set(blockSize, spare);
      this.byRecord.delete(record);
    }
    this.arena.windows.forgetTypes();
    this.dropCaches();
    this.#sweepAt = this.byRecord.size * 2 + FIRST_SWEEP;
  }

  #blockSizeOf(type: Type): number {
    return this.#hasPools && fitsPool(type) ? pooledSize(type) : 0;
  }
}
