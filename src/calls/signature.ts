// How C's arguments and results cross a call on wasm32. A struct goes as a pointer to a copy, and
// comes back through a hidden first parameter, unless it is empty or is only one scalar.

import type { Entry } from "../core/sites.js";
import type { Store } from "../core/store.js";
import { fromInteger, type Integer, integerOf, toInteger } from "../ctypes/integers.js";
import { allocate, allocateString } from "../pointers/allocate.js";
import { borrow, follow } from "../pointers/borrow.js";
import { addressFor } from "../pointers/draft.js";
import type { Owned } from "../pointers/owned.js";
import { arrayOf } from "../types/array.js";
import { copyOf } from "../types/copy.js";
import { refuse } from "../types/error.js";
import { checkSized, isUnsized, type Reader, type Type } from "../types/type.js";
import { open, type ViewState } from "../types/view.js";

export type WasmType = "i32" | "i64" | "f32" | "f64";
export type WasmFunction = (...values: never[]) => unknown;

/** One argument or result. */
interface Passing {
  type: Type;
  where: string;
  /** Absent for an empty struct. */
  wasm?: WasmType;
  /** `indirect` is by its address, and `unwrapped` as the one scalar that a struct holds. */
  way: "scalar" | "pointer" | "function" | "indirect" | "unwrapped";
}

/** What a function pointer's type knows of the table. */
export interface Functions {
  /** With `temporaries`, a JavaScript function gets an entry that is one of them. */
  indexOf(store: Store, type: Type, value: unknown, where: string, call?: Call): number;
  at(store: Store, type: Type, index: number): unknown;
}

/** What lasts until a call into the guest returns. */
export interface Call {
  entry: Entry;
  temporaries: Owned[];
}

/** The sizes and kinds of the first two scalars in a type, which is enough to tell one from many. */
function scalarsIn(type: Type): [size: number, isFloat: boolean][] {
  const { kind, fields, element, length = 0, underlying } = type.definition;
  if (kind === "flexible" || kind === "slice")
    return [
      [0, false],
      [0, false],
    ];
  if (fields) return fields.flatMap((field) => scalarsIn(field.type)).slice(0, 2);
  if (kind === "array")
    return Array.from({ length: Math.min(length, 2) }, () => scalarsIn(element as Type)).flat();
  if (type.isText) return [[type.align, false]];
  return [[(underlying ?? type).size, kind === "scalar" && type.name[0] === "f"]];
}

function passingOf(given: unknown, where: string): Passing {
  const type = checkSized(given, where);
  const { kind } = type;
  if (kind === "array" || type.isText)
    refuse(where, "a pointer, since C passes no array", type.name);
  if (type.isParticular || kind === "foreign")
    refuse(where, "free of owned fields and destructors", type.name);
  const isRecord = !!type.definition.fields || kind === "slice";
  const [first, second] = scalarsIn(type);
  if (!first) return { type, where, way: "unwrapped" };
  const [size, isFloat] = first;
  if (second || size !== type.size) return { type, where, way: "indirect", wasm: "i32" };
  if (isFloat && size < 4) refuse(where, "a type that wasm can pass", type.name);
  const way = isRecord ? "unwrapped" : kind === "pointer" || kind === "function" ? kind : "scalar";
  return { type, where, way, wasm: `${isFloat ? "f" : "i"}${size < 8 ? 32 : 64}` };
}

const scratch = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));

function loadWasm(wasm: WasmType, data: DataView): Integer {
  if (wasm[0] === "f") return wasm === "f32" ? data.getFloat32(0, true) : data.getFloat64(0, true);
  return wasm === "i32" ? data.getInt32(0, true) : data.getBigInt64(0, true);
}

function storeWasm(wasm: WasmType, data: DataView, value: Integer): void {
  if (wasm === "f32") data.setFloat32(0, value as number, true);
  else if (wasm === "f64") data.setFloat64(0, value as number, true);
  else if (wasm === "i32") data.setInt32(0, value as number, true);
  else data.setBigInt64(0, value as bigint, true);
}

function scratchBytes(size: number): Uint8Array {
  return new Uint8Array(scratch.buffer, 0, size);
}

export class Signature {
  readonly parameters: Passing[];
  readonly result: Passing | undefined;
  readonly wasmParameters: WasmType[];
  readonly wasmResults: WasmType[];
  readonly #functions: Functions;

  constructor(parameters: readonly unknown[], result: unknown, functions: Functions) {
    this.parameters = parameters.map((type, index) => passingOf(type, `Argument ${index + 1}`));
    this.result = result == null ? undefined : passingOf(result, "The result");
    this.#functions = functions;
    const { way, wasm } = this.result ?? {};
    const passed = this.parameters.flatMap((parameter) => parameter.wasm ?? []);
    this.wasmParameters = way === "indirect" ? ["i32", ...passed] : passed;
    this.wasmResults = way === "indirect" || !wasm ? [] : [wasm];
  }

