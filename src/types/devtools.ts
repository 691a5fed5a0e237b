// A browser's console runs none of an object's code to print it, so it cannot show what is in wasm
// memory. The exception is a custom formatter, which the user can allow in the developer tools.

import { LABEL } from "./error.js";
import { INSPECT, type Inspect } from "./inspect.js";

type Printable = { [INSPECT]?(depth: null, options: object, inspect: Inspect): string };

export const IS_PAGE: boolean = typeof document === "object";

/** Prints an owner or a view with the label that Node shows, and its value as one that can be opened. */
function header(printable: Printable): unknown {
  const parts: unknown[] = [];
  const keep: Inspect = (object) => {
    parts.push(Object(object) === object ? ["object", { object }] : `${object}`);
    return "";
  };
  const label = LABEL in printable && printable[INSPECT]?.(null, {}, keep);
  return label ? ["span", {}, label, ...parts] : null;
}

export function addFormatter(): void {
  const { devtoolsFormatters: others = [] } = globalThis as { devtoolsFormatters?: object[] };
  Reflect.set(globalThis, "devtoolsFormatters", [...others, { header, hasBody: () => false }]);
}
