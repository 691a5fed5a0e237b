// From a type and an initialiser to an owner.

import { Abi, Slab } from "../core/abi.generated.js";
import type { Binding } from "../core/bindings.js";
import type { Store } from "../core/store.js";
import { checkSized, type Type } from "../types/type.js";
import { callerSite } from "./destroy.js";
import { outOfLine } from "./out-of-line.js";
import { Owned, ownerOf } from "./owned.js";
import { Staging } from "./staging.js";

/** The fast path: an owner of a block from the list of a type's pool, if there is one on it. */
function pop(store: Store, binding: Binding | undefined): Owned | undefined {
  // `words` is empty if a guest has grown memory.
  if (binding === undefined || binding.pool === 0 || store.words.length === 0) return undefined;
  const stamp = store.nextStamp();
  const slot = store.own(binding.pool, stamp);
  if (slot === 0) return undefined;
  const bias = store.words[(slot & (-Abi.PAGE_SIZE / 4)) + Slab.bias / 4];
  const address = (bias + Math.imul(slot, binding.blockSize)) >>> 0;
  const window = store.windows.at(slot);
  const view = binding.makeView(window, address, slot, stamp);
  return new Owned().fill(window, slot, stamp, binding.type, address, view, store.era);
}

function zeroed(store: Store, type: Type): Owned {
  return (
    pop(store, store.bindings.list[type.id]) ?? ownerOf(store, store.blockAt(store.allocate(type)))
  );
}

/** The general path. */
function initialised(store: Store, type: Type, init: unknown): Owned {
  const isZeroed = checkSized(type, "The type").kind !== "foreign" && init === undefined;
  const staging = isZeroed ? undefined : new Staging(store, type, init, type.name);
  const owner = zeroed(store, type);
  staging?.commit(owner.start, type.owns ? callerSite(store, 3) : undefined);
  return owner;
}

/** For a method of the heap's that the user has called. */
export const allocate = /* @__PURE__ */ outOfLine(
  (store: Store, type: Type, init: unknown): Owned => {
    let owner = init === undefined ? pop(store, store.bindings.list[type?.id]) : undefined;
    owner ??= initialised(store, type, init);
    trace(store, owner, 2);
    return owner;
  },
);

/** Counts a block towards a sample. The user called the caller, or the one `depth` calls above it. */
export function trace({ tracer }: Store, owner: Owned, depth = 0): void {
  if (tracer !== undefined && --tracer.countdown === 0) {
    tracer.record(owner.slot, owner.stamp, depth + 2);
  }
}
