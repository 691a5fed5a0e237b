// All that a view knows of a heap.

import { refuse } from "./error.js";
import type { Type } from "./type.js";

/**
 * A way to some of a heap's blocks. When a guest grows memory, or the blocks' slab is given up, the
 * window holds none of them: the one check that a view makes fails, and `renew` works out why.
 */
export interface Window {
  readonly data: DataView;
  readonly links: Links;
  /** Whether the block that had `stamp` in `slot` is live, and readable through `data`. */
  holds(slot: number, stamp: number): boolean;
  /** A window that holds the block. Throws if it is dead; the rest is for the message. */
  renew(slot: number, stamp: number, type: Type, address: number): Window;
}

/** Reads a value: a number, string or boolean, or a view, which needs its block's slot and stamp. */
export type Reader = (window: Window, address: number, slot?: number, stamp?: number) => unknown;

/** What a value that is more than its own bytes needs from the heap. */
export interface Links {
  /** What a pointer or `owned` field leads to. */
  follow(type: Type, address: number): unknown;
  /** Empties an `owned` field, and returns an owner of what it held. */
  take(address: number, type: Type): unknown;
  /** Replaces a value whole or not at all. */
  assign(
    type: Type,
    address: number,
    slot: number,
    stamp: number,
    value: unknown,
    where: string,
  ): void;
}

/** Bytes that are put together outside the heap, and copied in once all of them are accepted. */
export interface Stage {
  /** The address to store in a pointer or `owned` field. */
  link(type: Type, value: unknown, where: string): number;
}

// The slow paths read a view's state through symbols, since its fields may have any name.
export const WINDOW: unique symbol = Symbol("window");
export const ADDRESS: unique symbol = Symbol("address");
export const SLOT: unique symbol = Symbol("slot");
export const STAMP: unique symbol = Symbol("stamp");
export const TYPE: unique symbol = Symbol("type");
/** A view's one own property. It gives away a spread view, and makes views of two blocks unequal. */
export const MARK: unique symbol = Symbol("view at");

export interface ViewState {
  [WINDOW]: Window;
  [ADDRESS]: number;
  [SLOT]: number;
  [STAMP]: number;
  readonly [TYPE]: Type;
  [MARK]: number;
}

export function isView(value: unknown): value is ViewState {
  return (value as ViewState | undefined)?.[TYPE] !== undefined;
}

export function checkView(value: unknown, where: string): ViewState {
  return isView(value) ? value : refuse(where, "a view, such as owner.value", value);
}

/** For a view that has failed its check: a window that holds its block, if that is still live. */
export function reopen(view: ViewState): Window {
  view[WINDOW] = view[WINDOW].renew(view[SLOT], view[STAMP], view[TYPE], view[ADDRESS]);
  return view[WINDOW];
}

/** Checks a view, and returns a window on its bytes. */
export function open(view: ViewState): Window {
  return view[WINDOW].holds(view[SLOT], view[STAMP]) ? view[WINDOW] : reopen(view);
}

export function bytesOf(data: DataView, address: number, size: number): Uint8Array {
  return new Uint8Array(data.buffer, address, size);
}
