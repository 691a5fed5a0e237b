// A view is a window, an address, a slot and a stamp. It is valid while the slot holds the stamp.

import { fail, refuse } from "./error.js";
import type { Follower, Type } from "./type.js";

/** All that a view knows of its heap. src/core/window.ts has the class. */
export interface ViewWindow {
  readonly data: DataView;
  readonly services: HeapServices;
  /** Whether the block that had `stamp` in `slot` is alive, and can be read through `data`. */
  holds(slot: number, stamp: number): boolean;
}

/** What a heap does for its views. src/pointers/services.ts has the class. */
export interface HeapServices extends Follower {
  /** Returns a window for a view that has failed its check. Throws if the view's block is dead. */
  reopen(view: ViewState): ViewWindow;
  /** Returns a faster `follow` for one field, for compiled code to call. */
  followerOf(field: Type): unknown;
  /** Empties an `owned` field, and returns an owner of what it held. */
  take(field: Type, address: number): unknown;
  /** Does `each` for an array of structs. */
  sweep(array: ViewState, visit: (element: unknown, index: number) => void): void;
  /** Replaces a part of a view, whole or not at all. `entry` is the function that the user called. */
  assign(
    view: ViewState,
    type: Type,
    offset: number,
    value: unknown,
    where: string,
    entry: (...values: never[]) => unknown,
  ): void;
}

// A view's state is private, and its fields may have any name. So it shows its state by symbols.
export const WINDOW: unique symbol = Symbol("window");
export const ADDRESS: unique symbol = Symbol("address");
export const SLOT: unique symbol = Symbol("slot");
export const STAMP: unique symbol = Symbol("stamp");
export const TYPE: unique symbol = Symbol("type");
/** A faster `toObject` that some views have. It gives up by returning nothing. */
export const COPY: unique symbol = Symbol("copy");
/**
 * A view's one own property, which gives away a spread view and makes views of two blocks unequal.
 * A copy that has an `Original` keeps it here, so that one test tells both from ordinary objects.
 */
export const MARK: unique symbol = Symbol("view at");

export interface ViewState {
  [WINDOW]: ViewWindow;
  readonly [ADDRESS]: number;
  readonly [SLOT]: number;
  readonly [STAMP]: number;
  readonly [TYPE]: Type;
  [COPY]?(): object | undefined;
}

export function isView(value: unknown): value is ViewState {
  return Object(value) === value && WINDOW in (value as object);
}

export function checkView(value: unknown, where: string): ViewState {
  return isView(value) ? value : refuse(where, "a view, such as owner.value", value);
}

export function refuseProxy(): never {
  fail(
    "INVALID_VALUE",
    "A heap, a pointer or a view cannot be used through a proxy or a copy. Keep it out of deep reactive state, or store toObject(view).",
  );
}

/** Checks a view, and returns a window on its bytes. */
export function open(view: ViewState): ViewWindow {
  const window = view[WINDOW];
  return window.holds(view[SLOT], view[STAMP]) ? window : window.services.reopen(view);
}

export function bytesOf(data: DataView, address: number, size: number): Uint8Array {
  return new Uint8Array(data.buffer, address, size);
}

/** Writes a `type` from a view of one. */
export function copyBytes(type: Type, data: DataView, address: number, view: ViewState): void {
  if (type.owns) {
    fail("ALREADY_OWNED", `A ${type.name} has owned fields, so it cannot be copied. Move them.`);
  }
  bytesOf(data, address, type.size).set(bytesOf(open(view).data, view[ADDRESS], type.size));
}

/** The address of a view, to hand to a guest. Throws if its block is dead. */
export function addressOf(view: object): number {
  const state = checkView(view, "The argument of addressOf");
  open(state);
  return state[ADDRESS];
}
