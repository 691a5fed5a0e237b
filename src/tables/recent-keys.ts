// A cache of the views that `keys.get` has returned lately, so that asking again needs no encoding,
// no lock and no call into wasm. A cached view is valid while its block has the same stamp and is
// still in the index.

import { Root } from "../core/abi.generated.js";
import type { RegisteredType } from "../core/registry.js";
import type { Block } from "../core/seams.js";
import type { Store, StoreWindow } from "../core/store.js";
import { SlackMap } from "../engine/slack-map.js";
import { Type } from "../types/type.js";
import { decodeUtf8 } from "../types/utf8.js";
import { type Key, leafBytes } from "./leaves.js";

/** At most this many views of a type are remembered, under keys of up to this length. */
const MOST_VIEWS = 4096;
const LONGEST_KEY = 128;
/**
 * If more keys than that are in use, caching only costs time. It then stops for this many look-ups.
 */
const SKIPPED_LOOKUPS = 32 * MOST_VIEWS;

interface CachedView {
  window: StoreWindow;
  slot: number;
  stamp: number;
  view: unknown;
}

interface TypeCache {
  found: SlackMap<Key, CachedView>;
  resting: number;
}

export class RecentKeys {
  readonly #store: Store;
  #byType = new WeakMap<RegisteredType, TypeCache>();
  /** The type that `get` was given last, and that type's cached views. */
  #lastType: unknown = undefined;
  #lastFound: SlackMap<Key, CachedView> | undefined = undefined;
  /**
   * The last value of `Root.keysTaken` that this thread saw. If the two differ, another thread has
   * taken a block out of the index, and the whole cache is stale.
   */
  #taken = 0;

  constructor(store: Store) {
    this.#store = store;
  }

  get(type: unknown, key: Key): unknown {
    if (type !== this.#lastType) this.#selectType(type);
    const found = this.#lastFound?.get(key);
    if (found === undefined || found.window.stampAt(found.slot) !== found.stamp) return undefined;
    const taken = found.window.i32[(this.#store.root + Root.keysTaken) >>> 2];
    return taken === this.#taken ? found.view : undefined;
  }

  /** Caches a view. Call `add`, `remove` and `noteTaken` only under the heap's lock. */
  add(type: RegisteredType, key: Key, { slot, stamp }: Block, view: unknown): void {
    if (typeof key !== "string" || key.length > LONGEST_KEY || type.type.resource) return;
    this.#catchUp();
    const recent = this.#of(type);
    if (recent.found.size === MOST_VIEWS) {
      recent.found = new SlackMap();
      this.#selectType(undefined);
      recent.resting = SKIPPED_LOOKUPS;
    }
    if (recent.resting > 0) recent.resting--;
    else recent.found.set(key, { window: this.#store.windowOn(slot), slot, stamp, view });
  }

  remove(type: RegisteredType, key: Key, leaf: number): void {
    const found = this.#byType.get(type)?.found;
    if (!found?.size) return;
    found.set(typeof key === "string" ? key : decodeUtf8(leafBytes(this.#store, leaf)), undefined);
  }

  /** Tells the other threads that a block is being taken out of the index without being freed. */
  noteTaken(): void {
    this.#catchUp();
    this.#taken = (this.#store.add(this.#store.root + Root.keysTaken, 1) + 1) | 0;
  }

  #catchUp(): void {
    const taken = this.#store.load(this.#store.root + Root.keysTaken) | 0;
    if (taken === this.#taken) return;
    this.#taken = taken;
    this.#byType = new WeakMap();
    this.#selectType(undefined);
  }

  #selectType(type: unknown): void {
    const registered = Type.is(type) && this.#store.types.known(type);
    this.#lastFound = registered ? this.#of(registered).found : undefined;
    this.#lastType = registered ? type : undefined;
  }

  #of(type: RegisteredType): TypeCache {
    let recent = this.#byType.get(type);
    if (!recent) {
      recent = { found: new SlackMap(), resting: 0 };
      this.#byType.set(type, recent);
    }
    return recent;
  }
}
