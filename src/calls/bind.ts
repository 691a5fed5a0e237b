// The functions of a module that `keyheap import --functions` wrote, bound to a guest.

import type { EntryPoint } from "../core/sites.js";
import type { Store } from "../core/store.js";
import { keepFrame } from "../engine/tricks.js";
import { isWasmFunction } from "../heap/guest-allocator.js";
import { exportedValue } from "../heap/guest-exports.js";
import type { Heap } from "../heap/heap.js";
import { Pointer } from "../pointers/pointer.js";
import { isRecord } from "../types/arguments.js";
import { fail, refuse } from "../types/error.js";
import type { Type } from "../types/type.js";
import { type Callee, callGuest, type Disposal } from "./call-guest.js";
import type { HostFunction } from "./call-host.js";
import { compileCall } from "./compile.js";
import { GuestExports } from "./exports.js";
import { storeOfHeap, TABLE } from "./function-pointer.js";
import { addressOfThing } from "./lift.js";
import { type Free, freeInGuest, OwnedValues } from "./ownership.js";
import { type Passing, targetOf, type WasmFunction } from "./passing.js";
import { Signature } from "./signature.js";
import { stackOf } from "./stack.js";
import { hasShape, shapeOf } from "./trampoline.js";

/**
 * For each C function, a function that gives its parameters by name and then its result. A last
 * parameter called `"..."`, whose value is `true`, stands for C's `...`.
 */
export type Declarations = Record<
  string,
  () => [parameters: Record<string, Type | true>, result?: Type]
>;

const VARIADIC = "...";

/** How many pointers lead from a type to what is no pointer. */
function depthOf(type: Type): number {
  return type.kind === "pointer" ? 1 + depthOf(targetOf(type)) : 0;
}

class Binder {
  readonly #store: Store;
  readonly #exports: GuestExports;
  readonly #declarations: Declarations;

  constructor(store: Store, exports: object, declarations: Declarations) {
    this.#store = store;
    this.#exports = new GuestExports(store, exports);
    this.#declarations = declarations;
  }

