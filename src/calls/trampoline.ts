// A table holds only wasm functions. A module that exports its one import makes one of any function.
// Importing a wasm function into such a module is also the only way to learn its type.

import { HeapError } from "../types/error.js";
import { adapterModule } from "../wasm/adapter.js";
import { ValueType } from "../wasm/format.js";
import type { WasmFunction, WasmType } from "./passing.js";

/** The type of a wasm function. */
export interface Shape {
  wasmParameters: WasmType[];
  wasmResults: WasmType[];
}

const VALUE_TYPES: Record<WasmType, ValueType> = {
  i32: ValueType.I32,
  i64: ValueType.I64,
  f32: ValueType.F32,
  f64: ValueType.F64,
};

const modules = /* @__PURE__ */ new Map<string, WebAssembly.Module>();

/** As messages show it. It is equal for signatures that wasm cannot tell apart. */
export function shapeOf({ wasmParameters, wasmResults }: Shape): string {
  return `(${wasmParameters}) -> (${wasmResults})`;
}

function compileTrampoline({ wasmParameters, wasmResults }: Shape): WebAssembly.Module {
  const encode = (types: WasmType[]): ValueType[] => types.map((type) => VALUE_TYPES[type]);
  try {
    return new WebAssembly.Module(adapterModule(encode(wasmParameters), encode(wasmResults)));
  } catch (cause) {
    const message =
      "A JavaScript function needs a small wasm module to go in a table, and this host refused to compile it.";
    throw new HeapError("INVALID_VALUE", message, { cause });
  }
}

export function trampoline(signature: Shape, target: WasmFunction): WasmFunction {
  const shape = shapeOf(signature);
  if (!modules.has(shape)) modules.set(shape, compileTrampoline(signature));
  const { exports } = new WebAssembly.Instance(modules.get(shape) as WebAssembly.Module, {
    "": { "": target },
  });
  return exports[""] as WasmFunction;
}

/** The shape that each wasm function was last found to have. */
const knownShapes = /* @__PURE__ */ new WeakMap<WasmFunction, string>();

/** Whether a wasm function has a shape. A host that compiles no bytes can only count parameters. */
export function hasShape(target: WasmFunction, shape: Shape): boolean {
  if (target.length !== shape.wasmParameters.length) return false;
  if (knownShapes.get(target) === shapeOf(shape)) return true;
  try {
    trampoline(shape, target);
  } catch (error) {
    if (error instanceof HeapError) return true;
    if ((error as Error).name === "LinkError") return false;
    throw error;
  }
  knownShapes.set(target, shapeOf(shape));
  return true;
}
