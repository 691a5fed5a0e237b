// Choosing the class of a view, and making the view.

import type { Block, TypedBlock } from "../core/seams.js";
import type { Store, StoreWindow } from "../core/store.js";
import { canonical, standsForAnything } from "../types/relations.js";
import type { Type } from "../types/type.js";
import { ADDRESS, open, SLOT, STAMP, TYPE, type ViewState } from "../types/view.js";
import { compileArray, compileStruct } from "./classes.js";
import { endCursor, unitOf, type ViewClass, ViewKind } from "./kinds.js";
import { stockArray, stockStruct } from "./stock.js";

/**
 * Returns the type whose compiled code a type uses. A type that is written in place, such as
 * `owned(() => T)`, is a new object each time, and shares the code of the first that was spelt like
 * it. Returns nothing for a type that is not worth compiling for.
 */
export function codeOwnerOf(type: Type): Type | undefined {
  const target = type.kind === "pointer" && type.definition.target?.();
  // Each pointer to bytes has a history of its own: see `noteBytePointer` in pointers/locate.ts.
  const hasHistory = target && standsForAnything(target) && target.kind !== "opaque";
  // Each length of a string is another type, so text gets no code.
  return type.isText || hasHistory ? undefined : canonical(type);
}

function makeStructClass(type: Type, kind: ViewKind): ViewClass {
  const { fields, withLength, alike } = type.definition;
  // A flexible member finds its own length, so one class serves the struct at every length.
  const owner = fields && withLength && alike ? alike : codeOwnerOf(type);
  if (owner && owner !== type) return classOf(owner, kind);
  if (kind === ViewKind.Stock) return stockStruct(type, classOf);
  return owner ? compileStruct(type, kind, classOf) : classOf(type, ViewKind.Stock);
}

function makeArrayClass(element: Type, kind: ViewKind): ViewClass {
  const owner = element.isText ? canonical(element) : codeOwnerOf(element);
  if (owner && owner !== element) return arrayClassOf(owner, kind);
  if (kind === ViewKind.Stock) return stockArray(element, classOf);
  return owner ? compileArray(element, kind, classOf) : arrayClassOf(element, ViewKind.Stock);
}

function arrayClassOf(element: Type, kind: ViewKind): ViewClass {
  const known = element.memo.code[kind].arrayView as ViewClass | undefined;
  return known ?? element.memo.cached(kind, "arrayView", () => makeArrayClass(element, kind));
}

export function classOf(type: Type, kind: ViewKind): ViewClass {
  if (type.kind !== "array") {
    const known = type.memo.code[kind].view as ViewClass | undefined;
    return known ?? type.memo.cached(kind, "view", () => makeStructClass(type, kind));
  }
  const element = type.definition.element as Type;
  // An array of numbers gains little from `OpenWindow`, and a second class would slow down its
  // loops.
  const isOfNumbers = kind === ViewKind.OpenWindow && !element.readsAsView;
  return arrayClassOf(element, isOfNumbers ? ViewKind.CachedStamp : kind);
}

/**
 * Makes the class of a type's views, and returns whether that was needed. Faster code for a type is
 * compiled at its second use, since a struct that is defined inside a function never has one. Making
 * the class can throw, so this must come before a block is taken.
 */
export function isFirstUse(type: Type, kind: ViewKind): boolean {
  const isFirst = type.kind !== "array" && type.memo.code[kind].view === undefined;
  classOf(type, kind);
  return isFirst;
}

function kindAt(window: StoreWindow, type: Type, address: number): ViewKind {
  const { viewKind } = window.store;
  if (address & (unitOf(type) - 1)) return ViewKind.Stock;
  const hasOwnSlab = viewKind === ViewKind.CachedStamp && window.slot !== 0;
  return hasOwnSlab && type.kind === "array" ? ViewKind.OpenWindow : viewKind;
}

/** Returns a `View<T>` of a place that is known to be alive. */
export function viewAt(
  window: StoreWindow,
  type: Type,
  address: number,
  slot: number,
  stamp: number,
): ViewState {
  const { make } = classOf(type, kindAt(window, type, address));
  return make(window, address, slot, stamp, type.definition.length ?? 0);
}

/** Returns a view of a typed block or of a part of one. For a handle it returns the thing itself. */
export function viewOfBlock(store: Store, block: Block): unknown {
  const { slot, stamp, address, type } = block as TypedBlock;
  store.reach(address + type.size);
  const window = store.windowOn(slot);
  if (type.resource || type.definition.isStandIn)
    return type.definition.read?.(window.data, address, window.services);
  return viewAt(window, type, address, slot, stamp);
}

/** Implements `each` for an array of structs whose class is from the stock. */
export function eachStruct(
  array: ViewState,
  visit: (element: unknown, index: number) => void,
): void {
  let window = open(array) as StoreWindow;
  const [start, slot, stamp] = [array[ADDRESS], array[SLOT], array[STAMP]];
  const { element, length = 0 } = array[TYPE].definition;
  const { size } = element as Type;
  const views = classOf(element as Type, ViewKind.Stock);
  const cursor = views.make(window, start, slot, stamp);
  try {
    for (let index = 0; index < length; index++) {
      if (!window.holds(slot, stamp)) window = open(array) as StoreWindow;
      views.move(cursor, window, start + index * size, slot, stamp);
      visit(cursor, index);
    }
  } finally {
    endCursor(views, cursor, window);
  }
}
