import { fail, HeapError, LABEL, printable } from "./error.js";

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

/** A value for printing: what `read` gives, or in its place the code of the error that it throws. */
export function orRefusal(read: () => unknown): unknown {
  try {
    return read();
  } catch (error) {
    if (error instanceof HeapError)
      return { error: error.code, [INSPECT]: () => `<${error.code}>` };
    throw error;
  }
}

/**
 * Names a class's instances in messages, and keeps wasm from taking one for the address 0. The tag
 * tells Vue and its like to leave them unwrapped.
 */
export function label(prototype: object, name: string, wayToAddress: string): void {
  Object.defineProperties(prototype, {
    [LABEL]: { value: name },
    [Symbol.toStringTag]: { value: name.replace(/^an? /, "") },
    [Symbol.toPrimitive]: {
      value: (hint: string): string =>
        hint === "number"
          ? fail("INVALID_ADDRESS", `A number was wanted, not ${name}. Pass ${wayToAddress}.`)
          : `[${name}]`,
    },
  });
}
