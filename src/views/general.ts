// The general path for reading and writing a field or an element. It handles every case, and every
// compiled accessor falls back on it.

import type { EntryPoint } from "../core/sites.js";
import type { StoreWindow } from "../core/store.js";
import type { Type } from "../types/type.js";
import { ADDRESS, open, SLOT, STAMP, type ViewState } from "../types/view.js";
import type { ViewClass } from "./kinds.js";
import { type ArrayState, offsetOfElement } from "./members.js";

/**
 * Checks a view and returns its window. It also caches the stamp, so that the next fast check
 * passes.
 */
export function recover(view: ViewState): StoreWindow {
  const window = open(view) as StoreWindow;
  window.cacheStamp(view[SLOT], view[STAMP]);
  return window;
}

/** Reads the part of a view that is at an offset. `views` is the part's class, if it reads as a view. */
function readPart(view: ViewState, type: Type, offset: number, views?: ViewClass): unknown {
  const window = recover(view);
  const { read, length } = type.definition;
  const address = view[ADDRESS] + offset;
  return read
    ? read(window.data, address, window.services)
    : views?.make(window, address, view[SLOT], view[STAMP], length);
}

function writePart(
  view: ViewState,
  type: Type,
  offset: number,
  value: unknown,
  where: string,
  entry: EntryPoint,
): void {
  const settled = type.definition.settle?.(value, where) ?? value;
  const { data, services } = recover(view);
  if (type.writesInPlace || type.kind === "bits")
    type.write(data, view[ADDRESS] + offset, settled, where);
  else services.assign(view, type, offset, value, where, entry);
}

export function fieldGetter(type: Type, offset: number, views?: ViewClass) {
  return function get(this: ViewState): unknown {
    return readPart(this, type, offset, views);
  };
}

export function elementGetter(element: Type, views?: ViewClass) {
  return function get(this: ArrayState, index: number): unknown {
    return readPart(this, element, offsetOfElement(this, element, index), views);
  };
}

export function fieldSetter(type: Type, offset: number, where: string) {
  return function set(this: ViewState, value: unknown): void {
    writePart(this, type, offset, value, where, set);
  };
}

export function elementSetter(element: Type, where: string) {
  return function set(this: ArrayState, index: number, value: unknown): void {
    writePart(this, element, offsetOfElement(this, element, index), value, where, set);
  };
}
