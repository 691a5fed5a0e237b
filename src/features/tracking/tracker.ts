// `heap.track`: owning things from other allocators. Each gets a handle (src/core/handles.ts), so
// that owners, counts, keys and the live table work on it as on any block.

import { HandleLayout, handleType } from "../../core/handles.js";
import type { EntryPoint } from "../../core/sites.js";
import type { Store, StoreWindow } from "../../core/store.js";
import { addressOfNew, newOwner, takeBlock } from "../../pointers/allocate.js";
import type { Owned } from "../../pointers/owned.js";
import type { TrackOptions } from "../../pointers/scope.js";
import { checkOptions } from "../../types/arguments.js";
import { checkAddress, checkInteger, fail, refuse } from "../../types/error.js";
import type { ForeignType } from "../../types/infer.js";
import { checkType, type Type } from "../../types/type.js";
import { ADDRESS, isView, open, TYPE } from "../../types/view.js";
import { WeakValues } from "../../types/weak.js";
import { TrackedRanges } from "./ranges.js";
import { TrackedTable } from "./table.js";
import { Tracked } from "./tracked.js";
import { watcherHooks } from "./watcher-hooks.js";

/** A type, or the name that was given to `track`. */
export type TypeOrName = Type | string;
export type TypeOf<T extends TypeOrName> = T extends Type ? T : ForeignType<unknown>;

/** What is at a tracked address. */
export interface TrackedContents {
  /** Its C type, if that is known. A pointer to that type then takes its owner. */
  type?: Type;
  /** Makes the value that the owner shows. It is called once the address is tracked. */
  show(): unknown;
}

/** @internal */
export class Tracker {
  readonly #store: Store;
  /**
   * The type for each name. It is kept while it has blocks, or while something else refers to it.
   */
  readonly #types = new WeakValues<Type>();
  #lastType: Type | undefined = undefined;
  readonly #table = new TrackedTable();
  /** It is made when the first address is tracked. */
  #ranges: TrackedRanges | undefined = undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  resolve(type: TypeOrName): Type {
    return typeof type === "string" ? this.#typeNamed(type) : checkType(type, "The type");
  }

  /** Returns an owner of an object or an address. If it throws, the caller still owns that. */
  track(
    given: unknown,
    options: TrackOptions<never>,
    entry: EntryPoint,
    contents?: TrackedContents,
  ): Owned {
    const store = this.#store;
    if (!isUsual(options)) checkOptions(options, "type, size, destroy", "track");
    const { type: name, destroy } = options;
    if (typeof name !== "string") refuse("The type of a tracked resource", "a name", name);
    const isObject = (typeof given === "object" && given !== null) || typeof given === "function";
    // Tracking a view tracks its address, so that the owner's `address` is the one that C expects.
    if (isObject && destroy && isView(given) && (open(given) as StoreWindow).store === store)
      return this.track(given[ADDRESS], options, entry, { type: given[TYPE], show: () => given });
    const address = isObject ? 0 : checkAddress(given);
    const thing = isObject ? (given as object) : address;
    if (!thing)
      fail("INVALID_ADDRESS", `A ${name} at address 0 cannot be tracked. Its allocation failed.`);

    const { size = watcherHooks()?.sizeOf(thing, store.memory) ?? 0 } = options;
    checkInteger(size, "The size of a tracked resource");
    const type = this.#typeNamed(name);
    if (this.#table.find(thing, isObject ? undefined : name))
      fail("ALREADY_OWNED", `This ${name} is tracked already. Move or share its owner.`);

    const tracked = new Tracked(thing, name, size, destroy);
    let slot = 0;
    try {
      slot = takeBlock(store, type, entry);
    } finally {
      if (!slot) tracked.release();
    }
    const handle = addressOfNew(store, slot);
    store.write(handle + HandleLayout.address, address);
    store.write(handle + HandleLayout.size, size);
    tracked.handle = handle;
    this.#table.add(tracked);
    if (!isObject) this.#ranges ??= this.#startRanges();
    if (contents) {
      tracked.pointee = contents.type;
      tracked.value = contents.show();
    }
    return newOwner(store, type, slot);
  }

  /** From now on, a view of bytes that belong to a tracked address gets that address's window. */
  #startRanges(): TrackedRanges {
    const ranges = new TrackedRanges(this.#store);
    this.#store.windows.divideOutside((address, size) => {
      const tracked = this.#table.find(address);
      if (!tracked) return ranges.around(address)?.window;
      tracked.range = ranges.cover(tracked.range, address, Math.min(size, tracked.size) || 1);
      return tracked.range.window;
    });
    return ranges;
  }

  #end(handle: number, isReleased: boolean): void {
    const tracked = this.#table.at(handle);
    if (!tracked) return;
    this.#table.remove(tracked);
    try {
      if (isReleased) tracked.release();
      else tracked.destroy();
    } finally {
      if (tracked.range) this.#ranges?.end(tracked.range, isReleased);
    }
  }

  #typeNamed(name: string): Type {
    if (this.#lastType?.name !== name)
      this.#lastType = this.#types.get(name) ?? this.#types.set(name, this.#define(name));
    return this.#lastType;
  }

  #define(name: string): Type {
    return handleType(name, `A ${name} comes from another allocator. Use track().`, {
      valueAt: (handle) => this.#table.at(handle)?.value,
      isGone: (handle) => !!this.#table.at(handle)?.isGone,
      destroy: (handle) => this.#end(handle, false),
      release: (handle) => this.#end(handle, true),
      typeAt: (handle, wanted) => {
        const tracked = this.#table.at(handle);
        const isNamed = typeof tracked?.thing === "number" && name === wanted.name;
        return tracked?.pointee ?? (isNamed ? wanted : undefined);
      },
    });
  }
}

/** The fast path of `checkOptions`: whether the options are a plain object with no unknown name. */
function isUsual(options: object): boolean {
  for (const name in options)
    if (name !== "type" && name !== "size" && name !== "destroy") return false;
  return options?.constructor === Object;
}
