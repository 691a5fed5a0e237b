// `alloc`, `allocArray` and `allocString`: the choice of a fast path, and the general paths.

import { Abi } from "../core/abi.generated.js";
import { fitsPool } from "../core/registry.js";
import type { EntryPoint } from "../core/sites.js";
import { zero } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { outOfLine } from "../engine/tricks.js";
import { arrayOf, isMatchingTypedArray, lengthOf } from "../types/array.js";
import { charsOf, encodeCString } from "../types/chars.js";
import { checkInteger } from "../types/error.js";
import { checkSized, checkType, Type } from "../types/type.js";
import { storeText } from "../types/utf8.js";
import { ViewKind } from "../views/kinds.js";
import { classOf, codeOwnerOf, isFirstUse } from "../views/views.js";
import { type Allocate, compileAlloc, compileAllocArray, stockAlloc } from "./compile-alloc.js";
import { Draft } from "./draft.js";
import { type Owned, ownerAround } from "./owned.js";
import { PointerState } from "./state.js";

/** Returns the address of a block that has just been allocated. */
export function addressOfNew(store: Store, slot: number): number {
  return store.windows.at(slot).addressOf(slot);
}

/** Returns the owner of a block that has just been allocated. */
export function newOwner(store: Store, type: Type, slot: number): Owned {
  const window = store.windows.at(slot);
  const stamp = window.i32[slot] & Abi.STAMP_MASK;
  window.cacheStamp(slot, stamp);
  return ownerAround(PointerState.at(window, window.addressOf(slot), slot, stamp, type));
}

/** Returns the slot of a zeroed block. */
export function takeBlock(store: Store, type: Type, entry: EntryPoint): number {
  // The caller will need stack to make the block's owner, once the block has been taken.
  ensureStack(store, StackRoom.Call);
  const registered = store.types.known(type);
  const slot = store.peekFree(registered);
  if (!registered || !slot) return store.allocate(type, entry);
  const { window, pool } = registered;
  zero(window.i32, window.addressOf(slot), type.size);
  store.popFree(window, pool, slot, store.comingStamp);
  return slot;
}

/** The general path of `alloc`: any type, from any initialiser, in any heap. */
export function allocateInGeneral(
  store: Store,
  type: Type,
  init: unknown,
  entry: EntryPoint,
): Owned {
  if (init === undefined && !type.resource)
    return newOwner(store, type, takeBlock(store, type, entry));
  store.checkRoom(type.size, type);
  const draft = new Draft(store, type, init, type.name);
  const site = type.owns ? store.siteOf(entry) : undefined;
  const slot = takeBlock(store, type, entry);
  draft.pending?.prepare(entry, slot);
  draft.commit(addressOfNew(store, slot), site);
  return newOwner(store, type, slot);
}

/**
 * Chooses a type's `alloc` function. The type caches the result, which must therefore not refer to
 * a heap.
 */
const allocFor = /* @__PURE__ */ outOfLine((kind: ViewKind, given: Type): Allocate => {
  const own = checkType(given, "The type").definition.allocate;
  if (own) return own as Allocate;
  const type = checkSized(given, "The type");
  const general: Allocate = (store, init, entry) => allocateInGeneral(store, type, init, entry);
  if (type.readsAsView && isFirstUse(type, kind)) return general;
  return type.memo.cached(kind, "alloc", () => {
    // A type such as `owned(() => T)` may be made anew for each call, so it gets no fast path.
    if (!fitsPool(type) || type.resource || codeOwnerOf(type) !== type) return general;
    return kind === ViewKind.Stock ? stockAlloc(type, general) : compileAlloc(type, kind, general);
  });
});

/** Implements `heap.alloc`. Here and below, `entry` is the function that the user called. */
export function allocate(store: Store, type: Type, init: unknown, entry: EntryPoint): Owned {
  const known = Type.codeOf(type)[store.viewKind].alloc as Allocate | undefined;
  return (known ?? allocFor(store.viewKind, type))(store, init, entry);
}

function allocateArrayInGeneral(
  store: Store,
  element: Type,
  given: unknown,
  entry: EntryPoint,
): Owned {
  const values = typeof given === "object" && given ? given : undefined;
  const length = values
    ? lengthOf(values, "The values")
    : checkInteger(given, "The length of an array");
  const type = arrayOf(element, length);
  if (!values) return newOwner(store, type, store.allocate(type, entry));
  if (!isMatchingTypedArray(element, values) || !ArrayBuffer.isView(values))
    return allocateInGeneral(store, type, values, entry);
  // Allocating may grow the memory that the values are in, which empties their typed array.
  const isInside = values.buffer === store.memory.buffer;
  const { byteOffset, buffer } = values;
  const slot = store.allocate(type, entry, true);
  const { u8 } = store.windowOn(slot);
  const bytes = new Uint8Array(isInside ? u8.buffer : buffer, byteOffset, type.size);
  u8.set(bytes, addressOfNew(store, slot));
  return newOwner(store, type, slot);
}

const allocArrayFor = /* @__PURE__ */ outOfLine((kind: ViewKind, given: Type): Allocate => {
  const codeOwner = codeOwnerOf(checkSized(given, "The element of an array"));
  const element = codeOwner ?? given;
  return element.memo.cached(kind, "allocArray", () => {
    const family = arrayOf(element);
    const general: Allocate = (store, values, entry) => {
      // This lets the fast path find the family next time.
      store.types.find(family, false);
      return allocateArrayInGeneral(store, element, values, entry);
    };
    // Making the class can throw, which must not happen once a block has been taken.
    classOf(family, kind);
    return kind !== ViewKind.Stock && codeOwner
      ? compileAllocArray(element, kind, general)
      : general;
  });
});

export function allocateArray(
  store: Store,
  element: Type,
  given: unknown,
  entry: EntryPoint,
): Owned {
  const known = Type.codeOf(element)[store.viewKind].allocArray as Allocate | undefined;
  return (known ?? allocArrayFor(store.viewKind, element))(store, given, entry);
}

export function allocateString(store: Store, text: unknown, entry: EntryPoint): Owned {
  // Every character takes at least one byte, so a text that cannot fit is refused without being
  // encoded.
  if (typeof text === "string") store.checkRoom(text.length);
  const encoded = encodeCString(text, "The text");
  const type = charsOf(encoded.length + 1);
  const slot = store.allocate(type, entry, true);
  const address = addressOfNew(store, slot);
  storeText(store.data, address, encoded);
  store.data.setUint8(address + encoded.length, 0);
  return newOwner(store, type, slot);
}