  /** Looks a function up and checks it, with every function that will free what it returns. */
  prepare(name: string, entry: EntryPoint): [Callee, WasmFunction] {
    const signature = this.#signatureOf(name);
    const [callee, fixed] = this.#calleeOf(name, signature, entry);
    const { parameters, result } = signature;
    const owned = [...parameters, ...(result ? [result] : [])].filter(
      ({ options }) => options.owned,
    );
    callee.disposals = new Map(
      owned.map((passing) => [passing, this.#disposalOf(passing, passing !== result, entry)]),
    );
    return [callee, fixed];
  }

  #signatureOf(name: string): Signature {
    if (!Object.hasOwn(this.#declarations, name))
      fail("INVALID_VALUE", `${name} frees a result, and so must be declared too.`);
    const [all, result] = this.#declarations[name]();
    const parameters = Object.keys(all).filter((key) => key !== VARIADIC);
    const names = { function: name, parameters, isVariadic: VARIADIC in all };
    return new Signature(
      parameters.map((key) => all[key]),
      result,
      names,
    );
  }

  #calleeOf(name: string, signature: Signature, entry: EntryPoint): [Callee, WasmFunction] {
    const exports = this.#exports;
    const found = exports.find(name);
    if (!found) {
      fail(
        "INVALID_VALUE",
        `The guest does not export ${name}. Compile it with the file that keyheap import --wrappers writes, or export the function yourself.`,
      );
    }
    const wasm = exports.wasmBehind(name, found);
    if (wasm && !hasShape(wasm, signature)) {
      const isWide = [...signature.wasmParameters, ...signature.wasmResults].includes("i64");
      fail(
        "TYPE_MISMATCH",
        `The guest's ${name} has other types in wasm than the header's, which is ${shapeOf(signature)}. Import the header that it was built from, with the same -D flags.${isWide ? " Emscripten needs -sWASM_BIGINT to pass 64-bit integers." : ""}`,
      );
    }
    for (const source of exports.sources) stackOf(this.#store, source);
    const common = { store: this.#store, table: TABLE, usesHandles: true, entry, signature };
    const callee = { ...common, name: () => name, find: () => found };
    if (isWasmFunction(found)) return [callee, found];
    // Emscripten's wrapper replaces itself with the export when it is first called.
    let current = found;
    let hasRun = false;
    const target = (...values: never[]): unknown => {
      if (hasRun) return current(...values);
      const returned = found(...values);
      [current, hasRun] = [exports.find(name) ?? found, true];
      return returned;
    };
    return [{ ...callee, find: () => target }, target];
  }

  /** A function that calls `name` with a context, if it takes one, and the thing to free. */
  #freeing(
    name: string,
    owned: Type,
    entry: EntryPoint,
  ): (context: unknown, thing: unknown) => void {
    // A guest whose malloc is the heap has no reason to export its free.
    if (name === "free" && !this.#exports.find(name))
      return (_context, thing) => freeInGuest(this.#store, addressOfThing(thing), 0);
    const { parameters, result } = this.#signatureOf(name);
    const names = parameters.map((parameter) => parameter.name);
    const signature = new Signature(
      parameters.map(({ type }) => type),
      result?.type,
      { function: name, parameters: names, isVariadic: false },
    );
    const [callee] = this.#calleeOf(name, signature, entry);
    const { way, type } = parameters[parameters.length - 1];
    // Some take the address of the pointer, so that they can set it to null.
    const clears = depthOf(type) > depthOf(owned) && depthOf(owned) > 0;
    return (context, thing) => {
      // An owned integer is given as a view of its block.
      const value = way === "scalar" ? (thing as { value: unknown }).value : thing;
      const argument = type.kind === "pointer" ? addressOfThing(thing) : value;
      const last = clears ? [argument] : argument;
      callGuest(callee, parameters.length > 1 ? [context, last] : [last]);
    };
  }

  #disposalOf({ type, options }: Passing, isOut: boolean, entry: EntryPoint): Disposal {
    const owned = isOut ? targetOf(type) : type;
    const free = this.#freeing(options.owned as string, owned, entry);
    const freeWith = (context: unknown): Free => {
      // The context's owner may be moved before the result is freed, and its view or handle is not.
      const kept: unknown = context instanceof Pointer ? context.value : context;
      return (thing) => free(kept, thing);
    };
    let last: [context: unknown, values: OwnedValues] | undefined;
    const valuesWith = (context: unknown): OwnedValues => {
      if (!last || last[0] !== context) last = [context, new OwnedValues(owned, freeWith(context))];
      return last[1];
    };
    return { freeWith, valuesWith };
  }
}

/**
 * The guest's functions under their C names. `exports` are those of an instance, an Emscripten
 * module or a library from `attachLibrary`. A function is looked up and checked at its first call.
 */
export function bindFunctions<Functions = Record<string, (...values: unknown[]) => unknown>>(
  heap: Heap,
  exports: object,
  declarations: Declarations,
): Functions {
  const store = storeOfHeap(heap);
  if (Object(exports) !== exports || exports instanceof Promise)
    refuse("The exports", "those of a guest that has loaded", exports);
  if (!isRecord(declarations)) refuse("The declarations", "an object", declarations);
  const binder = new Binder(store, exports, declarations);
  const functions = {};
  const define = (name: string, value: HostFunction): boolean =>
    Reflect.defineProperty(functions, name, {
      value,
      enumerable: true,
      writable: true,
      configurable: true,
    });
  for (const name of Object.keys(declarations)) {
    let callee: Callee | undefined;
    let compiled: HostFunction | undefined;
    // This stays valid for whoever has taken it from the object before its first call.
    define(name, function call(...values): unknown {
      if (!callee) {
        const [prepared, target] = binder.prepare(name, call);
        callee = prepared;
        compiled = compileCall(callee, target);
        if (compiled && exportedValue(functions, name) === call) define(name, compiled);
      }
      return keepFrame(compiled ? compiled(...values) : callGuest(callee, values));
    });
  }
  return functions as Functions;
}
