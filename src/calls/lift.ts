// From what wasm gives to a JavaScript value.

import { fromInteger, integerOf } from "../ctypes/integers.js";
import { encodingOf } from "../encodings/text.js";
import { adopt } from "../pointers/adopt.js";
import { allocate } from "../pointers/allocate.js";
import { borrow, follow } from "../pointers/borrow.js";
import { arrayOf } from "../types/array.js";
import { copyOf } from "../types/copy.js";
import { fail, hex, LARGEST_SIZE } from "../types/error.js";
import { pointer } from "../types/pointer.js";
import { u8 } from "../types/scalars.js";
import type { Type, TypedArrayClass, ValueReader } from "../types/type.js";
import { addressOf, isView, open, type ViewState } from "../types/view.js";
import type { Caller } from "./call.js";
import { type Free, freeInGuest, handleAt, ownPointer, separateAllocatorOf } from "./ownership.js";
import { isVoid, type Passing, storeWasm, targetOf, type WasmValue } from "./passing.js";
import { isString, strideOf } from "./pointers.js";

const scratch = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));

/** A borrowed pointer of a `type`. */
export function liftPointer({ store, usesHandles }: Caller, type: Type, address: number): unknown {
  const target = targetOf(type);
  if (!usesHandles || target.kind !== "opaque" || isVoid(target))
    return follow(store, type, 0, address);
  return address ? handleAt(store, target, address) : null;
}

/** The value of a `type` in memory, as an argument of that type would arrive. */
export function liftAt(caller: Caller, type: Type, address: number): unknown {
  const view = borrow(caller.store, type, address) as ViewState;
  const { data, services } = open(view);
  if (type.kind === "pointer") return liftPointer(caller, type, data.getUint32(address, true));
  return type.readsAsView
    ? copyOf(view, false)
    : (type.definition.read as ValueReader)(data, address, services);
}

/** The class of the typed array that elements of a type arrive in, if they arrive in one. */
export function typedArrayOf(target: Type): TypedArrayClass | undefined {
  if (isVoid(target)) return Uint8Array;
  const isNumber = target.kind === "scalar" && target.name !== "bool";
  return isNumber ? target.definition.typedArray : undefined;
}

/**
 * `length` elements at an address: a string, a copy in a typed array, or else an array. That holds
 * views of structs, unless the memory is about to be freed and so `mustCopy`.
 */
export function liftElements(
  caller: Caller,
  target: Type,
  address: number,
  length: number,
  mustCopy: boolean,
): unknown {
  const { store } = caller;
  const stride = strideOf(target);
  const size = length * stride;
  if (!address && length) return null;
  if (length < 0 || address + size > LARGEST_SIZE)
    fail(
      "OUT_OF_BOUNDS",
      `C gave ${length} as the length of the ${target.name} at ${hex(address)}.`,
    );
  // This refuses a range that has been freed, or runs past its block.
  if (size) borrow(store, arrayOf(u8, size), address);
  const bytes = size ? store.bytes(address, size) : new Uint8Array();
  if (isString(target)) return encodingOf(target.definition.encoding ?? "utf-8").decode(bytes);
  const Typed = typedArrayOf(target);
  if (Typed) return new Typed(bytes.slice().buffer, 0, length);
  return Array.from({ length }, (_, index) =>
    target.readsAsView && !mustCopy
      ? borrow(store, target, address + index * stride)
      : liftAt(caller, target, address + index * stride),
  );
}

/** A pointer that the caller must free. Text, and anything with a `length`, is copied and freed. */
export function liftOwned(
  caller: Caller,
  type: Type,
  address: number,
  free: Free,
  length?: number,
): unknown {
  const target = targetOf(type);
  if (!address) return null;
  if (length === undefined && !target.isText)
    return ownPointer(caller.store, type, address, free, caller.entry);
  try {
    return length === undefined
      ? follow(caller.store, type, 0, address)
      : liftElements(caller, target, address, length, true);
  } finally {
    free(address);
  }
}

/** The pointer of an `owned(() => T)`, which the guest's own `free` is to free. */
function liftFromMalloc(caller: Caller, type: Type, address: number, length?: number): unknown {
  const { store } = caller;
  const target = targetOf(type);
  const isWhole = length === undefined && !target.isText && target.kind !== "opaque";
  if (address && isWhole && !separateAllocatorOf(store)) return adopt(store, target, address);
  let size = length === undefined ? target.size : length * strideOf(target);
  // Rust's allocator is told the size of what it frees.
  if (address && target.kind === "chars" && length === undefined)
    size = store.bytes(address, store.memory.buffer.byteLength - address).indexOf(0) + 1;
  const free: Free = (thing) => freeInGuest(store, addressOfThing(thing), size);
  return liftOwned(caller, borrowedFormOf(type), address, free, length);
}

/** The address of what a `Free` is given. It throws if that has been freed already. */
export function addressOfThing(thing: unknown): number {
  return isView(thing) ? addressOf(thing) : Number(thing);
}

const borrowedForms = /* @__PURE__ */ new WeakMap<Type, Type>();

/** `pointer(() => T)` for `owned(() => T)`. */
function borrowedFormOf(type: Type): Type {
  const form = borrowedForms.get(type) ?? pointer(() => targetOf(type));
  borrowedForms.set(type, form);
  return form;
}

/** Writes the one scalar of a struct that was passed as that scalar. */
export function storeUnwrapped(
  { store }: Caller,
  { type, wasm }: Passing,
  address: number,
  value: WasmValue,
): void {
  if (!wasm) return;
  storeWasm(wasm, scratch, 0, value);
  store.bytes(address, type.size).set(new Uint8Array(scratch.buffer, 0, type.size));
}

/** A result, or a callback's argument. A struct that is `indirect` is given by its address. */
export function lift(caller: Caller, passing: Passing, value: WasmValue, length?: number): unknown {
  const { type, way } = passing;
  if (way === "scalar") return integerOf(type) ? fromInteger(type, value) : value;
  const address = Number(value) >>> 0;
  if (way === "function") return caller.table.functionAt(caller.store, type, address);
  // A struct that is passed by value leaves its flexible member behind, as a new block has none.
  if (way === "indirect" && !type.definition.allocate) return liftAt(caller, type, address);
  if (way === "pointer") {
    if (type.kind === "owned") return liftFromMalloc(caller, type, address, length);
    if (length === undefined) return liftPointer(caller, type, address);
    return liftElements(caller, targetOf(type), address, length, false);
  }
  const owner = allocate(caller.store, type, undefined, caller.entry);
  try {
    const { size } = owner.type;
    if (way === "unwrapped") storeUnwrapped(caller, passing, owner.address, value);
    else caller.store.bytes(owner.address, size).set(caller.store.bytes(address, size));
    return copyOf(owner.value as ViewState, false);
  } finally {
    owner.dispose();
  }
}