  /** Calls a function of the guest's with JavaScript's values. */
  callGuest(store: Store, target: WasmFunction, values: unknown[], entry: Entry): unknown {
    const { parameters, result } = this;
    const call: Call = { entry, temporaries: [] };
    try {
      const lowered = parameters.flatMap(
        (parameter, index) => this.#lower(store, parameter, values[index], call) ?? [],
      );
      if (result?.way === "indirect")
        lowered.unshift(temporary(store, result.type, undefined, call));
      const returned = target(...(lowered as never[])) as Integer;
      return (
        result &&
        this.#lift(store, result, result.way === "indirect" ? lowered[0] : returned, entry)
      );
    } finally {
      for (const owner of call.temporaries.reverse()) owner.dispose();
    }
  }

  /** Calls a JavaScript function with the guest's values. */
  callHost(
    store: Store,
    target: (...values: unknown[]) => unknown,
    given: Integer[],
    entry: Entry,
  ): unknown {
    const { parameters, result } = this;
    const isIndirect = result?.way === "indirect";
    let next = +isIndirect;
    store.checkOpen();
    const values = parameters.map((parameter) =>
      this.#lift(store, parameter, parameter.wasm ? given[next++] : 0, entry),
    );
    const returned = target(...values);
    if (!result) return undefined;
    if (!isIndirect) return this.#lower(store, result, returned, undefined, entry);
    const view = borrow(store, result.type, (given[0] as number) >>> 0) as ViewState;
    return open(view).links.assign(view, result.type, 0, returned, result.where, entry);
  }

  /** Without a `call` it is a result, which can have no temporary that outlives this. */
  #lower(
    store: Store,
    passing: Passing,
    value: unknown,
    call?: Call,
    entry = call?.entry,
  ): Integer | undefined {
    const { type, where, way, wasm } = passing;
    if (way === "function") return this.#functions.indexOf(store, type, value, where, call);
    if (way === "scalar") {
      if (integerOf(type)) return toInteger(type, value, where);
      type.write(scratch, 0, value, where);
      return value as number;
    }
    if (way === "pointer") {
      const target = type.definition.target?.() as Type;
      if (value === null) return 0;
      const isText =
        target.isText && isUnsized(target) && (typeof value === "string" || Array.isArray(value));
      return call && isText
        ? temporary(store, target, value, call)
        : addressFor(store, type, target, value, where);
    }
    if (value === undefined) refuse(where, `a ${type.name}`, value);
    const pointee = type.kind === "slice" && type.definition.underlying?.definition.target?.();
    if (call && pointee && (typeof value === "string" || Array.isArray(value))) {
      temporary(store, pointee.isText ? pointee : arrayOf(pointee, value.length), value, call);
      return temporary(store, type, call.temporaries.at(-1), call);
    }
    const own = call ?? { entry: entry as Entry, temporaries: [] };
    const address = temporary(store, type, value, own);
    if (way === "indirect") return address;
    scratch.setBigInt64(0, 0n);
    scratchBytes(type.size).set(store.bytes(address, type.size));
    const lowered = wasm && loadWasm(wasm, scratch);
    if (!call) own.temporaries[0].dispose();
    return lowered;
  }

  #lift(store: Store, { type, way, wasm }: Passing, value: Integer, entry: Entry): unknown {
    if (way === "scalar") return integerOf(type) ? fromInteger(type, value) : value;
    const address = Number(value) >>> 0;
    if (way === "function") return this.#functions.at(store, type, address);
    if (way === "pointer") return follow(store, type, 0, address);
    if (way === "indirect") {
      const view = borrow(store, type, address) as ViewState;
      const { data, links } = open(view);
      return type.kind === "slice"
        ? (type.definition.read as Reader)(data, address, links)
        : copyOf(view, false);
    }
    const owner = allocate(store, type, undefined, entry);
    try {
      if (wasm) storeWasm(wasm, scratch, value);
      store.bytes(owner.address, type.size).set(scratchBytes(type.size));
      return copyOf(owner.value as ViewState, false);
    } finally {
      owner.dispose();
    }
  }
}

/** The address of a block that lasts as long as the call. */
function temporary(store: Store, type: Type, value: unknown, { entry, temporaries }: Call): number {
  const owner =
    type.kind === "chars"
      ? allocateString(store, value, entry)
      : allocate(store, type, value, entry);
  temporaries.push(owner);
  return owner.address;
}
