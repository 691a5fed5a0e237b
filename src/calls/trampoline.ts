// A table holds only wasm functions. A module that exports its one import makes one of any function.

import { HeapError } from "../types/error.js";
import type { Signature, WasmFunction, WasmType } from "./signature.js";

const HEADER = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0];
const CODES: Record<WasmType, number> = { i32: 0x7f, i64: 0x7e, f32: 0x7d, f64: 0x7c };
const FUNCTION_TYPE = 0x60;
const FUNCTION = 0;
const NAME = [1, 0x66];
enum Section {
  Type = 1,
  Import = 2,
  Export = 7,
}

const modules = /* @__PURE__ */ new Map<string, WebAssembly.Module>();

/** With its length first, in two bytes of LEB128. Wasm allows a function 1,000 parameters. */
function counted(bytes: number[]): number[] {
  return [0x80 | (bytes.length & 0x7f), bytes.length >> 7, ...bytes];
}

/** Equal for signatures that wasm cannot tell apart. */
export function shapeOf({ wasmParameters, wasmResults }: Signature): string {
  return `(${wasmParameters}) -> (${wasmResults})`;
}

function compile({ wasmParameters, wasmResults }: Signature): WebAssembly.Module {
  const lists = [wasmParameters, wasmResults].flatMap((types) =>
    counted(types.map((type) => CODES[type])),
  );
  const bytes = [
    ...HEADER,
    ...[Section.Type, ...counted([1, FUNCTION_TYPE, ...lists])],
    ...[Section.Import, ...counted([1, ...NAME, ...NAME, FUNCTION, 0])],
    ...[Section.Export, ...counted([1, ...NAME, FUNCTION, 0])],
  ];
  try {
    return new WebAssembly.Module(Uint8Array.from(bytes));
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
    f: { f: target },
  });
  return exports.f as WasmFunction;
}
