// Tokens, which carry the ownership of a block through `postMessage`.

import { Holder, Root } from "../core/abi.generated.js";
import type { Block } from "../core/seams.js";
import { restamp, setHolder } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { fail } from "../types/error.js";
import type { Type } from "../types/type.js";

/** Plain data that `heap.receive` turns into a pointer, once. */
export interface Token<Counted extends boolean = boolean> {
  readonly heap: number;
  readonly address: number;
  readonly stamp: number;
  readonly counted: Counted;
}

/** @internal */
export function checkSendable(store: Store, type: Type): void {
  if (type.resource) {
    fail("TYPE_MISMATCH", `A tracked ${type.name} belongs to this thread, and cannot be sent.`);
  }
  ensureStack(store, StackRoom.Operation);
}

/**
 * @internal Puts a block in transit. It gets a new stamp, which ends the sender's views and any earlier
 * token.
 */
export function send<Counted extends boolean>(
  store: Store,
  block: Block,
  counted: Counted,
): Token<Counted> {
  const { slot, address } = block;
  const stamp = restamp(store, slot, block.stamp);
  store.tracer?.moved(block.stamp, slot, stamp);
  setHolder(store, slot, stamp, Holder.Transit);
  return { heap: store.load(store.root + Root.identity), address, stamp, counted };
}
