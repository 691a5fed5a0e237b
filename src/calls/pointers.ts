// The argument for a pointer: the address of an owner, a view or a handle, or of a copy of a plain
// value that lasts for the call.

import { beforeTerminator, encodingOf } from "../encodings/text.js";
import { allocate, allocateArray, allocateString } from "../pointers/allocate.js";
import { addressFor } from "../pointers/draft.js";
import { Pointer } from "../pointers/pointer.js";
import { checkAttached, isRecord } from "../types/arguments.js";
import { fail, hex, refuse, show } from "../types/error.js";
import { isBytes } from "../types/relations.js";
import { u8 } from "../types/scalars.js";
import { isUnsized, type Type } from "../types/type.js";
import { isView, TYPE, type ViewState } from "../types/view.js";
import type { CallState } from "./call.js";
import { OpaqueHandle } from "./handle.js";
import { isPointerType, isVoid, type PassOptions, targetOf } from "./passing.js";

/** Where an argument is, and how many elements it has, if that is known. */
export interface Pointee {
  address: number;
  length: number | undefined;
}

const NULL: Pointee = { address: 0, length: 0 };

/** Whether a value has an address in the guest's memory already. */
export function isReference(value: unknown): boolean {
  if (typeof value === "number" || value === null) return true;
  return value instanceof Pointer || value instanceof OpaqueHandle || isView(value);
}

/** Whether it is a string of any length, as opposed to `cstrings` or text in a field. */
export function isString(type: Type): boolean {
  return isUnsized(type) && (type.kind === "chars" || !!type.definition.encoding);
}

/** The bytes of one element behind a pointer. Text counts in code units, and `void` in bytes. */
export function strideOf(target: Type): number {
  return isUnsized(target) ? target.align : target.size || 1;
}

function mismatch(where: string, target: Type, name: string, address: number): never {
  fail("TYPE_MISMATCH", `${where} must be a ${target.name}, not the ${name} at ${hex(address)}.`);
}

/** The view or handle that an owner of a tracked address stands for. Anything else is itself. */
export function unwrapOwner(value: unknown): unknown {
  if (!(value instanceof Pointer) || value.type.kind !== "foreign") return value;
  const shown: unknown = value.value;
  return shown instanceof OpaqueHandle || isView(shown) ? shown : value;
}

/** The address of an owner, a view or a handle, once it is known to suit a pointer of a `type`. */
export function addressOfReference(
  call: CallState,
  type: Type,
  given: unknown,
  where: string,
): number {
  if (given === null) return 0;
  const { store } = call;
  const target = targetOf(type);
  const value = unwrapOwner(given);
  if (value instanceof OpaqueHandle) {
    const { address } = value;
    if (value.store.memory !== store.memory)
      fail("WRONG_HEAP", `This ${value.type.name} belongs to another guest.`);
    const suits = value.type === target || isVoid(target);
    return suits ? address : mismatch(where, target, value.type.name, address);
  }
  const address = addressFor(store, type, target, value, where);
  if (!call.usesHandles || target.kind !== "opaque" || isVoid(target) || typeof value === "number")
    return address;
  const own = value instanceof Pointer ? value.state.pointee(target) : (value as ViewState)[TYPE];
  // A library may ask its caller for the bytes of an opaque struct.
  const suits = own === target || (own.kind === "array" && isBytes(own));
  return suits ? address : mismatch(where, target, own.name, address);
}

function typeOfReference(value: unknown): Type | undefined {
  return value instanceof Pointer ? value.type : isView(value) ? value[TYPE] : undefined;
}

/** The number of `target`s in what an owner or a view holds. A string ends at its NUL. */
function lengthOfReference(
  call: CallState,
  target: Type,
  value: unknown,
  address: number,
): number | undefined {
  const own = typeOfReference(unwrapOwner(value));
  if (!own || own.kind === "foreign") return undefined;
  const { size, align, isText } = own;
  const used = isText ? beforeTerminator(call.store.bytes(address, size), align).length : size;
  return Math.floor(used / strideOf(target));
}

function tagOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice("[object ".length, -1);
}

/** By tag, since a test runner's sandbox has classes of its own. */
function asBufferView(value: unknown): ArrayBufferView | undefined {
  if (ArrayBuffer.isView(value)) return value;
  const isBuffer = typeof value === "object" && !Array.isArray(value) && !isRecord(value);
  return isBuffer && tagOf(value).endsWith("ArrayBuffer")
    ? new Uint8Array(value as never as ArrayBuffer)
    : undefined;
}

