// A view is an object whose fields are a block's bytes. Its state is a window on the memory, an
// address, the block's slot and the block's stamp. It is valid while the slot still has that stamp.

import { fail, refuse } from "./error.js";
import type { PointerFollower, Type } from "./type.js";

/** All that a view knows of its heap. src/core/window.ts has the class. */
export interface ViewWindow {
  readonly data: DataView;
  readonly services: HeapServices;
  /** Whether the block that had `stamp` in `slot` is alive, and can be read through `data`. */
  holds(slot: number, stamp: number): boolean;
}

/** What a heap does for its views. src/pointers/services.ts has the class. */
export interface HeapServices extends PointerFollower {
  /** Returns a window for a view that has failed its check. Throws if the view's block is dead. */
  reopen(view: ViewState): ViewWindow;
  /** Returns a faster `follow` for one field, for compiled code to call. */
  followerOf(field: Type): unknown;
  /** Empties an `owned` field, and returns an owner of what it held. */
  take(field: Type, address: number): unknown;
  /** Implements `each` for an array of structs. */
  eachStruct(array: ViewState, visit: (element: unknown, index: number) => void): void;
  /**
   * Replaces a part of a view, or changes nothing if the value is refused. `entry` is the function
   * that the user called.
   */
  assign(
    view: ViewState,
    type: Type,
    offset: number,
    value: unknown,
    where: string,
    entry: (...values: never[]) => unknown,
  ): void;
}

// A view's fields may have any name, so its own state is reached through symbols.
export const WINDOW: unique symbol = Symbol("window");
export const ADDRESS: unique symbol = Symbol("address");
export const SLOT: unique symbol = Symbol("slot");
export const STAMP: unique symbol = Symbol("stamp");
export const TYPE: unique symbol = Symbol("type");
/** A faster `toObject` that some views have. It returns nothing if the general one is needed. */
export const COPY: unique symbol = Symbol("copy");
/**
 * The key of a view's only own property. Spreading a view copies this property, which is how a
 * spread view is recognised. It also makes views of two blocks unequal in a test's `toEqual`. A
 * copy from `toObject` keeps its original bytes under the same key, so that a single test tells
 * both from ordinary objects.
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

/** Copies the bytes of a view to an address. It refuses a type that has `owned` fields. */
export function copyBytes(type: Type, data: DataView, address: number, view: ViewState): void {
  if (type.owns) {
    fail("ALREADY_OWNED", `A ${type.name} has owned fields, so it cannot be copied. Move them.`);
  }
  bytesOf(data, address, type.size).set(bytesOf(open(view).data, view[ADDRESS], type.size));
}

/** Returns the address of a view, to hand to a guest. Throws if the view's block has been freed. */
export function addressOf(view: object): number {
  const state = checkView(view, "The argument of addressOf");
  open(state);
  return state[ADDRESS];
}
