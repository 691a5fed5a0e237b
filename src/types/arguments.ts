// Checks of the arguments and options that users pass to public functions.

import { checkInteger, fail, labelOf, refuse } from "./error.js";

const LARGEST_ALIGNMENT = 65536;

export function checkAlignment(value: unknown, where: string, most = LARGEST_ALIGNMENT): number {
  const alignment = checkInteger(value, where, 1, most);
  return alignment & (alignment - 1) ? refuse(where, "a power of two", value) : alignment;
}

/**
 * Whether a value is an object with named members. A list, a `Map`, an owner or a function is not.
 */
export function isRecord(value: unknown): value is object {
  if (typeof value !== "object" || value === null || Symbol.iterator in value) return false;
  return Object.getPrototypeOf(value) === Object.prototype || !labelOf(value);
}

/** Caches the result of splitting each string of option names. */
const lists = /* @__PURE__ */ new Map<string, string[]>();

/** Refuses any option that is not in `names`, which is a list such as "packed, align". */
export function checkOptions(options: unknown, names: string, where: string): void {
  if (!isRecord(options)) refuse(`The options of ${where}`, "an object", options);
  let known = lists.get(names);
  if (!known) {
    known = names.split(", ");
    lists.set(names, known);
  }
  for (const name in options) {
    if (!known.includes(name) && Object.hasOwn(options, name))
      refuse(`An option of ${where}`, `one of ${names}`, name);
  }
}

export function checkFlag(value: unknown, where: string, otherwise = false): boolean {
  if (value === undefined) return otherwise;
  return typeof value === "boolean" ? value : refuse(where, "true or false", value);
}

/** Whether a value has a `then` method. A view with a field called `then` does not count. */
export function isPromise(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

/** Refuses a typed array whose buffer is detached, which happens when its memory grows. */
export function checkAttached({ buffer, byteLength }: ArrayBufferView, where: string): void {
  try {
    if (!byteLength) new Uint8Array(buffer, 0, 0);
  } catch {
    fail(
      "USE_AFTER_FREE",
      `${where}: memory has grown since this typed array was made. Make it anew.`,
    );
  }
}
