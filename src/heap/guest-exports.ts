// What a loader knows of the guest that it made a heap for. src/calls needs it to find the guest's
// functions and its stack.

import type { Store } from "../core/store.js";

export interface KnownGuest {
  /** The exports of its instance. */
  exports: object;
  /**
   * What a published library's own loader returned. Its exports may only be reachable through this.
   */
  library?: unknown;
  /** Reads and sets the stack pointer, if the loader has functions for that. */
  stack?: { save(): number; restore(level: number): void };
}

export const guestsByStore: WeakMap<Store, KnownGuest> = /* @__PURE__ */ new WeakMap();

/** Bytes below a heap that are its guest's alone. Calls take them from `next` up, as from a stack. */
export interface Scratch {
  next: number;
  readonly end: number;
}

export const scratchByStore: WeakMap<Store, Scratch> = /* @__PURE__ */ new WeakMap();

/**
 * Returns the value of an own property. It runs an enumerable getter, since watchers and bundlers
 * export through those. It does not run other getters, because Emscripten has some that abort the
 * program.
 */
export function exportedValue(object: unknown, name: string): unknown {
  const descriptor = Object.getOwnPropertyDescriptor(Object(object), name);
  return descriptor?.enumerable ? Reflect.get(object as object, name) : descriptor?.value;
}
