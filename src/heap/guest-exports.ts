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

/** A property's value, without running a getter. Emscripten has getters that abort the program. */
export function ownValue(object: unknown, name: string): unknown {
  return Object(object) === object
    ? Object.getOwnPropertyDescriptor(object, name)?.value
    : undefined;
}
