import { Holder, Leaf, Root, TypeRecord } from "../core/abi.generated.js";
import { type RegisteredType, refuseRedefined } from "../core/registry.js";
import type { Block } from "../core/seams.js";
import { holderOf, setHolder } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import type { Tracker, TypeOf, TypeOrName } from "../features/tracking/tracker.js";
import { destroy } from "../pointers/destroy.js";
import { checkOwner, type Owned, takeOwnership } from "../pointers/owned.js";
import { Fate } from "../pointers/state.js";
import { AS_BYTES, type Key, keyOfLeaf, leafBytes, sweepKeys } from "../tables/leaves.js";
import { RecentKeys } from "../tables/recent-keys.js";
import { checkAttached, checkOptions } from "../types/arguments.js";
import { fail, refuse, show } from "../types/error.js";
import type { View } from "../types/infer.js";
import type { Type } from "../types/type.js";
import { type Encoded, encodeUtf8, isAscii, storeText } from "../types/utf8.js";
import { refuseProxy } from "../types/view.js";
import { viewOfBlock } from "../views/views.js";

type KeyEntries<T extends Type> = IterableIterator<[key: Key, view: View<T>]>;

const LONGEST_KEY = 1 << 20;
const SHORTEST_BUFFER = 256;

function encodeKey(key: Key): Encoded {
  const isText = typeof key === "string";
  if (!isText && !ArrayBuffer.isView(key)) refuse("A key", "a string or a Uint8Array", key);
  if (!isText) checkAttached(key, "A key");
  // A view is copied, since it may lie in a memory that is about to grow.
  let encoded: Encoded = isText ? key : new Uint8Array(key.buffer, key.byteOffset, key.byteLength);
  if (encoded.length <= LONGEST_KEY) {
    if (typeof encoded !== "string") encoded = encoded.slice();
    else if (!isAscii(encoded)) encoded = encodeUtf8(encoded, "A key");
  }
  return encoded.length > LONGEST_KEY
    ? refuse("A key", `at most ${LONGEST_KEY} bytes`, key)
    : encoded;
}

/** The key index, which maps a type and a key to a block. It owns the blocks that are in it. */
export class Keys {
  /**
   * A wasm function for a guest to import. It returns the address of the block under a key, or 0.
   * The index still owns the block. `typeId` is `heap.pool(T).id`.
   */
  readonly lookup: (typeId: number, keyAddress: number, keyLength: number) => number;
  readonly #store: Store;
  readonly #tracker: Tracker;
  readonly #recent: RecentKeys;
  #hasSet = false;
  /** The types that have had keys. */
  readonly #keyed = new WeakSet<RegisteredType>();
  /** Caches the types of which no other definition has had keys, since that is slow to find out. */
  #twinless = new WeakSet<Type>();

  /** @internal */
  constructor(store: Store, tracker: Tracker) {
    this.lookup = store.wasm.lookup;
    this.#store = store;
    this.#tracker = tracker;
    this.#recent = new RecentKeys(store);
  }

