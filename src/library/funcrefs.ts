// A watcher hands out JavaScript wrappers in place of a module's functions. The engine accepts only
// real wasm functions in some places, so this file swaps each wrapper back on its way there.

import type { GlobalPatches } from "./globals.js";

export type WasmFunction = (...parameters: unknown[]) => unknown;

const originals = new WeakMap<object, WasmFunction>();

/** Makes `wrapper` look like `original`, and returns the function that the program should get. */
export function standIn(original: WasmFunction, wrapper: WasmFunction): WasmFunction {
  for (const key of ["name", "length"] as const)
    Object.defineProperty(wrapper, key, { value: original[key] });
  originals.set(wrapper, original);
  return wrapper;
}

/** Returns the wasm function inside a wrapper, and any other value as it is. */
export function unwrap<Value>(value: Value): Value {
  return (typeof value === "function" && (originals.get(value) as Value)) || value;
}

/** Patches the functions of the WebAssembly API that need a real wasm function. */
export function acceptWrappers(patches: GlobalPatches): void {
  type Method = (this: unknown, ...parameters: unknown[]) => unknown;
  const unwrapping = (original: Method): Method =>
    function (...parameters) {
      return original.apply(this, parameters.map(unwrap));
    };
  const tables = WebAssembly.Table.prototype as unknown as Record<string, Method>;
  patches.replace(tables, "set", unwrapping);
  patches.replace(tables, "grow", unwrapping);
  patches.replace(WebAssembly as unknown as Record<string, Method>, "promising", unwrapping);
}

/**
 * Wraps the functions that JavaScript takes from a table, which is how embind calls wasm. The
 * table keeps these methods after the watcher is disposed, because the wrappers stay in use.
 */
export function wrapTable(
  table: WebAssembly.Table,
  wrap: (original: WasmFunction) => WasmFunction,
): void {
  const { get, set } = table;
  const methods = {
    get(index: number): unknown {
      const original = get.call(table, index);
      return original && wrap(original);
    },
    set: (...parameters: [number, unknown?]) =>
      set.apply(table, parameters.map(unwrap) as [number]),
  };
  for (const [key, value] of Object.entries(methods))
    Reflect.defineProperty(table, key, { value, writable: true, configurable: true });
}
