// C keeps a stack in memory, whose pointer each function puts back as it returns. An exception that
// passes through the guest skips that, so the caller has to do it. Otherwise the stack would sink a
// little at each caught error, until it ran into the guest's static data.

import type { Store } from "../core/store.js";
import { exportedValue, guestsByStore } from "../heap/guest-exports.js";

export interface Stack {
  save(): number;
  restore(level: number): void;
}

/** The pairs of functions that `keyheap import --wrappers` and versions of Emscripten export. */
const ACCESSORS = [
  ["keyheap_stack_save", "keyheap_stack_restore"],
  ["emscripten_stack_get_current", "_emscripten_stack_restore"],
  ["stackSave", "stackRestore"],
];

/** The stack of the guest that has these exports, if they give access to it. */
export function stackIn(exports: object): Stack | undefined {
  for (const names of ACCESSORS) {
    const [save, restore] = names.map((name) => exportedValue(exports, name));
    // Emscripten's debug builds put a function that aborts in the place of one that is not exported.
    const isReal = (value: unknown): boolean =>
      typeof value === "function" && !/\babort\(/.test(`${value}`);
    if (isReal(save) && isReal(restore)) return { save, restore } as Stack;
  }
  const pointer = exportedValue(exports, "__stack_pointer");
  if (!(pointer instanceof WebAssembly.Global)) return undefined;
  return {
    save: () => pointer.value,
    restore(level) {
      pointer.value = level;
    },
  };
}

const stacks = /* @__PURE__ */ new WeakMap<Store, Stack | undefined>();

/** The stack of a heap's guest. `exports` are looked at if its loader knew of none. */
export function stackOf(store: Store, exports?: object): Stack | undefined {
  const known = stacks.get(store);
  if (known || (!exports && stacks.has(store))) return known;
  const guest = guestsByStore.get(store);
  if (!guest && !exports) return undefined;
  const stack = guest?.stack ?? (guest && stackIn(guest.exports)) ?? (exports && stackIn(exports));
  stacks.set(store, stack);
  return stack;
}

/** Puts the stack pointer back after `error` has passed through the guest, and returns the error. */
export function restoreStack(
  stack: Stack | undefined,
  level: number | undefined,
  error: unknown,
): unknown {
  // Emscripten throws this to leave a main loop, whose frames are meant to stay.
  if (error !== "unwind") stack?.restore(level as number);
  return error;
}
