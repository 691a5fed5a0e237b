// From an address to a view. There are three ways, each of which falls back on the next: the code
// that is compiled for a type, the same steps for any type, and the general path in locate.ts.

import { learnAddress, slotOfUnpooled, slotStarting } from "../core/addresses.js";
import type { Store } from "../core/store.js";
import { outOfLine } from "../engine/tricks.js";
import { arrayOf } from "../types/array.js";
import { checkAddress, checkInteger } from "../types/error.js";
import { extentOf } from "../types/lengths.js";
import { checkSized, checkType, isUnsized, Type } from "../types/type.js";
import { ViewKind } from "../views/kinds.js";
import { codeOwnerOf, isFirstUse, viewAt } from "../views/views.js";
import { type Borrow, compileBorrow } from "./compile-borrow.js";
import { borrowInGeneral } from "./locate.js";

/** Returns nothing if the address is not one that the heap has learnt. For a child, `at` is its field. */
function borrowQuickly({ windows }: Store, type: Type, address: number, at: number): unknown {
  const { gap } = windows;
  const window = address >= gap.base && address < gap.end ? gap : windows.recentAt(address);
  const slot =
    window.type === type
      ? slotStarting(window, address, window.blockSize, at)
      : slotOfUnpooled(window, address, type.size, type, extentOf(type), at);
  const stamp = slot && window.stampAt(slot);
  return stamp ? viewAt(window, type, address, slot, stamp) : undefined;
}

/** Whether a type has one size and no text, so that the fast ways can tell if a block holds one. */
function isSimple(type: Type): boolean {
  const isViewed = type.readsAsView || type.isScalar;
  return isViewed && type.size > 0 && !isUnsized(type) && !type.definition.withLength;
}

/** Returns a view of a `wanted` at an address. That may come from a `field`, which is `at` another. */
export function borrow(store: Store, wanted: Type, address: number, field?: Type, at = 0): unknown {
  const parent = field?.owns ? at : 0;
  if (store.checker === undefined && isSimple(wanted)) {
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
  const target = (field.definition.target as () => Type)();
  if (address === 0) return target.kind === "opaque" ? 0 : null;
  return borrow(store, target, address, field, at);
}

/**
 * Compiles the way to view a type, where that pays. An array of structs is left to the general way,
 * since a large one needs views of another kind, and a loop over it soon pays for the look-up.
 */
function fastest(kind: ViewKind, type: Type, isChild: boolean, general: Borrow): Borrow {
  const part = type.kind === "array" ? (type.definition.element as Type) : type;
  const pays = kind !== ViewKind.Stock && (part === type ? isSimple(type) : part.isScalar);
  return pays ? compileBorrow(type, kind, isChild, general) : general;
}

/** Returns `follow` for one field. */
export function followerOf(kind: ViewKind, field: Type): Borrow {
  const target = (field.definition.target as () => Type)();
  const general: Borrow = ({ store }, address, at) => follow(store, field, at, address);
  return field.memo.cached(kind, "follow", () =>
    isSimple(target) ? fastest(kind, target, field.owns, general) : general,
  );
}

const borrowFor = /* @__PURE__ */ outOfLine((kind: ViewKind, given: Type): Borrow => {
  const type = checkType(given, "The type");
  const general: Borrow = ({ store }, address) => borrow(store, type, checkAddress(address));
  if (isSimple(type) && isFirstUse(type, kind)) return general;
  return type.memo.cached(kind, "borrow", () =>
    isSimple(type) && codeOwnerOf(type) === type ? fastest(kind, type, false, general) : general,
  );
});

const borrowArrayFor = /* @__PURE__ */ outOfLine((kind: ViewKind, given: Type): Borrow => {
  const element = checkSized(given, "The element");
  const family = arrayOf(element);
  const general: Borrow = ({ store }, address, length) => {
    // This lets the fast path find the family next time.
    store.types.find(family, false);
    const type = arrayOf(element, checkInteger(length, "The length of an array"));
    return borrow(store, type, checkAddress(address));
  };
  return element.memo.cached(kind, "borrowArray", () => fastest(kind, family, false, general));
});

/** Does `heap.view`. */
export function view(store: Store, type: Type, address: number): unknown {
  const known = Type.codeOf(type)[store.viewKind].borrow as Borrow | undefined;
  return (known ?? borrowFor(store.viewKind, type))(store.windows.gap, address, 0);
}

/** Does `heap.viewArray`. */
export function viewArray(store: Store, element: Type, address: number, length: number): unknown {
  const known = Type.codeOf(element)[store.viewKind].borrowArray as Borrow | undefined;
  return (known ?? borrowArrayFor(store.viewKind, element))(store.windows.gap, address, length);
}
