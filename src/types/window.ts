// All that a view knows of a heap.

import type { Type } from "./type.js";

/** The bits of a slot that say that its block is live, and which block it is. */
export const STAMP_MASK = 0x7ff_ffff;

/**
 * A heap's memory as it stood at some moment. A view is valid while
 * `(words[slot] & STAMP_MASK) === stamp`. When memory grows, or a slab is given up, `words` reads
 * as empty: the same one comparison fails, and `renew` works out why.
 */
export interface Window {
  words: Int32Array;
  readonly data: DataView;
  readonly links: Links;
  /** A window in which the block is readable. Throws if it is dead; `type` is for the message. */
  renew(slot: number, stamp: number, type: Type, address: number): Window;
}

/** Reads a value: a number, string or boolean, or a view of a struct or an array. */
export type Reader = (window: Window, address: number, slot: number, stamp: number) => unknown;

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

// A view's own state is under symbols, since its fields may have any name.
export const WINDOW: unique symbol = Symbol("window");
export const ADDRESS: unique symbol = Symbol("address");
export const SLOT: unique symbol = Symbol("slot");
export const STAMP: unique symbol = Symbol("stamp");
export const TYPE: unique symbol = Symbol("type");

export interface ViewState {
  [WINDOW]: Window;
  [ADDRESS]: number;
  [SLOT]: number;
  [STAMP]: number;
  readonly [TYPE]: Type;
}

export function isView(value: unknown): value is ViewState {
  return (value as ViewState | undefined)?.[TYPE] !== undefined;
}

/** Checks a view, and returns a window on its bytes. */
export function open(view: ViewState): Window {
  const window = view[WINDOW];
  if ((window.words[view[SLOT]] & STAMP_MASK) === view[STAMP]) return window;
  view[WINDOW] = window.renew(view[SLOT], view[STAMP], view[TYPE], view[ADDRESS]);
  return view[WINDOW];
}

export function bytesOf(data: DataView, address: number, size: number): Uint8Array {
  return new Uint8Array(data.buffer, address, size);
}
