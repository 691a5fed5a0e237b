// How one argument or result crosses a call on wasm32, as clang has it. A struct goes as a pointer
// to a copy, and comes back through a hidden first parameter, unless it is empty or is one scalar.

import { checkOptions } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import type { PassedType } from "../types/infer.js";
import { checkSized, checkType, type Type } from "../types/type.js";

export type WasmType = "i32" | "i64" | "f32" | "f64";
export type WasmValue = number | bigint;
export type WasmFunction = (...values: never[]) => unknown;

/** What a C type does not say about a parameter or a result. */
export interface PassOptions {
  /** The parameter that is this one's length: its index, or in `bindFunctions` its name. */
  length?: number | string;
  /** The number of elements that C expects, as in `float matrix[16]`. */
  elements?: number;
  /** The pointer is to `const`, so nothing needs to be copied back. */
  const?: boolean;
  /** C takes the argument over, so its owner is moved. */
  taken?: boolean;
  /** The struct ends in `items[0]`, which unlike `items[]` does not affect how it is passed. */
  zeroLength?: boolean;
  /** In `bindFunctions`: the parameter is left out, and what C writes to it is returned. */
  out?: boolean;
  /** In `bindFunctions`: the function with which the caller frees this result or out-parameter. */
  owned?: string;
  /** In `bindFunctions`: the parameter whose argument `owned` takes before the thing to free. */
  context?: string;
  /** In `bindFunctions`: this function frees the argument. */
  freed?: boolean;
}

const OPTIONS = "length, elements, const, taken, zeroLength, out, owned, context, freed";

class Passed {
  readonly type: Type;
  readonly options: PassOptions;

  constructor(type: Type, options: PassOptions) {
    this.type = type;
    this.options = options;
  }

  get name(): string {
    return this.type.name;
  }
}

/** A parameter or a result of a signature, with what its C type does not say. */
export function passed<T extends Type, const Options extends PassOptions>(
  type: T,
  options: Options,
): PassedType<T, Options> {
  checkOptions(options, OPTIONS, "passed");
  return new Passed(checkType(type, "The type"), { ...options }) as never;
}

/** One parameter or result. */
export interface Passing {
  type: Type;
  options: PassOptions;
  /** What messages call it. */
  where: string;
  /** Absent for an empty struct. */
  wasm?: WasmType;
  /** `indirect` is by the address of a copy, and `unwrapped` as the one scalar that a struct holds. */
  way: "scalar" | "pointer" | "function" | "indirect" | "unwrapped";
}

type ScalarPart = [size: number, isFloat: boolean];

/** Stands for a part that always makes its struct go by address. */
const SEVERAL: ScalarPart[] = [
  [0, false],
  [0, false],
];

/** The types of a record's members as they were written, without the bit-fields that only pad. */
function membersOf({ definition }: Type): Type[] {
  const { base, written = [] } = definition;
  const members = written.filter(({ member }) => member.width === undefined || !member.isAnonymous);
  return [...(base ? [base] : []), ...members.map(({ member }) => member.type)];
}

/** The first two scalars in a type, which is enough to tell one from many. */
function scalarsIn(type: Type, isZeroLength: boolean): ScalarPart[] {
  const { kind, fields, element, length = 0 } = type.definition;
  const scalarsOf = (part: Type): ScalarPart[] => scalarsIn(part, isZeroLength);
  if (kind === "slice") return SEVERAL;
  if (fields) {
    const isFlexible = fields.at(-1)?.type.kind === "flexible";
    return isFlexible && !isZeroLength ? SEVERAL : membersOf(type).flatMap(scalarsOf).slice(0, 2);
  }
  if (!type.size) return [];
  if (kind === "array") {
    const scalars = scalarsOf(element as Type);
    return length > 1 && scalars.length ? SEVERAL : scalars;
  }
  if (type.isText) return type.size > type.align ? SEVERAL : [[type.size, false]];
  return [[type.size, kind === "scalar" && type.name[0] === "f"]];
}

export function passingOf(given: unknown, where: string): Passing {
  const options: PassOptions = given instanceof Passed ? given.options : {};
  const type = checkSized(given instanceof Passed ? given.type : given, where);
  const { kind } = type;
  const common = { type, options, where };
  if (kind === "pointer" || kind === "owned") return { ...common, way: "pointer", wasm: "i32" };
  if (kind === "array" || type.isText)
    refuse(where, "a pointer, since C passes no array", type.name);
  if (type.needsCleanup || kind === "foreign")
    refuse(where, "free of owned fields and destructors", type.name);
  const [first, second] = scalarsIn(type, !!options.zeroLength);
  if (!first) return { ...common, way: "unwrapped" };
  const [size, isFloat] = first;
  if (second || size !== type.size) return { ...common, way: "indirect", wasm: "i32" };
  if (isFloat && size < 4) refuse(where, "a type that wasm can pass", type.name);
  const way = type.definition.fields ? "unwrapped" : kind === "function" ? kind : "scalar";
  return { ...common, way, wasm: `${isFloat ? "f" : "i"}${size < 8 ? 32 : 64}` };
}

/** What a pointer or `owned` type points to. */
export function targetOf(pointer: Type): Type {
  return (pointer.definition.target as () => Type)();
}

export function isPointerType(type: Type): boolean {
  const { kind } = type;
  return kind === "pointer" || kind === "owned";
}

/** Whether it is the target of `void *`. */
export function isVoid(type: Type): boolean {
  return type.kind === "opaque" && type.name === "void";
}

export function loadWasm(wasm: WasmType, data: DataView, at: number): WasmValue {
  if (wasm === "f32") return data.getFloat32(at, true);
  if (wasm === "f64") return data.getFloat64(at, true);
  return wasm === "i32" ? data.getInt32(at, true) : data.getBigInt64(at, true);
}

export function storeWasm(wasm: WasmType, data: DataView, at: number, value: WasmValue): void {
  if (wasm === "f32") data.setFloat32(at, value as number, true);
  else if (wasm === "f64") data.setFloat64(at, value as number, true);
  else if (wasm === "i32") data.setInt32(at, value as number, true);
  else data.setBigInt64(at, value as bigint, true);
}
