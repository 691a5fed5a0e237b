// From a JavaScript value to what wasm takes for it.

import { integerOf, toInteger } from "../ctypes/integers.js";
import { Owned } from "../pointers/owned.js";
import { Pointer } from "../pointers/pointer.js";
import { fail, hex, refuse } from "../types/error.js";
import { checkIsA } from "../types/relations.js";
import type { Type } from "../types/type.js";
import type { CallState } from "./call.js";
import { OpaqueHandle } from "./handle.js";
import {
  claimAt,
  freeInGuest,
  isOwnedValue,
  mallocInGuest,
  separateAllocatorOf,
  surrender,
} from "./ownership.js";
import { loadWasm, type Passing, targetOf, type WasmValue } from "./passing.js";
import { isReference, lendValue, lowerPointer, type Pointee, unwrapOwner } from "./pointers.js";

const scratch = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));

export function lowerScalar(type: Type, value: unknown, where: string): WasmValue {
  if (integerOf(type)) return toInteger(type, value, where);
  type.write(scratch, 0, value, where);
  return value as number;
}

function isTaken({ type, options }: Passing): boolean {
  return type.kind === "owned" || !!options.taken || !!options.freed;
}

/** Arranges for an owner to be moved to C, once every argument has been accepted. */
function handOver(call: CallState, { where, way }: Passing, given: Pointer<Type>): void {
  if (!(given instanceof Owned))
    fail("ALREADY_OWNED", `${where} is taken over by C, so it cannot be shared. Pass an Owned.`);
  const isValue = isOwnedValue(given);
  // C frees the resource that a value stands for, and never the block that holds the value.
  if (!isValue && way !== "pointer") return;
  if (!isValue && given.type.kind !== "foreign" && separateAllocatorOf(call.store)) {
    fail(
      "WRONG_HEAP",
      `${where} is taken over by C, whose free does not know this heap's blocks. Use allocInGuest.`,
    );
  }
  if (call.taken?.includes(given))
    fail("ALREADY_OWNED", `${where} is an owner that another argument gives to C already.`);
  call.taken = [...(call.taken ?? []), given];
  call.onHandover(() => {
    // C is about to read the block of a value, so that goes only when the call ends.
    if (isValue) {
      const moved = given.move();
      call.onEnd(() => surrender(moved));
    } else given.release();
  });
}

/** Gives C a copy of a plain value in a block of its own `malloc`. */
function giveCopy(call: CallState, { type, options, where }: Passing, value: unknown): Pointee {
  const { store, temporaries } = call;
  const before = temporaries.length;
  const mayCopy = call.mayCopy;
  call.mayCopy = true;
  const { address, length } = lowerPointer(call, type, value, { ...options, const: true }, where);
  call.mayCopy = mayCopy;
  const [copy, nested] = temporaries.slice(before);
  if (!copy || nested || copy.type.destroys) {
    fail(
      "INVALID_VALUE",
      `${where} is taken over by C, so it can hold nothing that lasts only for the call. Give it addresses.`,
    );
  }
  const { size } = copy.type;
  const given = mallocInGuest(store, size);
  let isHandedOver = false;
  call.onHandover(() => {
    isHandedOver = true;
  });
  call.onEnd(() => isHandedOver || freeInGuest(store, given, size));
  store.bytes(given, size).set(store.bytes(address, size));
  return { address: given, length };
}

/** The argument for a pointer that C takes over, or frees. */
function lowerTaken(call: CallState, passing: Passing, value: unknown): Pointee {
  const { type, options, where } = passing;
  if (!isReference(value)) {
    if (options.freed) refuse(where, "an owner, a view, a handle, an address or null", value);
    return giveCopy(call, passing, value);
  }
  const pointee = lowerPointer(call, type, value, options, where);
  const shown = unwrapOwner(value);
  const claim = typeof value === "object" ? claimAt(call.store, pointee.address) : undefined;
  if (value instanceof Pointer) {
    // Such a function may only empty a struct, so it moves just the owners that would call it.
    const staysOwned = options.freed && !options.taken && !claim && !isOwnedValue(value);
    if (!staysOwned) handOver(call, passing, value);
  } else if ((claim && claim.shown === shown) || claim?.target === targetOf(type)) {
    fail(
      "ALREADY_OWNED",
      `${where} is taken over by C, and the ${claim.target.name} at ${hex(pointee.address)} has an owner. Pass that owner.`,
    );
  }
  if (options.freed && value instanceof Pointer && shown instanceof OpaqueHandle)
    call.onHandover(() => shown.end());
  return pointee;
}

export function lowerPointee(call: CallState, passing: Passing, value: unknown): Pointee {
  const { type, options, where } = passing;
  const pointee = isTaken(passing)
    ? lowerTaken(call, passing, value)
    : lowerPointer(call, type, value, options, where);
  const { elements = 0 } = options;
  if (pointee.address && pointee.length !== undefined && pointee.length < elements)
    fail("OUT_OF_BOUNDS", `${where} must have ${elements} elements, not ${pointee.length}.`);
  return pointee;
}

function lowerFunction(call: CallState, passing: Passing, value: unknown): number {
  const { type, where, options } = passing;
  const before = call.temporaries.length;
  const index = call.table.indexOf(call, type, value, where);
  const owner = value instanceof Pointer ? value : call.temporaries[before];
  // A released entry stays in the table for good.
  if (options.taken && owner) handOver(call, { ...passing, way: "pointer" }, owner);
  return index;
}

/** The value of an owner that is passed by value. Anything else is itself. */
function valueIn(call: CallState, passing: Passing, given: unknown): unknown {
  if (!(given instanceof Pointer) || passing.type.kind === "slice") return given;
  if (given.type.kind !== "foreign") checkIsA(given.type, passing.type, given.address);
  if (isTaken(passing)) handOver(call, passing, given);
  return given.value;
}

/** What wasm takes for an argument, or for a callback's result. Nothing for an empty struct. */
export function lower(call: CallState, passing: Passing, given: unknown): WasmValue | undefined {
  const { type, where, way, wasm } = passing;
  if (way === "function") return lowerFunction(call, passing, given);
  if (way === "pointer") return lowerPointee(call, passing, given).address;
  const value = valueIn(call, passing, given);
  if (way === "scalar") return lowerScalar(type, value, where);
  if (typeof value !== "object" && type.kind !== "slice")
    refuse(where, `an object with fields of ${type.name}`, value);
  if (value === undefined) refuse(where, `a ${type.name}`, value);
  const { address } = lendValue(call, type, value, where);
  if (way === "indirect") return address;
  scratch.setBigInt64(0, 0n);
  new Uint8Array(scratch.buffer).set(call.store.bytes(address, Math.min(type.size, 8)));
  return wasm && loadWasm(wasm, scratch, 0);
}
