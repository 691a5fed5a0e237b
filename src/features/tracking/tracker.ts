// `heap.track`: owning things from other allocators. Each gets a handle (src/core/handles.ts), so
// that owners, counts, keys and the live table work on it as on any block.

import { HandleLayout, handleType } from "../../core/handles.js";
import type { EntryPoint } from "../../core/sites.js";
import type { Store, StoreWindow } from "../../core/store.js";
import { SlackMap } from "../../engine/slack-map.js";
import { addressOfNew, newOwner, takeBlock } from "../../pointers/allocate.js";
import type { Owned } from "../../pointers/owned.js";
import type { TrackOptions } from "../../pointers/scope.js";
import { checkOptions } from "../../types/arguments.js";
import { checkAddress, checkInteger, fail, refuse } from "../../types/error.js";
import type { ForeignType } from "../../types/infer.js";
import { checkType, type Type } from "../../types/type.js";
import { ADDRESS, isView, open, TYPE } from "../../types/view.js";
import { WeakValues } from "../../types/weak.js";
import { type TrackedRange, TrackedRanges } from "./ranges.js";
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

/** One tracked thing in one heap. */
interface TrackedItem {
  tracked: Tracked;
  type: Type;
  contents: TrackedContents | undefined;
  /** Its owner's `value`. */
  value: unknown;
  range: TrackedRange | undefined;
  /** An earlier item that has the same address, since two allocators can hand out the same one. */
  sameAddress: TrackedItem | undefined;
}

/** @internal */
export class Tracker {
  readonly #store: Store;
  /**
   * The type for each name. It is kept while it has blocks, or while something else refers to it.
   */
  readonly #types = new WeakValues<Type>();
  #lastType: Type | undefined = undefined;
  readonly #objects = new WeakSet<object>();
  readonly #byHandle = new SlackMap<TrackedItem>();
  readonly #byAddress = new SlackMap<TrackedItem>();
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
    checkOptions(options, "type, size, destroy", "track");
    const { type: name } = options;
    if (typeof name !== "string") refuse("The type of a tracked resource", "a name", name);
    // Tracking a view tracks its address, so that the owner's `address` is the one that C expects.
    if (isView(given) && options.destroy && (open(given) as StoreWindow).store === store)
      return this.track(given[ADDRESS], options, entry, { type: given[TYPE], show: () => given });
    const isObject = (typeof given === "object" && given !== null) || typeof given === "function";
    const address = isObject ? 0 : checkAddress(given);
    const thing = isObject ? (given as object) : address;
    if (!thing)
      fail("INVALID_ADDRESS", `A ${name} at address 0 cannot be tracked. Its allocation failed.`);

    const { size = watcherHooks()?.sizeOf(thing, store.memory) ?? 0, destroy } = options;
    checkInteger(size, "The size of a tracked resource");
    const type = this.#typeNamed(name);
    const sameAddress = isObject ? undefined : this.#byAddress.get(address);
    let isTracked = isObject && this.#objects.has(thing as object);
    for (let other = sameAddress; other; other = other.sameAddress)
      isTracked ||= other.type === type;
    if (isTracked)
      fail("ALREADY_OWNED", `This ${name} is tracked already. Move or share its owner.`);

    const tracked = new Tracked(thing, name, size, destroy);
    let slot = 0;
    try {
      slot = takeBlock(store, type, entry);
    } finally {
      if (!slot) tracked.release();
    }
    const handle = addressOfNew(store, slot);
    const item: TrackedItem = {
      tracked,
      type,
      contents,
      value: thing,
      range: undefined,
      sameAddress,
    };
    store.write(handle + HandleLayout.address, address);
    store.write(handle + HandleLayout.size, size);
    this.#byHandle.set(handle, item);
    if (isObject) this.#objects.add(thing as object);
    else this.#addAddress(address, item);
    if (contents) item.value = contents.show();
    return newOwner(store, type, slot);
  }

  #addAddress(address: number, item: TrackedItem): void {
    this.#byAddress.set(address, item);
    if (this.#ranges) return;
    this.#ranges = new TrackedRanges(this.#store);
    this.#store.windows.divideOutside((start, size) => this.#windowFor(start, size));
  }

  #removeAddress(address: number, item: TrackedItem): void {
    let later = this.#byAddress.get(address) as TrackedItem;
    if (later === item) {
      this.#byAddress.set(address, item.sameAddress);
      return;
    }
    while (later.sameAddress !== item) later = later.sameAddress as TrackedItem;
    later.sameAddress = item.sameAddress;
  }

  /** Returns the window for a view of some bytes, if they belong to a tracked address. */
  #windowFor(address: number, size: number): StoreWindow | undefined {
    const ranges = this.#ranges as TrackedRanges;
    const item = this.#byAddress.get(address);
    if (!item) return ranges.around(address)?.window;
    item.range = ranges.cover(item.range, address, Math.min(size, item.tracked.size) || 1);
    return item.range.window;
  }

  #end(handle: number, isReleased: boolean): void {
    const item = this.#byHandle.get(handle);
    if (!item) return;
    const { tracked, value, range } = item;
    this.#byHandle.set(handle, undefined);
    if (typeof tracked.thing === "number") this.#removeAddress(tracked.thing, item);
    else this.#objects.delete(tracked.thing);
    try {
      if (isReleased) tracked.release();
      else tracked.destroy(value);
    } finally {
      if (range) this.#ranges?.end(range, isReleased);
    }
  }

  #typeNamed(name: string): Type {
    if (this.#lastType?.name !== name)
      this.#lastType = this.#types.get(name) ?? this.#types.set(name, this.#define(name));
    return this.#lastType;
  }

  #define(name: string): Type {
    return handleType(name, `A ${name} comes from another allocator. Use track().`, {
      valueAt: (handle) => this.#byHandle.get(handle)?.value,
      isGone: (handle) => !!this.#byHandle.get(handle)?.tracked.isGone,
      destroy: (handle) => this.#end(handle, false),
      release: (handle) => this.#end(handle, true),
      typeAt: (handle, wanted) => {
        const item = this.#byHandle.get(handle);
        const isNamed = typeof item?.tracked.thing === "number" && name === wanted.name;
        return item?.contents?.type ?? (isNamed ? wanted : undefined);
      },
    });
  }
}