  /**
   * Moves a block into the index, under its own type. If the key is taken the caller keeps the
   * owner, unless `replace` is set, which destroys the block that had it.
   */
  set(key: Key, owner: Owned, options?: { replace?: boolean }): void {
    if (!(#store in this)) refuseProxy();
    const store = this.#store;
    if (options !== undefined) checkOptions(options, "replace", "set");
    const replace = options?.replace;
    const encoded = encodeKey(key);
    const { slot, stamp, type } = checkOwner(store, owner, "The value of a key").state.block();
    const site = store.siteOf(this.set);
    // The module checks the stack for the insertion itself. The steps after it need little, except
    // on the first call, when the engine compiles them, and when a block has to be destroyed.
    ensureStack(store, replace || !this.#hasSet ? StackRoom.Operation : StackRoom.Call);
    const registered = store.register(type);
    const { record } = registered;
    if (!this.#keyed.has(registered)) {
      this.#keyed.add(registered);
      this.#twinless = new WeakSet();
    }
    const replaced = store.locked(() => {
      const leaf =
        this.#insert(record, encoded) ||
        store.retry(() => this.#insert(record, encoded), "another key");
      const old = this.#blockOf(leaf);
      if (old && !replace) {
        fail(
          "KEY_EXISTS",
          `There is a ${type.name} under the key ${show(key)}. Pass { replace: true }.`,
        );
      }
      if (old) {
        store.setKeeper(old.slot);
        this.#recent.remove(registered, key, leaf);
      }
      setHolder(store, slot, stamp, Holder.Key);
      store.write(leaf + Leaf.stamp, typeof key === "string" ? stamp : stamp | AS_BYTES);
      store.write(leaf + Leaf.slot, slot * 4);
      return old;
    });
    owner.state.forget(Fate.Moved, site);
    this.#hasSet = true;
    if (replaced) destroy(store, replaced, site);
  }

  /** Returns a view of the block under a key. A tracked type may be given by its name. */
  get<T extends Type>(type: T, key: Key): View<T> | undefined;
  get<T extends TypeOrName>(type: T, key: Key): View<TypeOf<T>> | undefined;
  get(type: TypeOrName, key: Key): unknown {
    if (!(#store in this)) refuseProxy();
    return this.#recent.get(type, key) ?? this.#lookUp(type, key);
  }

  /** Whether there is a block under a key. */
  has(type: TypeOrName, key: Key): boolean {
    if (!(#store in this)) refuseProxy();
    return this.#find(type, key, () => true) ?? false;
  }

  /**
   * Returns how many keys a type has. It visits each one, since a guest may have freed its block.
   */
  count(type: TypeOrName): number {
    if (!(#store in this)) refuseProxy();
    const registered = this.#registered(this.#current(type));
    return registered ? sweepKeys(this.#store, registered.record) : 0;
  }

  /** Takes a block out of the index. The caller owns it. */
  take<T extends Type>(type: T, key: Key): Owned<T> | undefined;
  take<T extends TypeOrName>(type: T, key: Key): Owned<TypeOf<T>> | undefined;
  take(type: TypeOrName, key: Key): unknown {
    if (!(#store in this)) refuseProxy();
    const store = this.#store;
    return this.#find(type, key, (block, registered, leaf) => {
      if (holderOf(store, block.slot) === Holder.Dying) return undefined;
      ensureStack(store, StackRoom.Operation);
      // In this order a worker that is killed on the way never leaves a block with two holders.
      if (!store.setKeeper(block.slot)) store.outOfMemory("a block's note");
      this.#recent.noteTaken();
      this.#recent.remove(registered, key, leaf);
      store.wasm.removeKey(registered.record, leaf);
      return takeOwnership(store, block);
    });
  }

  /** Destroys the block under a key. Returns whether there was one. */
  delete(type: TypeOrName, key: Key): boolean {
    if (!(#store in this)) refuseProxy();
    const store = this.#store;
    const site = store.siteOf(this.delete);
    const block = this.#find(type, key, (block, registered, leaf) => {
      this.#recent.remove(registered, key, leaf);
      // A key whose block has been freed is ignored, so a stack overflow after the free does no
      // harm.
      if (block.type?.isPlain) {
        store.free(block.slot, block.stamp, site);
      } else {
        ensureStack(store, StackRoom.Operation);
        store.setKeeper(block.slot);
      }
      store.wasm.removeKey(registered.record, leaf);
      return block;
    });
    if (block && !block.type?.isPlain) destroy(store, block, site);
    return !!block;
  }

  /**
   * Gives a type's keys in byte order, each in the form that it was set in, and views of their
   * blocks. Keys may be added and deleted during the loop.
   */
  entries<T extends Type>(type: T, options?: { prefix?: Key }): KeyEntries<T>;
  entries<T extends TypeOrName>(type: T, options?: { prefix?: Key }): KeyEntries<TypeOf<T>>;
  entries(type: TypeOrName, options: { prefix?: Key } = {}): unknown {
    if (!(#store in this)) refuseProxy();
    checkOptions(options, "prefix", "entries");
    const prefix = options.prefix ?? "";
    const encoded = encodeKey(prefix);
    const bytes = typeof encoded === "string" ? encodeUtf8(encoded, "A key") : encoded;
    return this.#walk(this.#current(type), bytes);
  }

  *#walk<Result>(type: Type, prefix: Uint8Array): IterableIterator<[Key, Result]> {
    const store = this.#store;
    let last = prefix;
    const step = (): [Key, Block | undefined] | undefined => {
      const record = this.#registered(type)?.record;
      if (!record || !this.#write(last, false)) return undefined;
      const leaf = store.wasm.nextKey(record, this.#address(), last.length, last === prefix) >>> 0;
      if (!leaf) return undefined;
      last = leafBytes(store, leaf).slice();
      if (!prefix.every((byte, index) => byte === last[index])) return undefined;
      return [keyOfLeaf(store, leaf), this.#blockOf(leaf)];
    };
    for (let entry = store.locked(step); entry; entry = store.locked(step)) {
      if (entry[1]) yield [entry[0], viewOfBlock(store, entry[1]) as Result];
    }
  }

  /** The slow path of `get`. */
  #lookUp(type: TypeOrName, key: Key): unknown {
    const store = this.#store;
    return this.#find(type, key, (block, registered) => {
      const view = viewOfBlock(store, block);
      this.#recent.add(registered, key, block, view);
      return view;
    });
  }

  /** Returns a key's leaf, which it adds if the key is new, or 0 if there is no memory for that. */
  #insert(record: number, key: Encoded): number {
    if (!this.#write(key, true)) return 0;
    return this.#store.wasm.insertKey(record, this.#address(), key.length) >>> 0;
  }

  /** Resolves a type, and refuses one that a hot reload has defined again. */
  #current(given: TypeOrName): Type {
    const type = this.#tracker.resolve(given);
    this.#store.checkOpen();
    if (!this.#registered(type)) this.#store.types.withDerived(type);
    return type;
  }

  #registered(type: TypeOrName): RegisteredType | undefined {
    return this.#store.types.find(this.#tracker.resolve(type), false);
  }

  #find<Result>(
    given: TypeOrName,
    key: Key,
    found: (block: Block, registered: RegisteredType, leaf: number) => Result,
  ): Result | undefined {
    const store = this.#store;
    const type = this.#tracker.resolve(given);
    const registered = this.#registered(type);
    const encoded = encodeKey(key);
    return store.locked(() => {
      if (!this.#write(encoded, false)) return undefined;
      const leafIn = ({ record }: RegisteredType): number =>
        store.wasm.findKey(record, this.#address(), encoded.length) >>> 0;
      const leaf = registered && leafIn(registered);
      const block = leaf && this.#blockOf(leaf);
      if (block) return found(block, registered, leaf);
      // A guest has freed the block.
      if (leaf) store.wasm.removeKey(registered.record, leaf);
      const hasKeys = registered && store.load(registered.record + TypeRecord.keys);
      if (hasKeys || store.shared || this.#twinless.has(type)) return undefined;
      // The key may be under a definition from before a hot reload.
      const twins = store.types
        .twinsOf(type)
        .filter((twin) => twin !== registered && this.#keyed.has(twin));
      if (!twins.length) this.#twinless.add(type);
      if (!twins.some(leafIn)) return undefined;
      refuseRedefined(`The key ${show(key)} is under`, type);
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
   * Copies a key to the heap's key buffer, and returns whether it fits. The buffer never shrinks,
   * so a key that does not fit cannot be in the index, and a look-up never has to allocate.
   */
  #write(key: Encoded, mayGrow: boolean): boolean {
    const store = this.#store;
    let size = store.load(store.root + Root.keyBufferSize);
    if (key.length > size || (mayGrow && !size)) {
      size = Math.min(Math.max(key.length * 2, SHORTEST_BUFFER), LONGEST_KEY);
      if (mayGrow) ensureStack(store, StackRoom.Operation);
      const larger = mayGrow && store.wasm.allocateInternal(size);
      if (!larger) return false;
      const old = this.#address();
      store.write(store.root + Root.keyBuffer, larger);
      store.write(store.root + Root.keyBufferSize, size);
      if (old) store.wasm.freeInternal(old);
    }
    const address = this.#address();
    store.reach(address + size);
    storeText(store.data, address, key);
    return true;
  }
}
