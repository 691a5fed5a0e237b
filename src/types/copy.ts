// `toObject`, which copies a value out of the heap. Some bytes cannot be rebuilt from their
// JavaScript values: a union, a NaN's payload, or text that is not valid. A copy of those also
// keeps its original bytes, so that writing it back restores them.

import { charsOf } from "./chars.js";
import { HeapError } from "./error.js";
import type { Cell, Infer, Plain, Value, View } from "./infer.js";
import { isA } from "./relations.js";
import { type PointerFollower, type Type, targetOf } from "./type.js";
import {
  ADDRESS,
  bytesOf,
  COPY,
  checkView,
  isView,
  MARK,
  open,
  TYPE,
  type ViewState,
} from "./view.js";

/**
 * Returns the original bytes of a copy, if it is a copy of a `wanted`. The bytes are kept behind a
 * function, because a framework's reactive state would wrap a `DataView` in a proxy.
 */
type OriginalBytes = (wanted: Type) => DataView | undefined;

function originalFrom(type: Type, data: DataView): OriginalBytes {
  return (wanted) => (isA(type, wanted) ? data : undefined);
}

/**
 * Returns the copy of the string that a pointer field leads to. `read` is that string as the field
 * reads it. If it has a U+FFFD, which may stand for an invalid byte, it is decoded again for a
 * copy.
 */
function copyOfText(field: Type, data: DataView, address: number, read: string): unknown {
  if (!read.includes("\ufffd")) return read;
  const { size, definition } = targetOf(field);
  // No character takes more than four bytes.
  const room = size || Math.min(read.length * 4, data.byteLength - address);
  const { copy } = (definition.withLength?.(room) ?? charsOf(room)).definition;
  return copy?.(data, address, undefined as never);
}

/** Copies one value. It uses a queue instead of recursion, since a linked list can be very long. */
class Copier {
  readonly #services: PointerFollower | undefined;
  readonly #isJson: boolean;
  readonly #queue: (() => void)[] = [];
  /**
   * The copies of the children so far, by address. A block that is reached twice is copied once.
   */
  readonly #children = new Map<number, unknown>();

  constructor(services: PointerFollower | undefined, isJson: boolean) {
    this.#services = services;
    this.#isJson = isJson;
  }

  run(type: Type, data: DataView, address: number): unknown {
    const result = this.#copy(type, data, address, false);
    for (const fill of this.#queue) fill();
    return result;
  }

  #copy(declared: Type, data: DataView, address: number, isInUnion: boolean): unknown {
    const type = declared.definition.actual?.(data, address, this.#services) ?? declared;
    const { kind, fields, element, length = 0, target, read, copy } = type.definition;
    if (target) return this.#follow(type, data, address, isInUnion);
    if (read) {
      const value = ((!(this.#isJson && type.isText) && copy) || read)(
        data,
        address,
        this.#services as PointerFollower,
        isInUnion,
      );
      return this.#isJson && typeof value === "bigint" && !("toJSON" in Object(value))
        ? `${value}`
        : value;
    }
    const result: object = fields ? {} : [];
    let isExact = kind !== "union" && !declared.definition.fields?.some((field) => field.union);
    const part = (partType: Type, offset: number, isShared = false): unknown => {
      isExact &&= partType.definition.isExact?.(data, address + offset) ?? true;
      return this.#copy(partType, data, address + offset, isInUnion || isShared);
    };
    this.#queue.push(() => {
      for (const { name, type: member, offset, union } of fields ?? []) {
        const value = part(member, offset, !!union);
        const plain = { value, enumerable: true, writable: true, configurable: true };
        Object.defineProperty(result, name, plain);
      }
      for (let index = 0; element && index < length; index++) {
        (result as unknown[]).push(part(element, index * element.size));
      }
      if (isExact) return;
      const bytes = new DataView(bytesOf(data, address, type.size).slice().buffer);
      Object.defineProperty(result, MARK, { value: originalFrom(type, bytes) });
    });
    return result;
  }

  #follow(field: Type, data: DataView, address: number, isInUnion: boolean): unknown {
    const stored = data.getUint32(address, true);
    if (field.kind === "pointer" && !field.definition.target?.().isText) return stored;
    if (!stored || !this.#services) return stored || null;
    let child: unknown;
    try {
      child = this.#services.follow(field, address, stored);
    } catch (error) {
      // An inactive member of a union can hold any bits, so a bad pointer there is no error.
      if (isInUnion && error instanceof HeapError) return stored;
      throw error;
    }
    if (typeof child === "string" && !this.#isJson) return copyOfText(field, data, stored, child);
    if (!isView(child)) return child;
    if (!this.#children.has(stored)) {
      this.#children.set(stored, this.#copy(child[TYPE], open(child).data, stored, false));
    }
    return this.#children.get(stored);
  }
}

export function copyOf(view: ViewState, isJson: boolean): unknown {
  const { data, services } = open(view);
  return new Copier(services, isJson).run(view[TYPE], data, view[ADDRESS]);
}

/**
 * Copies a value out of the heap, with all that it owns. A borrowed pointer becomes its address.
 * A block that is reached twice is copied once.
 */
export function toObject<T extends Type = never>(view: Value<T>): Infer<T>;
export function toObject<T extends Type = never>(view: View<T>): Infer<T>;
export function toObject<T extends Type>(view: Cell<T>): Infer<T>;
export function toObject<V extends object>(view: V): Plain<V>;
export function toObject(view: unknown): unknown {
  const copy = (view as ViewState | undefined)?.[COPY]?.();
  return copy ?? copyOf(checkView(view, "The argument of toObject"), false);
}

function isEqual(copy: unknown, value: unknown): boolean {
  if (Object(copy) !== copy || Object(value) !== value) return Object.is(copy, value);
  const entries = Object.entries(copy as object);
  return (
    entries.length === Object.keys(value as object).length &&
    entries.every(([key, part]) => isEqual(part, (value as Record<string, unknown>)[key]))
  );
}

/** Whether `toObject` of the bytes at an address would give `value`. */
export function readsAs(type: Type, data: DataView, address: number, value: unknown): boolean {
  return !type.owns && isEqual(new Copier(undefined, false).run(type, data, address), value);
}

/**
 * Returns the bytes that `value` was copied from, if it is a copy of a `type` and has kept them.
 */
export function originalOf(value: object, type: Type): DataView | undefined {
  const original = (value as { [MARK]?: OriginalBytes })[MARK];
  return typeof original === "function" ? original(type) : undefined;
}

/**
 * Writes one field or element of a copy from its original bytes. It does so only if the user has
 * not changed the value, and the value alone would not give those bytes. Returns whether it wrote.
 */
export function restoreOriginalBytes(
  original: DataView,
  type: Type,
  offset: number,
  value: unknown,
  data: DataView,
  address: number,
): boolean {
  const isLost = type.definition.isExact?.(original, offset) === false;
  if (!isLost || !readsAs(type, original, offset, value)) return false;
  bytesOf(data, address + offset, type.size).set(bytesOf(original, offset, type.size));
  return true;
}
