// Generates the source of the getter and the setter of one field or element. Each handles the usual
// case in a few instructions, and leaves all others to general.ts.

import { Abi } from "../core/abi.generated.js";
import type { Code } from "../engine/code.js";
import { u32 } from "../types/scalars.js";
import type { Type } from "../types/type.js";
import { refuseProxy } from "../types/view.js";
import { recover } from "./general.js";
import { type ClassOf, isCheckedLater, unitOf, type ViewClass, ViewKind } from "./kinds.js";
import {
  arrayName,
  indexSource,
  isAligned,
  leafOf,
  loadCode,
  storeCode,
  type ValueLocation,
} from "./leaves.js";
import { ASSIGNED, assignerOf } from "./values.js";

/** What is known of the class that is being generated. */
export interface ClassContext {
  code: Code;
  kind: ViewKind;
  classOf: ClassOf;
}

/** A field, or any element of an array. */
export interface AccessedPart {
  type: Type;
  spot: ValueLocation;
  /** What error messages call it. */
  where: string;
  /** For an element, the test of its index followed by `&&`. For a field it is empty. */
  isInside: string;
  /** The expressions that take the general path. */
  getSlowly: string;
  setSlowly: string;
}

/**
 * Returns the test that the view's block is alive. It may fail for a live block, which then takes
 * the general path, but it never passes for a dead one.
 */
function liveTest(kind: ViewKind): string {
  if (kind === ViewKind.OpenWindow) return "window.isOpen === true";
  if (kind === ViewKind.CachedStamp) return "window.stamps[this.#slot] === this.#stamp";
  return `(window.i32[this.#slot] & ${Abi.STAMP_MASK}) === this.#stamp
    && window.i32[window.epochAt] === window.epoch`;
}

/**
 * Returns the test that the block is alive and also readable. Growing an unshared memory empties
 * the window's arrays.
 */
function readableTest(kind: ViewKind): string {
  return kind === ViewKind.SlotAndEpoch
    ? liveTest(kind)
    : `${liveTest(kind)} && window.i32.length > 0`;
}

/**
 * Returns the source of the view's slot. A `CachedStamp` view stores only the slot's index in its
 * page.
 */
export function slotIn(kind: ViewKind): string {
  if (kind === ViewKind.OpenWindow) return "window.slot";
  const page = kind === ViewKind.CachedStamp ? `(window.first & ${~Abi.INDEX_MASK}) + ` : "";
  return `${page}this.#slot`;
}

export function stampIn(kind: ViewKind): string {
  return kind === ViewKind.OpenWindow ? "window.stamp" : "this.#stamp";
}

/** Returns the source of the view's slot and stamp, as two arguments. */
export function identityIn(kind: ViewKind): string {
  return `${slotIn(kind)}, ${stampIn(kind)}`;
}

/**
 * Returns statements that declare `window`. Reading the private field throws only for a proxy of a
 * view.
 */
function declareWindow(code: Code): string {
  return `let window; try { window = this.#window; } catch { ${code.constant(refuseProxy)}(); }`;
}

/** Returns statements that check the view, and declare `window` as a window on its block. */
export function viewCheckSource({ code, kind }: ClassContext): string {
  return `${declareWindow(code)}
    if (!(${readableTest(kind)})) window = ${code.constant(recover)}(this);`;
}

/**
 * Returns the shortest code that runs `fast` if `test` passes, and otherwise `slow`. `fast` must
 * not throw.
 */
function fastOrSlow(test: string, fast: string, slow: string): string {
  return `try { const window = this.#window; if (${test}) { ${fast} } } catch {} ${slow}`;
}

/** Returns the class of a part's views. A part that may be out of alignment needs the stock's. */
export function classOfPart(
  { kind, classOf }: ClassContext,
  { type, spot }: AccessedPart,
): ViewClass {
  return classOf(type, isAligned(spot, unitOf(type)) ? kind : ViewKind.Stock);
}

/**
 * Returns the expression that makes a view of a part. `identity` is the source of its slot and
 * stamp.
 */
