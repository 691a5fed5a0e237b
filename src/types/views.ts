import { makeViewReader } from "./struct-view.js";
import type { Type } from "./type.js";
import { ADDRESS, checkView, open, type Reader } from "./window.js";

const cellReaders = /* @__PURE__ */ new WeakMap<Type, Reader>();

/** Reads a `View<T>`. */
export function viewReader(type: Type, generate: boolean): Reader {
  if (type.readsAsView) return type.reader(generate);
  const reader =
    cellReaders.get(type) ?? makeViewReader(type, [{ name: "value", offset: 0, type }], false);
  cellReaders.set(type, reader);
  return reader;
}

/** The address of a view, to hand to a guest. Throws if its block is dead. */
export function addressOf(view: object): number {
  const state = checkView(view, "The argument of addressOf");
  open(state);
  return state[ADDRESS];
}
