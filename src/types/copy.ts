// Copying a value out of the heap, and what a copy remembers so that it can be written back.

import { charsOf } from "./chars.js";
import { HeapError } from "./error.js";
import type { Cell, Infer, Plain, Value, View } from "./infer.js";
import { isA } from "./relations.js";
import type { Follower, Type } from "./type.js";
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
 * Gives the bytes behind a copy whose values do not say all that they held, if they are a
 * `wanted`'s. It is a function, since reactive state would wrap an object.
 */
type Original = (wanted: Type) => DataView | undefined;

function remembering(type: Type, data: DataView): Original {
  return (wanted) => (isA(type, wanted) ? data : undefined);
}

/** The copy of the text that a field leads to, which has been `read` with U+FFFD for stray bytes. */
function copyOfText(field: Type, data: DataView, address: number, read: string): unknown {
  if (!read.includes("\ufffd")) return read;
  const { size, definition } = (field.definition.target as () => Type)();
  // No character takes more than four bytes.
  const room = size || Math.min(read.length * 4, data.byteLength - address);
  const { copy } = (definition.withLength?.(room) ?? charsOf(room)).definition;
  return copy?.(data, address, undefined as never);
}

/** A queue and not recursion, since a list can be a million nodes long. */
class Copier {
  readonly #services: Follower | undefined;
  readonly #isJson: boolean;
  readonly #queue: (() => void)[] = [];
  /** A block that is reached twice is copied once. */
  readonly #children = new Map<number, unknown>();

  constructor(services: Follower | undefined, isJson: boolean) {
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
        this.#services as Follower,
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
      Object.defineProperty(result, MARK, { value: remembering(type, bytes) });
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
      // A member that is not the active one holds anything.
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

/** Whether copying some bytes would give `value`. */
export function readsAs(type: Type, data: DataView, address: number, value: unknown): boolean {
  return !type.owns && isEqual(new Copier(undefined, false).run(type, data, address), value);
}

/** The bytes that `value` was copied from, if it remembers them and they are a `type`'s. */
export function originalOf(value: object, type: Type): DataView | undefined {
  const original = (value as { [MARK]?: Original })[MARK];
  return typeof original === "function" ? original(type) : undefined;
}

/** Writes one part of a copy as the bytes that it came from, if it is unchanged. */
export function restore(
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
