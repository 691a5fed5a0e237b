// Making a view of an address. There are three paths, and each falls back on the next: the code
// that is compiled for a type, `borrowQuickly`, which takes the same steps for any type, and the
// general path in locate.ts.

import { Abi } from "../core/abi.generated.js";
import { learnAddress, slotOfUnpooled, slotStarting } from "../core/addresses.js";
import type { Store } from "../core/store.js";
import { outOfLine } from "../engine/tricks.js";
import { arrayOf } from "../types/array.js";
import { checkAddress, checkInteger } from "../types/error.js";
import { extentOf } from "../types/lengths.js";
import { checkSized, checkType, definedTarget, isUnsized, Type, targetOf } from "../types/type.js";
import { ViewKind } from "../views/kinds.js";
import { codeOwnerOf, isFirstUse, viewAt } from "../views/views.js";
import { type Borrow, compileBorrow } from "./compile-borrow.js";
import { borrowInGeneral } from "./locate.js";

/**
 * Returns a view, or nothing if `learnAddress` has not cached the address's window. If the address
 * came from an `owned` field, `at` is the address of that field.
 */
function borrowQuickly({ windows }: Store, type: Type, address: number, at: number): unknown {
  if (address >= windows.gapStart && address + type.size <= windows.gapEnd) {
    const outside = windows.outside(address, type.size);
    return viewAt(outside, type, address, windows.outsideSlot, Abi.LIVE);
  }
  const window = windows.recentAt(address);
  const slot =
    window.type === type
      ? slotStarting(window, address, window.blockSize, at)
      : slotOfUnpooled(window, address, type.size, type, extentOf(type), at);
  const stamp = slot && window.stampAt(slot);
  return stamp ? viewAt(window, type, address, slot, stamp) : undefined;
}

/**
 * Whether a type has a fixed size and is not text, so that the fast paths can check a block for it.
 */
function hasFastBorrow(type: Type): boolean {
  const isViewed = type.readsAsView || type.isScalar;
  return isViewed && type.size > 0 && !isUnsized(type) && !type.definition.withLength;
}

/**
 * Returns a view of a `wanted` at an address. If the address was read from a pointer, `field` is
 * that pointer's type and `at` is where it lies.
 */
export function borrow(store: Store, wanted: Type, address: number, field?: Type, at = 0): unknown {
  const parent = field?.owns ? at : 0;
  if (store.checker === undefined && hasFastBorrow(wanted)) {
    let view = borrowQuickly(store, wanted, address, parent);
    if (view === undefined) {
      learnAddress(store, address, wanted);
      view = borrowQuickly(store, wanted, address, parent);
    }
    if (view !== undefined) return view;
  }
  return borrowInGeneral(store, wanted, address, field, at);
}

/** Returns what the pointer or `owned` field at `at` leads to. */
export function follow(store: Store, field: Type, at: number, address: number): unknown {
  // A null pointer can be read before its target has been defined.
  if (address === 0) return definedTarget(field)?.kind === "opaque" ? 0 : null;
  return borrow(store, targetOf(field), address, field, at);
}

/**
 * Compiles the fast path for viewing a type, where that is worth it, and otherwise returns
 * `general`. An array of structs gets none: a large one needs views of another kind, and one slow
 * look-up costs little next to a loop over the array.
 */
function fastestBorrow(kind: ViewKind, type: Type, isChild: boolean, general: Borrow): Borrow {
  const part = type.kind === "array" ? (type.definition.element as Type) : type;
  const pays = kind !== ViewKind.Stock && (part === type ? hasFastBorrow(type) : part.isScalar);
  return pays ? compileBorrow(type, kind, isChild, general) : general;
}

/** Returns `follow` for one field. */
export function followerOf(kind: ViewKind, field: Type): Borrow {
  const target = definedTarget(field);
  const general: Borrow = ({ store }, address, at) => follow(store, field, at, address);
  if (!target) return general;
  return field.memo.cached(kind, "follow", () =>
    hasFastBorrow(target) ? fastestBorrow(kind, target, field.owns, general) : general,
  );
}

const borrowFor = /* @__PURE__ */ outOfLine((kind: ViewKind, given: Type): Borrow => {
  const type = checkType(given, "The type");
  const general: Borrow = ({ store }, address) => borrow(store, type, checkAddress(address));
  if (hasFastBorrow(type) && isFirstUse(type, kind)) return general;
  return type.memo.cached(kind, "borrow", () =>
    hasFastBorrow(type) && codeOwnerOf(type) === type
      ? fastestBorrow(kind, type, false, general)
      : general,
  );
});

const borrowArrayFor = /* @__PURE__ */ outOfLine((kind: ViewKind, given: Type): Borrow => {
  const element = checkSized(given, "The element");
  const family = arrayOf(element);
  const general: Borrow = ({ store }, address, length) => {
    // This lets the fast path find the family next time.
    store.types.peek(family);
    const type = arrayOf(element, checkInteger(length, "The length of an array"));
    return borrow(store, type, checkAddress(address));
  };
  return element.memo.cached(kind, "borrowArray", () =>
    fastestBorrow(kind, family, false, general),
  );
});

/** Implements `heap.view`. */
export function view(store: Store, type: Type, address: number): unknown {
  const known = Type.codeOf(type)[store.viewKind].borrow as Borrow | undefined;
  return (known ?? borrowFor(store.viewKind, type))(store.windows.gap, address, 0);
}

/** Implements `heap.viewArray`. */
export function viewArray(store: Store, element: Type, address: number, length: number): unknown {
  const known = Type.codeOf(element)[store.viewKind].borrowArray as Borrow | undefined;
  return (known ?? borrowArrayFor(store.viewKind, element))(store.windows.gap, address, length);
}
