import { Abi, Holder, Root } from "../core/abi.generated.js";
import type { TypedBlock } from "../core/seams.js";
import { liveSlotAt } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { fail, hex, refuse } from "../types/error.js";
import { checkIsA } from "../types/relations.js";
import { checkType, type Type } from "../types/type.js";
import { type Owned, takeOwnership } from "./owned.js";
import { Shared } from "./shared.js";
import { PointerState } from "./state.js";
import type { Token } from "./token.js";

const IDENTITY_BITS = Abi.STAMP_MASK | (-1 << Abi.HOLDER_SHIFT);

/** Implements `heap.receive`. A token that is refused can still be received later. */
export function receive(store: Store, wanted: Type, token: Token): Owned | Shared {
  const { heap, address, stamp, counted } = Object(token) as Token;
  if (![heap, address, stamp].every((part) => typeof part === "number" && part >>> 0 === part)) {
    refuse("A token", "what transfer() returned", token);
  }
  store.register(checkType(wanted, "The type"));
  if (heap !== store.load(store.root + Root.identity)) {
    fail("WRONG_HEAP", "This token is from another heap. Join that heap with its ticket.");
  }
  // Only a receiver changes a block in transit, so under the lock a token is received only once.
  return store.locked(() => {
    const slot = liveSlotAt(store, address);
    const word = slot && store.load(slot * 4) & IDENTITY_BITS;
    if (word !== (stamp | (Holder.Transit << Abi.HOLDER_SHIFT))) {
      fail(
        "USE_AFTER_MOVE",
        `The token for ${hex(address)} has been received already, or its block destroyed.`,
      );
    }
    const sent = counted ? liveSlotAt(store, store.load(address)) : slot;
    if (!sent) fail("USE_AFTER_FREE", "The shared block of this token has been destroyed.");
    const block = store.blockAt(sent);
    checkIsA(block.type as Type, wanted, block.address);
    ensureStack(store, StackRoom.Operation);
    if (!counted) return takeOwnership(store, block, wanted);
    store.free(slot, stamp);
    return new Shared(PointerState.of(store, block as TypedBlock, wanted));
  });
}