function innermost(type: Type): Type {
  return type.kind === "array" ? innermost(type.definition.element as Type) : type;
}

/** Refuses a typed array whose elements C would take for something else. */
function checkElements(target: Type, array: ArrayBufferView, where: string): void {
  const element = innermost(target);
  const { BYTES_PER_ELEMENT: unit = 1 } = array as Partial<Uint8Array>;
  const wanted = element.definition.typedArray?.name;
  const isUnits = isString(element) || (element.isScalar && element.size === 1);
  const tag = tagOf(array);
  if (isVoid(element) || tag === wanted) return;
  if (isUnits && unit === strideOf(element) && !tag.startsWith("Float")) return;
  const advice = wanted ? `Pass a ${wanted}, or an array` : "Pass an array";
  fail(
    "TYPE_MISMATCH",
    `${where} points to ${target.name}, not to a ${tag}'s elements. ${advice}.`,
  );
}

/** A block with `bytes` in it, and then `padding` zeroes. */
function lendBytes(call: CallState, bytes: Uint8Array, padding: number): number {
  const size = Math.max(bytes.length + padding, 1);
  const address = call.hold(allocateArray(call.store, u8, size, call.entry));
  call.store.bytes(address, bytes.length).set(bytes);
  return address;
}

function lendArray(
  call: CallState,
  target: Type,
  array: ArrayBufferView,
  options: PassOptions,
  where: string,
): Pointee {
  call.noteIfInside(array);
  const inside = call.inside?.get(array);
  if (!inside) checkAttached(array, where);
  checkElements(target, array, where);
  const { byteOffset, byteLength } = inside ?? array;
  const length = Math.floor(byteLength / strideOf(target));
  if (byteLength < target.size && target.kind === "array")
    fail("OUT_OF_BOUNDS", `${where} must have the ${target.size} bytes of a ${target.name}.`);
  if (inside) return { address: byteOffset, length };
  call.lent ??= new Map();
  let lent = call.lent.get(array);
  if (!lent) {
    const bytes = new Uint8Array(array.buffer, byteOffset, byteLength);
    // Text that C is to read may lack its NUL. A buffer that it fills keeps its exact size.
    const mayBeRead = isString(target) && options.length === undefined && array.byteLength > 0;
    const padding = mayBeRead && !bytes.includes(0) ? strideOf(target) : 0;
    lent = { address: lendBytes(call, bytes, padding), isCopiedBack: false };
    call.lent.set(array, lent);
  }
  lent.isCopiedBack ||= !options.const;
  return { address: lent.address, length };
}

/** Text with a length may hold NULs. It is still terminated, for C that looks one unit further. */
function lendCounted(call: CallState, target: Type, text: string, where: string): Pointee {
  const encoding = encodingOf(target.definition.encoding ?? "utf-8");
  if (/\p{Cs}/u.test(text)) refuse(where, "well-formed Unicode", text);
  call.store.checkRoom(text.length);
  const bytes = encoding.encode(text) ?? refuse(where, `text that ${encoding.name} can hold`, text);
  return { address: lendBytes(call, bytes, encoding.unit), length: bytes.length / encoding.unit };
}

function lendString(
  call: CallState,
  target: Type,
  text: string,
  options: PassOptions,
  where: string,
): Pointee | undefined {
  // A `void *` that is neither constant nor counted is most often kept, as a callback's data is.
  const isData = isVoid(target)
    ? options.const || options.length !== undefined
    : target.kind === "scalar" && /^[iu]8$/.test(target.name);
  if (!isString(target) && !isData) return undefined;
  if (options.length !== undefined) return lendCounted(call, target, text, where);
  if (text.includes("\0")) refuse(where, "a string with no NUL", text);
  const { store, entry } = call;
  const isEncoded = target.kind === "text";
  const owner = isEncoded
    ? allocate(store, target, text, entry)
    : allocateString(store, text, entry);
  return { address: call.hold(owner), length: owner.type.size / strideOf(target) };
}

function lendList(
  call: CallState,
  target: Type,
  values: unknown[],
  where: string,
): Pointee | undefined {
  const { store, entry } = call;
  const { length } = values;
  if (isString(target) || target.kind === "opaque") return undefined;
  if (target.isText && isUnsized(target))
    return { address: call.hold(allocate(store, target, values, entry)), length };
  const isRows = Array.isArray(values[0]) || ArrayBuffer.isView(values[0]);
  if (target.kind === "array" && !isUnsized(target) && !isRows)
    return lendValue(call, target, values, where);
  const element = isUnsized(target) ? (target.definition.element as Type) : target;
  const staged = Array.from(values, (value) => stage(call, element, value, where));
  // C often looks for a null at the end of a list of pointers.
  if (isPointerType(element)) staged.push(null);
  return { address: call.hold(allocateArray(store, element, staged, entry)), length };
}

