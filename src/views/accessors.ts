// Writes the source of the getter and the setter of one field or element. Each tries the usual case
// in a few instructions, and leaves all others to general.ts.

import { Abi } from "../core/abi.generated.js";
import type { Code } from "../engine/code.js";
import { u32 } from "../types/scalars.js";
import type { Type } from "../types/type.js";
import { refuseProxy } from "../types/view.js";
import { recover } from "./general.js";
import { type ClassOf, isCheckedLater, unitOf, type ViewClass, ViewKind } from "./kinds.js";
import { arrayName, indexOf, isAligned, leafOf, loadCode, type Spot, storeCode } from "./leaves.js";
import { ASSIGNED, assignerOf } from "./values.js";

/** The class that the accessors are for. */
export interface Context {
  code: Code;
  kind: ViewKind;
  classOf: ClassOf;
}

/** A field, or any element of an array. */
export interface Part {
  type: Type;
  spot: Spot;
  /** What error messages call it. */
  where: string;
  /** For an element, the test of its index followed by `&&`. For a field it is empty. */
  isInside: string;
  /** The expressions that take the general path. */
  getSlowly: string;
  setSlowly: string;
}

/** The test of whether the view's block is alive. It may fail for a live one, but never pass a dead one. */
function isLive(kind: ViewKind): string {
  if (kind === ViewKind.OpenWindow) return "window.isOpen === true";
  if (kind === ViewKind.CachedStamp) return "window.stamps[this.#slot] === this.#stamp";
  return `(window.i32[this.#slot] & ${Abi.STAMP_MASK}) === this.#stamp
    && window.i32[window.epochAt] === window.epoch`;
}

/** The test of whether its bytes can also be reached. Growing an unshared memory empties its arrays. */
function isReadable(kind: ViewKind): string {
  return kind === ViewKind.SlotAndEpoch ? isLive(kind) : `${isLive(kind)} && window.i32.length > 0`;
}

/** The view's slot. One that looks its stamp up in the window keeps only the slot's index in its page. */
export function slotIn(kind: ViewKind): string {
  if (kind === ViewKind.OpenWindow) return "window.slot";
  const page = kind === ViewKind.CachedStamp ? `(window.first & ${~Abi.INDEX_MASK}) + ` : "";
  return `${page}this.#slot`;
}

export function stampIn(kind: ViewKind): string {
  return kind === ViewKind.OpenWindow ? "window.stamp" : "this.#stamp";
}

/** The last two arguments of a `Place`. */
export function identityIn(kind: ViewKind): string {
  return `${slotIn(kind)}, ${stampIn(kind)}`;
}

/** Statements that declare `window`. Reading a private field throws only for a proxy of a view. */
function declareWindow(code: Code): string {
  return `let window; try { window = this.#window; } catch { ${code.constant(refuseProxy)}(); }`;
}

/** Statements that check the view, and leave `window` on its block. */
export function opening({ code, kind }: Context): string {
  return `${declareWindow(code)}
    if (!(${isReadable(kind)})) window = ${code.constant(recover)}(this);`;
}

/** The shortest code that runs `fast` if `test` passes, and otherwise `slow`. `fast` must not throw. */
function either(test: string, fast: string, slow: string): string {
  return `try { const window = this.#window; if (${test}) { ${fast} } } catch {} ${slow}`;
}

/** Returns the class of a part's views. A part that may be out of alignment needs the stock's. */
export function classOfPart({ kind, classOf }: Context, { type, spot }: Part): ViewClass {
  return classOf(type, isAligned(spot, unitOf(type)) ? kind : ViewKind.Stock);
}

/** The expression that makes the view of a part. `identity` is the source of its slot and stamp. */
export function viewing(context: Context, part: Part, address: string, identity: string): string {
  const { type, spot } = part;
  const trustsWindow =
    context.kind === ViewKind.OpenWindow && type.kind !== "array" && isAligned(spot, unitOf(type));
  const rest = trustsWindow ? [] : [identity, type.definition.length ?? []].flat();
  return `new ${context.code.constant(classOfPart(context, part).View)}(${["window", address, ...rest]})`;
}

