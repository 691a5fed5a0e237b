import { Holder, Leaf, Root } from "../core/abi.generated.js";
import { hand, holderOf } from "../core/slots.js";
import type { Block, Store } from "../core/store.js";
import { callerSite, destroy } from "../pointers/destroy.js";
import { checkOwner, type Owned, ownerOf } from "../pointers/owned.js";
import { Fate } from "../pointers/pointer.js";
import { checkAttached, checkOptions } from "../types/arguments.js";
import { fail, refuse, show } from "../types/error.js";
import type { View } from "../types/infer.js";
import { decode, encode, encodeAscii } from "../types/utf8.js";
import type { Foreigners, TypeOf, TypeOrName } from "./track.js";

/** A string stands for its UTF-8 bytes. */
export type Key = string | Uint8Array;

const LONGEST_KEY = 1 << 20;
const SHORTEST_BUFFER = 256;
/** In a leaf's stamp: the key was given as bytes, and is listed as bytes. */
const AS_BYTES = 1 << 31;

function bytesOfKey(key: Key): Uint8Array {
  let bytes: Uint8Array;
  if (typeof key === "string") {
    bytes = encode(key.slice(0, key.length > LONGEST_KEY ? 0 : undefined), "A key");
  } else {
    if (!ArrayBuffer.isView(key)) refuse("A key", "a string or a Uint8Array", key);
    checkAttached(key, "A key");
    // A copy, since the original may lie in a memory that is about to grow.
    bytes = new Uint8Array(
      key.buffer,
      key.byteOffset,
      Math.min(key.byteLength, LONGEST_KEY + 1),
    ).slice();
  }
  if (Math.max(bytes.length, key.length) > LONGEST_KEY)
    refuse("A key", `at most ${LONGEST_KEY} bytes`, key);
  return bytes;
}

function leafBytes(store: Store, leaf: number): Uint8Array {
  return store.bytes(leaf + Leaf.SIZE, store.load(leaf + Leaf.length));
}

export function keyOfLeaf(store: Store, leaf: number): Key {
  const bytes = leafBytes(store, leaf);
  return store.load(leaf + Leaf.stamp) & AS_BYTES ? bytes.slice() : decode(bytes);
}

/** Visits a type's leaves in order, under the lock. `visit` may remove the leaf that it is given. */
function forEachLeaf(
  store: Store,
  record: number,
  visit: (leaf: number, slot: number) => void,
): void {
  const { wasm } = store;
  for (let leaf = wasm.nextKey(record, 0, 0, true) >>> 0; leaf; ) {
    const next =
      wasm.nextKey(record, leaf + Leaf.SIZE, store.load(leaf + Leaf.length), false) >>> 0;
    store.add(store.root + Root.pulse, 1);
    visit(leaf, wasm.slotOfLeaf(leaf) >>> 2);
    leaf = next;
  }
}

/** The leaf of each block that has a key, by slot. Under the lock. */
export function leavesBySlot(store: Store): Map<number, number> {
  const leaves = new Map<number, number>();
  for (const record of store.bindings.records()) {
    forEachLeaf(store, record, (leaf, slot) => leaves.set(slot, leaf));
  }
  return leaves;
}

/** Removes the keys of blocks that were destroyed without the index being asked. */
export function sweepKeys(store: Store): void {
  store.locked(() => {
    for (const record of store.bindings.records()) {
      forEachLeaf(store, record, (leaf, slot) => slot || store.wasm.removeKey(record, leaf));
    }
  });
}

/** The key index: (type, key) → block. It owns the blocks in it. */
export class Keys {
  /**
   * A wasm function for a guest to import: the address of the block under a key, or 0. The block
   * stays the index's. `typeId` is `heap.pool(T).id`.
   */
  readonly lookup: (typeId: number, keyAddress: number, keyLength: number) => number;
  readonly #store: Store;
  readonly #foreigners: Foreigners;
  /** The heap's key buffer, where a string can be encoded in place. */
  #buffer: Uint8Array = new Uint8Array(0);

  /** @internal */
  constructor(store: Store, foreigners: Foreigners) {
    this.lookup = store.wasm.lookup;
    this.#store = store;
    this.#foreigners = foreigners;
  }

  /**
   * Moves a block into the index, under its own type. If the key is taken the caller keeps the
   * owner, unless `replace` is set, which destroys the block that had it.
   */
  set(key: Key, owner: Owned, options?: { replace?: boolean }): void {
    const store = this.#store;
    if (options !== undefined) checkOptions(options, "replace", "set");
    const replace = options?.replace;
    const { slot, stamp, address, type } = checkOwner(store, owner, "The value of a key").block();
    const { record } = store.bind(type);
    const replaced = store.locked(() => {
      const leaf =
        this.#insert(record, key) || store.retry(() => this.#insert(record, key), "another key");
      const old = this.#blockOf(leaf);
      if (old && !replace) {
        fail(
          "KEY_EXISTS",
          `There is a ${type.name} under the key ${show(key)}. Pass { replace: true }.`,
        );
      }
      if (old) store.tryToKeep(old.slot);
      hand(store, slot, stamp, Holder.Key);
      store.store(leaf + Leaf.stamp, typeof key === "string" ? stamp : stamp | AS_BYTES);
      store.store(leaf + Leaf.address, address);
      return old;
    });
    const site = callerSite(store);
    owner.forget(Fate.Moved, site);
    if (replaced) destroy(store, [replaced], site);
  }

