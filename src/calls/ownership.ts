// Owners for what C returns and the caller must free, and blocks that C may free itself.

import type { EntryPoint } from "../core/sites.js";
import type { Store } from "../core/store.js";
import type { TrackedContents, Tracker } from "../features/tracking/tracker.js";
import type { RegionAllocator } from "../heap/guest-allocator.js";
import { allocate } from "../pointers/allocate.js";
import { follow } from "../pointers/borrow.js";
import type { Owned } from "../pointers/owned.js";
import { fail, HeapError } from "../types/error.js";
import { isUnsized, Type } from "../types/type.js";
import { addressOf } from "../types/view.js";
import { OpaqueHandle } from "./handle.js";
import { isVoid, targetOf } from "./passing.js";

/** Frees what C returned. It is given a view, a handle or an address. */
export type Free = (thing: unknown) => void;

/** A pointer that has been given to an owner. The owner's block says whether that still holds it. */
interface Claim {
  target: Type;
  /** The owner's value. */
  shown: unknown;
  slot: number;
  stamp: number;
}

const MALLOC_ALIGNMENT = 8;

export const trackers: WeakMap<Store, Tracker> = /* @__PURE__ */ new WeakMap();
const claimsByStore = /* @__PURE__ */ new WeakMap<Store, Map<number, Claim>>();

/** The guest's own allocator, unless that is the heap. */
export function separateAllocatorOf(store: Store): RegionAllocator["own"] | undefined {
  return (store.source.guest as RegionAllocator | undefined)?.own;
}

/** A block that the guest's `free` accepts. */
export function mallocInGuest(store: Store, size: number): number {
  const { malloc } = separateAllocatorOf(store) ?? store.allocator;
  const address = malloc(size || 1, MALLOC_ALIGNMENT) >>> 0;
  return address || fail("OUT_OF_MEMORY", `The guest has no ${size} bytes for an argument.`);
}

export function freeInGuest(store: Store, address: number, size: number): void {
  (separateAllocatorOf(store) ?? store.allocator).free(address, size || 1, MALLOC_ALIGNMENT);
}

/** The claim of the live owner that a call has given for an address, if there is one. */
export function claimAt(store: Store, address: number): Claim | undefined {
  const claim = claimsByStore.get(store)?.get(address);
  return claim && store.isLive(claim.slot, claim.stamp) ? claim : undefined;
}

/** A borrowed handle is its owner's own if it has an owner, so that the two end together. */
export function handleAt(store: Store, target: Type, address: number): unknown {
  const claim = claimAt(store, address);
  return claim?.target === target ? claim.shown : new OpaqueHandle(store, target, address);
}

/** An owner of the pointer of a `type` that C has returned. If this throws, that has been freed. */
export function ownPointer(
  store: Store,
  type: Type,
  address: number,
  free: Free,
  entry: EntryPoint,
): Owned {
  const target = targetOf(type);
  const claims = claimsByStore.get(store) ?? new Map<number, Claim>();
  claimsByStore.set(store, claims);
  let shown: unknown;
  const show = (): unknown => {
    const isHandle = target.kind === "opaque" && !isVoid(target);
    shown = isHandle ? new OpaqueHandle(store, target, address) : follow(store, type, 0, address);
    return shown;
  };
  const destroy = (): void => {
    if (claims.get(address)?.shown === shown) claims.delete(address);
    try {
      // Passing the view or the handle checks that C has not freed the block behind its owner's back.
      free(shown);
    } finally {
      if (shown instanceof OpaqueHandle) shown.end();
    }
  };
  const size = isUnsized(target) || target.kind === "opaque" ? undefined : target.size;
  try {
    // A pointer that cannot be read must be refused before it is in the table.
    show();
    const owner = track(store, address, { type: target.name, size, destroy }, entry, {
      type: target,
      show,
    });
    claims.set(address, { target, shown, slot: owner.state.slot, stamp: owner.stamp });
    return owner;
  } catch (error) {
    free(address);
    throw error;
  }
}

/** A library that counts references returns one address many times, and each needs its own owner. */
function track(
  store: Store,
  address: number,
  options: { type: string; size: number | undefined; destroy(): void },
  entry: EntryPoint,
  contents: TrackedContents,
): Owned {
  const tracker = trackers.get(store);
  if (!tracker) fail("INVALID_VALUE", "A function that returns an owner needs callable().");
  for (let count = 1; ; count++) {
    const type = count > 1 ? `${options.type} (reference ${count})` : options.type;
    try {
      return tracker.track(address, { ...options, type }, entry, contents);
    } catch (error) {
      if (!(error instanceof HeapError && error.code === "ALREADY_OWNED")) throw error;
    }
  }
}

/** For each kind of block from `OwnedValues`, the addresses of those that C has yet to free. */
const unfreedByType = /* @__PURE__ */ new WeakMap<Type, Set<number>>();

/**
 * Owners of a struct or an integer that stands for a resource, such as an id or a parser that C
 * initialises in place. Each is a block of the heap, whose destructor calls C's function.
 */
export class OwnedValues {
  readonly #type: Type;
  readonly #unfreed = new Set<number>();

  constructor(type: Type, free: Free) {
    this.#type = new Type({
      ...type.definition,
      alike: type,
      destroy: (view) => {
        if (this.#unfreed.delete(addressOf(view as object))) free(view);
      },
    });
    unfreedByType.set(this.#type, this.#unfreed);
  }

  /** A zeroed block for C to fill. Until `arm`, disposing it does not call C. */
  allocate(store: Store, entry: EntryPoint): Owned {
    const owner = allocate(store, this.#type, undefined, entry);
    this.#unfreed.delete(owner.address);
    return owner;
  }

  arm(owner: Owned): Owned {
    this.#unfreed.add(owner.address);
    return owner;
  }
}

export function isOwnedValue(owner: { type: Type }): boolean {
  return unfreedByType.has(owner.type);
}

/** Frees the block of an owner from `OwnedValues` without calling C, which has taken the resource. */
export function surrender(owner: Owned): void {
  unfreedByType.get(owner.type)?.delete(owner.address);
  owner.move().dispose();
}