export function getter(context: Context, part: Part): string {
  const { code, kind } = context;
  const { type, spot, isInside } = part;
  const slow = `return ${part.getSlowly};`;
  const leaf = leafOf(code, type);
  if (leaf && !leaf.decode && !leaf.load && isAligned(spot, type.size)) {
    // A closed window's arrays read as undefined, so one load is the whole check of such a field.
    if (kind === ViewKind.OpenWindow && !isInside)
      return `try { return ${loadCode(type, spot, "this.#window")} ?? ${part.getSlowly}; } catch { ${slow} }`;
    const fast = `const value = ${loadCode(type, spot)}; if (value !== undefined) return value;`;
    return either(`${isInside} ${isLive(kind)}`, fast, slow);
  }
  if (leaf) {
    const raw = leaf.load?.(spot) ?? loadCode(leaf.raw, spot);
    const fast = `const raw = ${raw}; return ${leaf.decode?.("raw") ?? "raw"};`;
    return either(`${isInside} ${isReadable(kind)}`, fast, slow);
  }
  if (type.readsAsView) {
    const view = viewing(context, part, indexOf(spot), identityIn(kind));
    const test = !isInside && isCheckedLater(type) ? "true" : `${isInside} ${isLive(kind)}`;
    return either(test, `return ${view};`, slow);
  }
  let read = `${code.constant(type.definition.read)}(window.data, ${indexOf(spot)}, window.services)`;
  if (type.definition.target) {
    // The target may not be defined yet, so the field's follower is compiled at its first use.
    const heapKind = kind === ViewKind.OpenWindow ? ViewKind.CachedStamp : kind;
    const follow = `${code.constant(type.memo)}.code[${heapKind}].follow
      ?? window.services.followerOf(${code.constant(type)})`;
    read = `(${follow})(window, ${loadCode(u32, spot)}, ${indexOf(spot)})`;
  }
  return `${opening(context)} if (${isInside} true) return ${read}; ${slow}`;
}

/** Returns nothing if only the general path can set the part. */
export function setter(context: Context, part: Part): string | undefined {
  const { code, kind } = context;
  const { type, spot, isInside } = part;
  const slow = `${part.setSlowly};`;
  const leaf = leafOf(code, type);
  if (leaf) {
    const test = `${isInside} ${leaf.accepts("value")}`;
    const value = leaf.encode?.("value") ?? "value";
    if (leaf.store || !isAligned(spot, leaf.raw.size)) {
      const isShared = kind === ViewKind.SlotAndEpoch;
      const fast = `${leaf.store?.(spot, value, isShared) ?? storeCode(leaf.raw, spot, value)}; return;`;
      return either(`${test} && ${isReadable(kind)}`, fast, slow);
    }
    const trustsWindow = kind === ViewKind.OpenWindow;
    const fast = `
      const array = ${trustsWindow ? "this.#window" : "window"}.${arrayName(leaf.raw)};
      const at = ${indexOf(spot, leaf.raw.size)};
      if (array[at] !== undefined) { array[at] = ${value}; return; }`;
    return trustsWindow
      ? `try { if (${test}) { ${fast} } } catch {} ${slow}`
      : either(`${test} && ${isLive(kind)}`, fast, slow);
  }
  const address = indexOf(spot);
  if (type.writesInPlace) {
    const [write, where] = [code.constant(type.write), code.constant(part.where)];
    return `${opening(context)}
      if (${isInside} true) ${write}(window.data, ${address}, value, ${where});
      else ${slow}`;
  }
  const assign = isAligned(spot, unitOf(type)) && assignerOf(type);
  if (!assign) return undefined;
  const assigning = `${code.constant(assign)}(value, window, ${address}, ${identityIn(kind)})`;
  return `${declareWindow(code)}
    if (!(${isInside} (value = ${assigning}) === ${code.constant(ASSIGNED)})) ${slow}`;
}