  /** Borrows the block under a key. A tracked type may be given by its name. */
  get<T extends TypeOrName>(type: T, key: Key): View<TypeOf<T>> | undefined {
    const block = this.#find(type, key, (block) => block);
    return block && (this.#store.viewOf(block) as View<TypeOf<T>>);
  }

  /** Takes a block out of the index. The caller owns it. */
  take<T extends TypeOrName>(type: T, key: Key): Owned<TypeOf<T>> | undefined {
    const store = this.#store;
    return this.#find(type, key, (block, record, leaf) => {
      if (holderOf(store, block.slot) === Holder.Dying) return undefined;
      // In this order a worker that is killed on the way never leaves a block with two holders.
      store.keep(block.slot);
      store.wasm.removeKey(record, leaf);
      return ownerOf<TypeOf<T>>(store, block);
    });
  }

  /** Destroys the block under a key. Returns whether there was one. */
  delete(type: TypeOrName, key: Key): boolean {
    const store = this.#store;
    const block = this.#find(type, key, (block, record, leaf) => {
      store.tryToKeep(block.slot);
      store.wasm.removeKey(record, leaf);
      return block;
    });
    if (block) destroy(store, [block], callerSite(store));
    return !!block;
  }

  /** A type's keys in byte order, each in the form that it was given. They may change on the way. */
  entries<T extends TypeOrName>(
    type: T,
    options: { prefix?: Key } = {},
  ): IterableIterator<[key: Key, view: View<TypeOf<T>>]> {
    checkOptions(options, "prefix", "entries");
    return this.#walk(this.#recordOf(type), bytesOfKey(options.prefix ?? ""));
  }

  *#walk<Result>(record: number, prefix: Uint8Array): IterableIterator<[Key, Result]> {
    const store = this.#store;
    let last = prefix;
    const step = (): [Key, Block | undefined] | undefined => {
      const length = this.#write(last, false);
      const leaf =
        length < 0 ? 0 : store.wasm.nextKey(record, this.#address(), length, last === prefix) >>> 0;
      if (!leaf) return undefined;
      last = leafBytes(store, leaf).slice();
      if (!prefix.every((byte, index) => byte === last[index])) return undefined;
      return [keyOfLeaf(store, leaf), this.#blockOf(leaf)];
    };
    for (let entry = record && store.locked(step); entry; entry = store.locked(step)) {
      if (entry[1]) yield [entry[0], store.viewOf(entry[1]) as Result];
    }
  }

  /** The leaf of a key, or 0 if there is no memory for one. */
  #insert(record: number, key: Key): number {
    const length = this.#write(key, true);
    return length < 0 ? 0 : this.#store.wasm.insertKey(record, this.#address(), length) >>> 0;
  }

  #recordOf(type: TypeOrName): number {
    return this.#store.bindings.find(this.#foreigners.resolve(type), false)?.record ?? 0;
  }

  #find<Result>(
    type: TypeOrName,
    key: Key,
    found: (block: Block, record: number, leaf: number) => Result,
  ): Result | undefined {
    const store = this.#store;
    const record = this.#recordOf(type);
    return store.locked(() => {
      const length = this.#write(key, false);
      const leaf =
        record && length >= 0 && store.wasm.findKey(record, this.#address(), length) >>> 0;
      if (!leaf) return undefined;
      const block = this.#blockOf(leaf);
      if (block) return found(block, record, leaf);
      // A guest has freed the block.
      store.wasm.removeKey(record, leaf);
      return undefined;
    });
  }

  #blockOf(leaf: number): Block | undefined {
    const slot = this.#store.wasm.slotOfLeaf(leaf) >>> 2;
    return slot ? this.#store.blockAt(slot) : undefined;
  }

  #address(): number {
    return this.#store.load(this.#store.root + Root.keyBuffer);
  }

  /**
   * Puts a key in the heap's buffer and returns its length, or -1 if it does not fit. The buffer
   * never shrinks, so such a key is not in the index, and finding that out needs no memory.
   */
  #write(key: Key, mayGrow: boolean): number {
    const store = this.#store;
    if (typeof key === "string" && key && encodeAscii(key, this.#buffer)) return key.length;
    const bytes = bytesOfKey(key);
    let size = store.load(store.root + Root.keyBufferSize);
    if (bytes.length > size || (mayGrow && !size)) {
      size = Math.min(Math.max(bytes.length * 2, SHORTEST_BUFFER), LONGEST_KEY);
      const larger = mayGrow && store.wasm.allocateInternal(size);
      if (!larger) return -1;
      const old = this.#address();
      store.store(store.root + Root.keyBuffer, larger);
      store.store(store.root + Root.keyBufferSize, size);
      if (old) store.wasm.freeInternal(old);
    }
    const buffer = store.bytes(this.#address(), size);
    // Browsers do not encode into shared memory, and another worker may replace the buffer.
    if (!store.shared) this.#buffer = buffer;
    buffer.set(bytes);
    return bytes.length;
  }
}
