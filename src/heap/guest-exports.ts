// What a loader knows of the guest that it made a heap for. src/calls needs it to find the guest's
// functions and its stack.

import type { Store } from "../core/store.js";

export interface KnownGuest {
  /** The exports of its instance. */
  exports: object;
  /** What a published library's own loader returned, which may hide those. */
  library?: unknown;
  /** Reads and sets the stack pointer, where the loader has its own way to. */
  stack?: { save(): number; restore(level: number): void };
}

export const guestsByStore: WeakMap<Store, KnownGuest> = /* @__PURE__ */ new WeakMap();

/**
 * An own property's value. A watcher's exports and a bundler's are getters, and so are run. One that
 * is not enumerable is left alone: Emscripten has such getters, which abort the program.
 */
export function ownValue(object: unknown, name: string): unknown {
  const descriptor = Object.getOwnPropertyDescriptor(Object(object), name);
  return descriptor?.enumerable ? Reflect.get(object as object, name) : descriptor?.value;
}
