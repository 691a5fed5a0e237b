// A watcher hands out JavaScript wrappers in place of a module's functions. The engine accepts only
// real wasm functions in some places, so this file swaps each wrapper back on its way there.

import type { GlobalPatches } from "./globals.js";

export type WasmFunction = (...parameters: unknown[]) => unknown;

const originals = new WeakMap<object, WasmFunction>();
const functionParameters = new WeakMap<object, number[]>();
const exportsWithGetters = new WeakSet<object>();
let currentPatches: GlobalPatches | undefined;

/** Notes the positions at which a wasm function takes a function, and so cannot take a wrapper. */
export function noteFunctionParameters(original: object, positions: number[]): void {
  functionParameters.set(original, positions);
}

/** Makes `wrapper` look like `original`, and returns the function that the program should get. */
export function standIn(original: WasmFunction, wrapper: WasmFunction): WasmFunction {
  const positions = functionParameters.get(original);
  const given: WasmFunction = positions
    ? (...parameters) =>
        wrapper(...parameters.map((value, at) => (positions.includes(at) ? unwrap(value) : value)))
    : wrapper;
  for (const key of ["name", "length"] as const)
    Object.defineProperty(given, key, { value: original[key] });
  originals.set(given, original);
  return given;
}

/** Returns the wasm function inside a wrapper, and any other value as it is. */
export function unwrap<Value>(value: Value): Value {
  return (typeof value === "function" && (originals.get(value) as Value)) || value;
}

/** Patches the parts of the WebAssembly API that need a real wasm function. */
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

  const construct = (target: Method, parameters: unknown[], derived: Method): object =>
    Reflect.construct(target, parameters.map(unwrap), derived);
  for (const key of ["Table", "Global"] as const)
    patches.define(WebAssembly, key, {
      value: new Proxy(WebAssembly[key] as never, { construct }),
    });
  const globals = WebAssembly.Global.prototype;
  const value = Object.getOwnPropertyDescriptor(globals, "value");
  if (value?.set) patches.define(globals, "value", { ...value, set: unwrapping(value.set) });
  currentPatches = patches;
}

/**
 * The `exports` of an instance, frozen as the engine's are. Once the patches are undone nothing
 * would unwrap a wrapper, so from then on it gives the real functions.
 */
export function frozenExports(shown: WebAssembly.Exports): WebAssembly.Exports {
  const exports: WebAssembly.Exports = Object.create(null);
  const patches = currentPatches;
  for (const [key, value] of Object.entries(shown)) {
    const original = unwrap(value);
    const get = (): unknown => (patches?.isUndone ? original : value);
    const descriptor = original === value ? { value } : { get };
    Object.defineProperty(exports, key, { ...descriptor, enumerable: true });
  }
  exportsWithGetters.add(exports);
  return Object.freeze(exports);
}

/** An object's own property. It runs no getter but those of `frozenExports`. */
export function ownExportValue(object: object, key: string): unknown {
  return exportsWithGetters.has(object)
    ? Reflect.get(object, key)
    : Object.getOwnPropertyDescriptor(object, key)?.value;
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
