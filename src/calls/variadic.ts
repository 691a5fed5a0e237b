// The arguments for C's `...`, which wasm32 passes in memory, each at its natural alignment.

import { voidPointer } from "../ctypes/opaque.js";
import { allocateArray } from "../pointers/allocate.js";
import { refuse } from "../types/error.js";
import { cstring } from "../types/pointer.js";
import { bool, f64, i32, i64, u32, u64 } from "../types/scalars.js";
import { Type } from "../types/type.js";
import type { CallState } from "./call.js";
import { lower } from "./lower.js";
import { passingOf, storeWasm } from "./passing.js";

/** The type that C would give a literal like the value. */
function typeFor(value: unknown): Type {
  if (typeof value === "string") return cstring;
  if (typeof value === "boolean") return bool;
  if (typeof value === "bigint") return value < 0n ? i64 : u64;
  if (typeof value !== "number") return voidPointer;
  if (Object.is(value, value | 0)) return i32;
  return Object.is(value, value >>> 0) ? u32 : f64;
}

/** The address of the arguments. Each is a value, or a pair of a type and a value. */
export function lowerVariadic(call: CallState, values: unknown[], name: string): number {
  let size = 0;
  const slots = values.map((given, index) => {
    const isPair = Array.isArray(given) && given.length === 2 && Type.is(given[0]);
    const [type, value] = isPair ? given : [typeFor(given), given];
    const passing = passingOf(type, `The further argument ${index + 1} of ${name}`);
    if (!passing.wasm) refuse(passing.where, "of a type that is not empty", passing.type.name);
    const lowered = lower(call, passing, value) as number | bigint;
    // C promotes a `float` to a `double`.
    const isFloat = passing.wasm === "f32" && passing.way === "scalar";
    const wasm = isFloat ? "f64" : passing.wasm;
    const bytes = wasm.endsWith("64") ? 8 : 4;
    const offset = Math.ceil(size / bytes) * bytes;
    size = offset + bytes;
    return { wasm, offset, value: isFloat ? Math.fround(lowered as number) : lowered };
  });
  const address = call.hold(allocateArray(call.store, u64, Math.ceil(size / 8) || 1, call.entry));
  const { buffer } = call.store.bytes(address, size);
  const data = new DataView(buffer);
  for (const { wasm, offset, value } of slots) storeWasm(wasm, data, address + offset, value);
  return address;
}
