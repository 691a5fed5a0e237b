// What `keys.get` has found lately, so that asking again needs no encoding, lock or call into wasm.
// A remembered view is good while its block has the same stamp and has not been taken out of the index.

import { Root } from "../core/abi.generated.js";
import type { RegisteredType } from "../core/registry.js";
import type { Block } from "../core/seams.js";
import type { Store, StoreWindow } from "../core/store.js";
import { decode } from "../types/utf8.js";
import { type Key, leafBytes } from "./leaves.js";

/** At most this many views of a type are remembered, under keys of up to this length. */
const MOST_VIEWS = 4096;
const LONGEST_KEY = 128;
/** With more keys in use than that, remembering only costs time. So it then rests for this many look-ups. */
const REST = 32 * MOST_VIEWS;

interface Found {
  window: StoreWindow;
  slot: number;
  stamp: number;
  view: unknown;
}

interface OfType {
  found: Map<Key, Found>;
  resting: number;
}

export class RecentKeys {
  readonly #store: Store;
  #byType = new WeakMap<RegisteredType, OfType>();
  /** The entry of `#byType` that was used last. */
  #lastType: RegisteredType | undefined = undefined;
  #last: OfType | undefined = undefined;
  /** `Root.keysTaken`, as far as this thread knows. If it differs, another thread has taken a block. */
  #taken = 0;

  constructor(store: Store) {
    this.#store = store;
  }

  get(type: RegisteredType, key: Key): unknown {
    const found = this.#of(type).found.get(key);
    if (found === undefined || found.window.stampAt(found.slot) !== found.stamp) return undefined;
    const taken = found.window.i32[(this.#store.root + Root.keysTaken) >>> 2];
    return taken === this.#taken ? found.view : undefined;
  }

  /** Call this and the next two under the lock. */
  add(type: RegisteredType, key: Key, { slot, stamp }: Block, view: unknown): void {
    if (typeof key !== "string" || key.length > LONGEST_KEY || type.type.resource) return;
    this.#catchUp();
    const recent = this.#of(type);
    if (recent.found.size === MOST_VIEWS) {
      recent.found.clear();
      recent.resting = REST;
    }
    if (recent.resting > 0) recent.resting--;
    else recent.found.set(key, { window: this.#store.windowOn(slot), slot, stamp, view });
  }

  remove(type: RegisteredType, leaf: number): void {
    const { found } = this.#of(type);
    if (found.size) found.delete(decode(leafBytes(this.#store, leaf)));
  }

  /** Tells the other threads that a block is leaving the index alive. */
  noteTaken(): void {
    this.#catchUp();
    this.#taken = (this.#store.add(this.#store.root + Root.keysTaken, 1) + 1) | 0;
  }

  #catchUp(): void {
    const taken = this.#store.load(this.#store.root + Root.keysTaken) | 0;
    if (taken === this.#taken) return;
    this.#taken = taken;
    this.#byType = new WeakMap();
    this.#lastType = undefined;
  }

  #of(type: RegisteredType): OfType {
    if (type !== this.#lastType) {
      this.#lastType = type;
      this.#last = this.#byType.get(type) ?? { found: new Map(), resting: 0 };
      this.#byType.set(type, this.#last);
    }
    return this.#last as OfType;
  }
}
