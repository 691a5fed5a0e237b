// A call from a guest into a JavaScript function.

import { borrow } from "../pointers/borrow.js";
import { open, type ViewState } from "../types/view.js";
import { type Caller, CallState } from "./call.js";
import { lift } from "./lift.js";
import { lower } from "./lower.js";
import type { Passing, WasmValue } from "./passing.js";
import type { Signature } from "./signature.js";

export type HostFunction = (...values: unknown[]) => unknown;

/** What wasm takes for a callback's result. `block` is where a struct that is `indirect` goes. */
function lowerResult(caller: Caller, result: Passing, value: unknown, block: number): unknown {
  if (result.way === "indirect") {
    const view = borrow(caller.store, result.type, block) as ViewState;
    return open(view).services.assign(view, result.type, 0, value, result.where, caller.entry);
  }
  const call = new CallState(caller);
  call.mayCopy = false;
  try {
    const lowered = lower(call, result, value);
    call.handOver();
    return lowered;
  } finally {
    call.end();
  }
}

export function callHost(
  caller: Caller,
  { parameters, result, lengths }: Signature,
  target: HostFunction,
  given: WasmValue[],
): unknown {
  const { store } = caller;
  store.checkOpen();
  let next = result?.way === "indirect" ? 1 : 0;
  const wasm = parameters.map((parameter) => (parameter.wasm ? given[next++] : 0));
  const values: unknown[] = [];
  const writable: [copy: ArrayBufferView, address: number, original: Uint8Array][] = [];
  for (const [index, parameter] of parameters.entries()) {
    if (!parameter.isGiven) continue;
    const counter = lengths.get(parameter);
    const length = counter && Number(lift(caller, counter, wasm[parameters.indexOf(counter)]));
    const value = lift(caller, parameter, wasm[index], length);
    values.push(value);
    if (ArrayBuffer.isView(value) && !parameter.options.const && parameter.type.kind !== "owned")
      writable.push([value, Number(wasm[index]) >>> 0, new Uint8Array(value.buffer).slice()]);
  }
  const returned = target(...values);
  for (const [{ buffer, byteLength }, address, original] of writable) {
    // A callback that left its copy alone must not undo what other calls have written meanwhile.
    const bytes = byteLength ? new Uint8Array(buffer) : original;
    if (bytes.some((byte, at) => byte !== original[at]))
      store.bytes(address, byteLength).set(bytes);
  }
  return result && lowerResult(caller, result, returned, Number(given[0]) >>> 0);
}