/** The address of a copy of one value of a type. */
export function lendValue(call: CallState, type: Type, value: unknown, where: string): Pointee {
  const staged = stage(call, type, value, where);
  return { address: call.hold(allocate(call.store, type, staged, call.entry)), length: 1 };
}

/** The argument for a pointer of a `type`. */
export function lowerPointer(
  call: CallState,
  type: Type,
  value: unknown,
  options: PassOptions,
  where: string,
): Pointee {
  if (value === null) return NULL;
  const target = targetOf(type);
  if (isReference(value) || !call.mayCopy) {
    const address = addressOfReference(call, type, value, where);
    const isMeasured = options.length !== undefined || options.elements !== undefined;
    return {
      address,
      length: isMeasured ? lengthOfReference(call, target, value, address) : undefined,
    };
  }
  const array = typeof value === "object" && asBufferView(value);
  let pointee: Pointee | undefined;
  if (array) pointee = lendArray(call, target, array, options, where);
  else if (typeof value === "string") pointee = lendString(call, target, value, options, where);
  else if (Array.isArray(value)) pointee = lendList(call, target, value, where);
  else if (isRecord(value) && target.definition.fields)
    pointee = lendValue(call, target, value, where);
  return pointee ?? refuse(where, describeArguments(target), value);
}

function describeArguments(target: Type): string {
  const others = "an owner, a view, an address or null";
  if (isVoid(target)) return `a typed array, ${others}`;
  if (target.kind === "opaque") return `a ${target.name}: a handle, ${others}`;
  if (isString(target)) return `a string, a typed array, ${others}`;
  return `${target.definition.fields ? `an object with fields of ${target.name}` : `an array of ${target.name}`}, ${others}`;
}

/** Whether a value of a type can hold something that must be copied apart from it. */
function hasPointers({ kind, definition: { fields, element } }: Type): boolean {
  if (kind === "pointer" || kind === "slice") return true;
  return fields ? fields.some(({ type }) => hasPointers(type)) : !!element && hasPointers(element);
}

/**
 * An initialiser for a `type` in which each string, array and object that a pointer is given has
 * been copied for the call, and replaced by its address. The user's own value is left as it is.
 */
export function stage(call: CallState, type: Type, value: unknown, where: string): unknown {
  if (value == null || typeof value === "number" || !hasPointers(type)) return value;
  if (type.kind === "pointer") return lowerPointer(call, type, value, {}, where).address;
  if (type.kind === "slice") {
    const isPlain = typeof value === "string" || Array.isArray(value) || ArrayBuffer.isView(value);
    const start = type.definition.underlying as Type;
    return isPlain && call.mayCopy ? lowerPointer(call, start, value, { length: 0 }, where) : value;
  }
  const { fields, element } = type.definition;
  if (element && Array.isArray(value))
    return value.map((part) => stage(call, element, part, `An element of ${where}`));
  if (!fields || isView(value) || !isRecord(value)) return value;

  call.copying ??= new Set();
  if (call.copying.has(value))
    fail("INVALID_VALUE", `${where} is ${show(value)} that contains itself. Allocate it instead.`);
  call.copying.add(value);
  let staged = value;
  for (const { name, type: member } of fields) {
    if (!hasPointers(member) || (name in {} && !Object.hasOwn(value, name))) continue;
    const given: unknown = Reflect.get(value, name);
    const part = stage(call, member, given, `${type.name}.${name}`);
    if (part === given) continue;
    // The copy keeps what `toObject` hides on its result, and the getters of a class.
    if (staged === value) staged = thaw(value);
    Object.defineProperty(staged, name, { value: part, enumerable: true, configurable: true });
  }
  call.copying.delete(value);
  return staged;
}

/** An object with the same properties, each of which can be replaced. */
function thaw(value: object): object {
  const isLiteral = Object.getPrototypeOf(value) === Object.prototype;
  if (!isLiteral) return Object.create(value);
  const copy = {};
  for (const key of Reflect.ownKeys(value)) {
    const descriptor = Object.getOwnPropertyDescriptor(value, key);
    Object.defineProperty(copy, key, { ...descriptor, configurable: true });
  }
  return copy;
}
