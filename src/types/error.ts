export type HeapErrorCode =
  | "USE_AFTER_FREE"
  | "USE_AFTER_MOVE"
  | "DOUBLE_FREE"
  | "INVALID_ADDRESS"
  | "ALREADY_OWNED"
  | "WRONG_HEAP"
  | "TYPE_MISMATCH"
  | "OUT_OF_BOUNDS"
  | "STACK_OVERFLOW"
  | "INVALID_VALUE"
  | "KEY_EXISTS"
  | "OUT_OF_MEMORY"
  | "HEAP_DISPOSED"
  | "CORRUPTED"
  | "NOT_WATCHED"
  | "LOCK_TIMEOUT";

/**
 * The error for any call that keyheap refuses. Unless the code is `CORRUPTED`, the call changed
 * nothing.
 */
export class HeapError extends Error {
  declare readonly name: string;
  readonly code: HeapErrorCode;

  constructor(code: HeapErrorCode, message: string, options?: { cause?: unknown }) {
    super(printable(message), options);
    nameError(this, "HeapError");
    this.code = code;
  }
}

/**
 * Sets an error's name. A plain assignment would throw in a host that has frozen `Error.prototype`.
 */
export function nameError(error: Error, value: string): void {
  Object.defineProperty(error, "name", {
    value,
    writable: true,
    enumerable: true,
    configurable: true,
  });
}

/** Whether a terminal acts on a code point: a control character, or one that reorders text. */
function isUnprintable(code: number): boolean {
  const isIn = (first: number, last: number): boolean => code >= first && code <= last;
  const isLoneSurrogate = isIn(0xd800, 0xdfff);
  return (
    code < 0x20 ||
    isIn(0x7f, 0x9f) ||
    isIn(0x2028, 0x202e) ||
    isIn(0x2066, 0x2069) ||
    isLoneSurrogate
  );
}

/** Escapes what a terminal would act on. It uses no regular expression: see `hasRoomForRegExp`. */
export function printable(text: string): string {
  let [result, start] = ["", 0];
  for (let index = 0; index < text.length; index++) {
    const code = text.codePointAt(index) as number;
    if (code > 0xffff) index++;
    if (!isUnprintable(code)) continue;
    result += `${text.slice(start, index)}\\u${code.toString(16).padStart(4, "0")}`;
    start = index + 1;
  }
  return result + text.slice(start);
}

export function fail(code: HeapErrorCode, message: string): never {
  throw new HeapError(code, message);
}

export function hex(address: number): string {
  return `0x${(address >>> 0).toString(16)}`;
}

/**
 * Under this key, a prototype of keyheap's has the words that error messages use for its instances.
 */
export const LABEL: unique symbol = Symbol("label");

/**
 * Returns what messages call a pointer, a view, or a built-in such as a `Map` or a `Promise`.
 * Returns nothing for an ordinary object.
 */
export function labelOf(value: object): string | undefined {
  const inherited = (object: object | null, key: symbol): unknown =>
    object &&
    (Object.getOwnPropertyDescriptor(object, key)?.value ??
      inherited(Object.getPrototypeOf(object), key));
  const prototype = Object.getPrototypeOf(value);
  const tag = inherited(prototype, Symbol.toStringTag);
  const builtIn =
    typeof tag === "string" ? `${"AEIO".includes(tag[0]) ? "an" : "a"} ${tag}` : undefined;
  return (inherited(prototype, LABEL) as string | null) ?? builtIn;
}

/** Describes any value briefly, for a message. It calls none of the value's getters or methods. */
export function show(value: unknown): string {
  if (typeof value === "string") {
    return JSON.stringify(value.length > 60 ? `${value.slice(0, 60)}…` : value);
  }
  if (typeof value === "function") return "a function";
  if (Array.isArray(value)) return "an array";
  if (Object(value) === value) return labelOf(value as object) ?? "an object";
  return String(value) + (typeof value === "bigint" ? "n" : "");
}

export function refuse(where: string, wanted: string, value: unknown): never {
  fail("INVALID_VALUE", `${where} must be ${wanted}, not ${show(value)}.`);
}

export const LARGEST_SIZE = 0xffff_ffff;

export function checkInteger(
  value: unknown,
  where: string,
  least = 0,
  most = LARGEST_SIZE,
): number {
  if (Number.isInteger(value) && (value as number) >= least && (value as number) <= most) {
    return value as number;
  }
  refuse(where, `an integer from ${least} to ${most}`, value);
}

/** Returns an address as unsigned. It accepts a negative one, as wasm returns those above 2 GiB. */
export function checkAddress(value: unknown): number {
  if (typeof value === "number" && (value === value >>> 0 || value === (value | 0))) {
    return value >>> 0;
  }
  fail("INVALID_ADDRESS", `${show(value)} is not a 32-bit address.`);
}

/** Runs a step, and adds whatever it throws to `errors`. */
export function attempt(errors: unknown[], step: () => void): void {
  try {
    step();
  } catch (error) {
    errors.push(error);
  }
}

/**
 * Throws the errors that `attempt` has collected, if there are any. Several become one
 * `AggregateError`.
 */
export function throwAll(errors: unknown[]): void {
  const [first] = errors;
  if (errors.length > 1) {
    const message = first instanceof Error ? first.message : show(first);
    throw new AggregateError(errors, `${message} (and ${errors.length - 1} more in .errors)`);
  }
  if (errors.length) throw first;
}