export function viewSource(
  context: ClassContext,
  part: AccessedPart,
  address: string,
  identity: string,
): string {
  const { type, spot } = part;
  const trustsWindow =
    context.kind === ViewKind.OpenWindow && type.kind !== "array" && isAligned(spot, unitOf(type));
  const rest = trustsWindow ? [] : [identity, type.definition.length ?? []].flat();
  return `new ${context.code.constant(classOfPart(context, part).View)}(${["window", address, ...rest]})`;
}

export function getterSource(context: ClassContext, part: AccessedPart): string {
  const { code, kind } = context;
  const { type, spot, isInside } = part;
  const slow = `return ${part.getSlowly};`;
  const leaf = leafOf(code, type);
  if (leaf && !leaf.decode && !leaf.load && isAligned(spot, type.size)) {
    // A closed window's arrays read as undefined, so one load is the whole check of such a field.
    if (kind === ViewKind.OpenWindow && !isInside)
      return `try { return ${loadCode(type, spot, "this.#window")} ?? ${part.getSlowly}; } catch { ${slow} }`;
    const fast = `const value = ${loadCode(type, spot)}; if (value !== undefined) return value;`;
    return fastOrSlow(`${isInside} ${liveTest(kind)}`, fast, slow);
  }
  if (leaf) {
    const raw = leaf.load?.(spot) ?? loadCode(leaf.raw, spot);
    const fast = `const raw = ${raw}; return ${leaf.decode?.("raw") ?? "raw"};`;
    return fastOrSlow(`${isInside} ${readableTest(kind)}`, fast, slow);
  }
  if (type.readsAsView) {
    const view = viewSource(context, part, indexSource(spot), identityIn(kind));
    const test = !isInside && isCheckedLater(type) ? "true" : `${isInside} ${liveTest(kind)}`;
    return fastOrSlow(test, `return ${view};`, slow);
  }
  let read = `${code.constant(type.definition.read)}(window.data, ${indexSource(spot)}, window.services)`;
  if (type.definition.target) {
    // The target may not be defined yet, so the field's follower is compiled at its first use.
    const heapKind = kind === ViewKind.OpenWindow ? ViewKind.CachedStamp : kind;
    const follow = `${code.constant(type.memo)}.code[${heapKind}].follow
      ?? window.services.followerOf(${code.constant(type)})`;
    read = `(${follow})(window, ${loadCode(u32, spot)}, ${indexSource(spot)})`;
  }
  return `${viewCheckSource(context)} if (${isInside} true) return ${read}; ${slow}`;
}

/** Returns the body of a part's setter, or nothing if only the general path can set the part. */
export function setterSource(context: ClassContext, part: AccessedPart): string | undefined {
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
      return fastOrSlow(`${test} && ${readableTest(kind)}`, fast, slow);
    }
    const trustsWindow = kind === ViewKind.OpenWindow;
    const fast = `
      const array = ${trustsWindow ? "this.#window" : "window"}.${arrayName(leaf.raw)};
      const at = ${indexSource(spot, leaf.raw.size)};
      if (array[at] !== undefined) { array[at] = ${value}; return; }`;
    return trustsWindow
      ? `try { if (${test}) { ${fast} } } catch {} ${slow}`
      : fastOrSlow(`${test} && ${liveTest(kind)}`, fast, slow);
  }
  const address = indexSource(spot);
  if (type.writesInPlace) {
    const [write, where] = [code.constant(type.write), code.constant(part.where)];
    return `${viewCheckSource(context)}
      if (${isInside} true) ${write}(window.data, ${address}, value, ${where});
      else ${slow}`;
  }
  const assign = isAligned(spot, unitOf(type)) && assignerOf(type);
  if (!assign) return undefined;
  const assigning = `${code.constant(assign)}(value, window, ${address}, ${identityIn(kind)})`;
  return `${declareWindow(code)}
    if (!(${isInside} (value = ${assigning}) === ${code.constant(ASSIGNED)})) ${slow}`;
}
