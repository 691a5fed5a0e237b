// The views of a type are instances of a class that is made for that type. A type can have one such
// class for each way in which a view can learn that its block is alive.

import type { StoreWindow } from "../core/store.js";
import { mayCompile } from "../engine/code.js";
import type { Type } from "../types/type.js";
import type { ViewState } from "../types/view.js";

export enum ViewKind {
  /**
   * The view calls `window.stampAt`. Its class is from stock.ts, needs no `eval`, and takes any
   * address.
   */
  Stock,
  /** The view compares its stamp with the window's copy. Most views are of this kind. */
  CachedStamp,
  /**
   * The view compares its stamp with the slot, and then checks the epoch. A shared heap needs this.
   */
  SlotAndEpoch,
  /**
   * The view checks only that its window is open. This is for an array of structs with its own
   * slab.
   */
  OpenWindow,
}

/** Returns the usual kind of a heap's views. */
export function viewKindFor(codegen: boolean, shared: boolean): ViewKind {
  if (!codegen || !mayCompile()) return ViewKind.Stock;
  return shared ? ViewKind.SlotAndEpoch : ViewKind.CachedStamp;
}

export type ViewPlace = [window: StoreWindow, address: number, slot: number, stamp: number];

export interface ViewClass {
  View: new (...place: [...ViewPlace, length?: number]) => ViewState;
  make(...place: [...ViewPlace, length?: number]): ViewState;
  /** Points a view at another place, for `each`. Views that were read from it stay where they are. */
  move(view: ViewState, ...place: ViewPlace): void;
  /** How many objects each view is, with the views of the structs inside it. */
  weight: number;
}

export type ClassOf = (type: Type, kind: ViewKind) => ViewClass;

/**
 * Returns the alignment that compiled code relies on for a type. A view stores its address in
 * multiples of this unit. All arrays of an element share one class, so an array's own alignment
 * does not count.
 */
export function unitOf(type: Type): number {
  const { kind, element, align } = type.definition;
  return kind === "array" ? unitOf(element as Type) : Math.min(align, 8);
}

/** Ends the view that `each` has been moving. No block has a negative stamp. */
export function endCursor({ move }: ViewClass, cursor: ViewState, window: StoreWindow): void {
  move(cursor, window.store.windows.closed, 0, 0, -1);
}

/**
 * Whether reading a field of this type needs no check. Reading a nested struct touches no memory.
 * Its view has the same stamp as the outer one, so using it throws if the block has been freed.
 */
export function isCheckedLater(field: Type): boolean {
  return field.readsAsView && !!field.definition.fields;
}
