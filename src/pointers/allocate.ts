// The general path from a type and an initialiser to an owner.

import type { Store } from "../core/store.js";
import { checkSized, type Type } from "../types/type.js";
import { callerSite } from "./destroy.js";
import { outOfLine } from "./out-of-line.js";
import { type Owned, ownerOf } from "./owned.js";
import { popperOf } from "./pop.js";
import { Staging } from "./staging.js";

/** Counts a block towards a sample. The user called the caller, or the one `depth` calls above it. */
export function trace({ tracer }: Store, owner: Owned, depth = 0): void {
  if (tracer && --tracer.countdown <= 0) tracer.record(owner.slot, owner.stamp, depth + 2);
}

function allocateFor(store: Store, type: Type, init: unknown): Owned {
  const isZeroed = checkSized(type, "The type").kind !== "foreign" && init === undefined;
  const staging = isZeroed ? undefined : new Staging(store, type, init, type.name);
  let owner = store.bindings.list[type.id]?.pop?.(type) as Owned | undefined;
  if (!owner) {
    owner = ownerOf(store, store.blockAt(store.allocate(type)));
    trace(store, owner, 2);
    const binding = store.bind(type);
    if (binding.pool) binding.pop ??= popperOf(store, binding);
  }
  staging?.commit(owner.start, type.owns ? callerSite(store, 2) : undefined);
  return owner;
}

/** For a method of the heap's that the user has called. */
export const allocate = /* @__PURE__ */ outOfLine(allocateFor);
