// Generates `alloc` for one type, and `allocArray` for one element type. Each is the fast path of a
// general function in allocate.ts, with the type's sizes and classes as constants.

import type { EntryPoint } from "../core/sites.js";
import { zero } from "../core/slots.js";
import { SMALLEST_WITH_OWN_SLAB, type Store, type StoreWindow } from "../core/store.js";
import { Code } from "../engine/code.js";
import { outOfLine } from "../engine/tricks.js";
import { arrayOf } from "../types/array.js";
import type { Type } from "../types/type.js";
import { ViewKind } from "../views/kinds.js";
import { fromScratch, hasSpareScratch, toScratch } from "../views/scratch.js";
import { intakeOf, isFlat } from "../views/values.js";
import { classOf } from "../views/views.js";
import { type Owned, ownedClassFor } from "./owned.js";
import { PointerState } from "./state.js";

/** `entry` is the function that the user called. */
export type Allocate = (store: Store, init: unknown, entry: EntryPoint) => Owned;

/**
 * Returns the source that makes an owner from the variables `window`, `address`, `slot` and
 * `stamp`.
 */
function ownerSource(code: Code, type: Type, typeSource: string, view: string): string {
  const state = `window, address, slot, stamp, ${typeSource}, ${view}, store.clearCount`;
  return `new ${code.constant(ownedClassFor(type))}(new ${code.constant(PointerState)}(${state}))`;
}

/**
 * The generated function reads and checks the fields of an object literal, stores them in the
 * pool's next free block, and makes the owner. Only then does it take the block off the list. It
 * calls `general` for any other initialiser, and to get a zeroed block when the pool's list is
 * empty.
 */
export function compileAlloc(type: Type, kind: ViewKind, general: Allocate): Allocate {
  const code = new Code();
  const $ = code.constant.bind(code);
  const inGeneral = $(outOfLine(general));
  const { checks, stores, isWhole } = intakeOf(
    code,
    type,
    `return ${inGeneral}(store, value, entry)`,
  );
  const view = type.readsAsView
    ? `new ${$(classOf(type, kind).View)}(window, address, slot, stamp)`
    : "undefined";
  return code.run(`
    return function alloc(store, value, entry) {
      ${checks}
      const registered = store.types.known(${$(type)});
      const slot = store.peekFree(registered);
      if (slot === 0) {
        const owner = ${inGeneral}(store, undefined, entry);
        const window = owner.state.check();
        const address = owner.address;
        ${stores}
        return owner;
      }
      const window = registered.window;
      const address = window.addressOf(slot);
      const stamp = store.comingStamp;
      ${isWhole ? "" : `${$(zero)}(window.i32, address, ${type.size});`}
      ${stores}
      const owner = ${ownerSource(code, type, $(type), view)};
      store.popFree(window, registered.pool, slot, stamp);
      return owner;
    };`);
}

/**
 * Returns a closure that takes the same steps as `compileAlloc`'s code, for a heap without `eval`.
 */
export function stockAlloc(type: Type, general: Allocate): Allocate {
  const { size } = type;
  const make = type.readsAsView ? classOf(type, ViewKind.Stock).make : undefined;
  const Owner = ownedClassFor(type);
  const takesInit = type.isScalar || isFlat(type);
  const inGeneral = outOfLine(general);
  return (store, init, entry) => {
    if (init !== undefined && !(takesInit && hasSpareScratch()))
      return inGeneral(store, init, entry);
    const scratch = init === undefined ? undefined : toScratch(type, init, type.name);
    const registered = store.types.known(type);
    const slot = store.peekFree(registered);
    if (registered === undefined || slot === 0) {
      const owner = inGeneral(store, undefined, entry);
      if (scratch) fromScratch(scratch, size, owner.state.check().data, owner.address);
      return owner;
    }
    const window = registered.window as StoreWindow;
    const address = window.addressOf(slot);
    const stamp = store.comingStamp;
    if (scratch) fromScratch(scratch, size, window.data, address);
    else zero(window.i32, address, size);
    const view = make?.(window, address, slot, stamp);
    const owner = new Owner(
      new PointerState(window, address, slot, stamp, type, view, store.clearCount),
    );
    store.popFree(window, registered.pool, slot, stamp);
    return owner;
  };
}

/**
 * The generated function allocates a short array from a length, and leaves all else to `general`.
 */
export function compileAllocArray(element: Type, kind: ViewKind, general: Allocate): Allocate {
  const code = new Code();
  const $ = code.constant.bind(code);
  const family = arrayOf(element);
  const view = `new ${$(classOf(family, kind).View)}(window, address, slot, stamp, length)`;
  return code.run(`
    return function allocArray(store, length, entry) {
      if (typeof length === "number" && length >>> 0 === length
        && length * ${element.size} < ${SMALLEST_WITH_OWN_SLAB}) {
        const type = ${$(arrayOf)}(${$(element)}, length);
        const registered = store.types.known(${$(family)});
        const stamp = store.comingStamp;
        const slot = store.claimArray(registered, type, length);
        if (slot !== 0) {
          const window = registered.window;
          const address = window.addressOf(slot);
          return ${ownerSource(code, family, "type", view)};
        }
      }
      return ${$(outOfLine(general))}(store, length, entry);
    };`);
}
