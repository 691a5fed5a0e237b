// An engine learns which shapes a function sees, and closures of one function share what it learns.
// With a dozen struct types they all slow down. Code that is generated for each type stays specific.
//
// The text of generated code is built from numbers alone. Names reach it as values.

import { ADDRESS, SLOT, STAMP, STAMP_MASK, WINDOW } from "./window.js";

/** Generated code calls a view's state W, A, S and T. This is a constructor's body. */
export const CONSTRUCT = "this[W]=w;this[A]=a;this[S]=s;this[T]=t;";

/** `open`, which leaves the window in `w`. */
export const OPEN = `let w=this[W];if((w.words[this[S]]&${STAMP_MASK})!==this[T])w=this[W]=w.renew(this[S],this[T],type,this[A]);`;

let isForbidden = false;
let count = 0;

/** Runs `body` with `values` as its constants. Returns undefined where `eval` is forbidden. */
export function generate<Result>(
  values: Record<string, unknown>,
  body: string,
): Result | undefined {
  if (isForbidden) return undefined;
  const all = { W: WINDOW, A: ADDRESS, S: SLOT, T: STAMP, ...values };
  let run: (values: unknown) => Result;
  try {
    // The count keeps the engine from finding the same text in its cache and sharing the code.
    run = new Function(
      "all",
      `"use strict";const{${Object.keys(all)}}=all;${body}//${count++}`,
    ) as typeof run;
  } catch {
    isForbidden = true;
    return undefined;
  }
  return run(all);
}
