import { HeapError, printable } from "./error.js";

export const INSPECT: unique symbol = /* @__PURE__ */ Symbol.for("nodejs.util.inspect.custom");

export type Inspect = (value: unknown, options: { depth?: number | null }) => string;

/** Prints a label and a value for Node's `console.log`, or why the value cannot be read. */
export function inspected(
  label: string,
  read: () => unknown,
  [depth, options, inspect]: [number | null, object, Inspect],
): string {
  if (depth !== null && depth < 0) return `[${printable(label)}]`;
  try {
    return `${printable(label)} ${inspect(read(), { ...options, depth })}`;
  } catch (error) {
    if (error instanceof HeapError) return `${printable(label)} <${error.code}>`;
    throw error;
  }
}
