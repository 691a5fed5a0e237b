import type { EntryPoint } from "../core/sites.js";
import { blockAddress, stampOf } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import { checkInteger, fail } from "../types/error.js";
import { resized } from "../types/lengths.js";
import { destroy } from "./destroy.js";
import { moveParent } from "./parents.js";
import { Fate, type PointerState } from "./state.js";

/**
 * Implements `Owned.resize`. If the module cannot resize the block, this copies it to a new one.
 */
export function resizeArray(state: PointerState, length: number, entry: EntryPoint): void {
  const { store } = state;
  const old = state.block();
  const { length: oldLength = 0 } = old.type.definition;
  if (old.type.kind !== "array") fail("TYPE_MISMATCH", `${old.type.name} is not an array.`);
  const type = resized(old.type, checkInteger(length, "The length of an array"));
  const keptBytes = Math.min(type.size, old.type.size);
  const site = store.siteOf(entry);
  const age = store.marks.firstMark(old.slot);
  ensureStack(store, StackRoom.Operation);

  // Elements that need destroying must stay in the old block until the pointer has the new one.
  const inPlace = (length >= oldLength || type.isPlain) && store.resize(old.slot, type);
  if (inPlace) store.retype(inPlace, type);
  const slot = inPlace || store.allocate(type, undefined, true);
  const block = { slot, stamp: stampOf(store, slot), address: blockAddress(store, slot), type };
  const bytes = store.bytes(block.address, type.size).fill(0, keptBytes);
  if (!inPlace) bytes.set(store.bytes(old.address, keptBytes));
  if (block.address !== old.address) {
    moveParent(store, type, old.address, block.address);
    store.fieldResources?.move(old.address, block.address, keptBytes);
  }
  store.tracer?.moved(old.stamp, block.slot, block.stamp);
  store.marks.backdate(block.slot, block.stamp, age);
  state.forget(Fate.Moved);
  state.hold(block);
  if (inPlace) return;
  const cutOff = resized(type, Math.max(oldLength - length, 0));
  destroy(store, { ...old, type: cutOff, address: old.address + keptBytes }, site);
}
