// A table holds only wasm functions. A module that exports its one import makes one of any function.

import { HeapError } from "../types/error.js";
import { adapterModule } from "../wasm/adapter.js";
import { ValueType } from "../wasm/format.js";
import type { Signature, WasmFunction, WasmType } from "./signature.js";

const VALUE_TYPES: Record<WasmType, ValueType> = {
  i32: ValueType.I32,
  i64: ValueType.I64,
  f32: ValueType.F32,
  f64: ValueType.F64,
};

const modules = /* @__PURE__ */ new Map<string, WebAssembly.Module>();

/** Equal for signatures that wasm cannot tell apart. */
export function shapeOf({ wasmParameters, wasmResults }: Signature): string {
  return `(${wasmParameters}) -> (${wasmResults})`;
}

function compile({ wasmParameters, wasmResults }: Signature): WebAssembly.Module {
  const encode = (types: WasmType[]): ValueType[] => types.map((type) => VALUE_TYPES[type]);
  try {
    return new WebAssembly.Module(adapterModule(encode(wasmParameters), encode(wasmResults)));
  } catch (cause) {
    const message =
      "A JavaScript function needs a small wasm module to go in a table, and this host refused to compile it.";
    throw new HeapError("INVALID_VALUE", message, { cause });
  }
}

export function trampoline(signature: Signature, target: WasmFunction): WasmFunction {
  const shape = shapeOf(signature);
  if (!modules.has(shape)) modules.set(shape, compile(signature));
  const { exports } = new WebAssembly.Instance(modules.get(shape) as WebAssembly.Module, {
    "": { "": target },
  });
  return exports[""] as WasmFunction;
}
