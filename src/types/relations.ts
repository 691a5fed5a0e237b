// Questions about types: whether one can stand for another, and what lies at an offset inside one.

import { fail, hex } from "./error.js";
import type { Layout } from "./layout.js";
import { isUnsized, type Type } from "./type.js";
import { WeakValues } from "./weak.js";

const strings = /* @__PURE__ */ new WeakValues<Type>();

function firstSpeltLike(type: Type): Type {
  const { kind, element, length, target, alike } = type.definition;
  // A type with an alignment added must not share the pool of those that are spelt like it.
  if (alike) return type;
  if (kind === "chars") return strings.get(`${length}`) ?? strings.set(`${length}`, type);
  const part = kind === "array" ? element : target?.();
  return part ? canonical(part).memo.derived(kind + length, type) : type;
}

/**
 * Returns the first type that was spelt like this one. Arrays, pointers and strings are the same
 * type wherever they are spelt the same way, although each spelling may make a new object.
 */
export function canonical(type: Type): Type {
  return type.memo.canonical(type, firstSpeltLike);
}

function isSameType(one: Type, other: Type): boolean {
  return one === other || canonical(one) === canonical(other);
}

export function layoutOf(type: Type): Layout {
  const { kind, size, align, fields, element, length, members } = type.definition;
  return {
    kind,
    name: type.name,
    size,
    align,
    ...(type.owns && { owns: true }),
    ...(fields && {
      fields: fields.map(({ name, offset, type: part }) => ({
        name,
        offset,
        type: layoutOf(part),
      })),
    }),
    ...(element && { element: layoutOf(element) }),
    ...(length !== undefined && { length }),
    ...(members && { members }),
    ...type.definition.layout?.(),
  } as Layout;
}

/** Whether a value of `type` can stand where a `wanted` is asked for. */
export function isA(type: Type, wanted: Type): boolean {
  if (type === wanted) return true;
  const { kind, base, element, length, alike } = type.definition;
  const other = wanted.definition;
  if (alike || other.alike) return isA(alike ?? type, other.alike ?? wanted);
  if (kind !== other.kind) return false;
  if (kind === "chars") return true;
  if (kind === "array") {
    const isAsLong = other.length === undefined || other.length === length;
    return isAsLong && isSameType(element as Type, other.element as Type);
  }
  return isSameType(type, wanted) || (!!base && isA(base, wanted));
}

/** Returns a sentence on why two types differ if their names do not show it, and otherwise "". */
export function hintFor(type: Type, wanted: Type): string {
  if (type.name === wanted.name) return " The two have one name, and separate definitions.";
  return type.definition.isStandIn ? ` Define ${type.name} in this worker too.` : "";
}

export function checkIsA(type: Type, wanted: Type, address: number): void {
  if (isA(type, wanted)) return;
  fail(
    "TYPE_MISMATCH",
    `The block at ${hex(address)} is a ${type.name}, not a ${wanted.name}.${hintFor(type, wanted)}`,
  );
}

/** Whether a type is made of plain bytes. As in C, any memory may be read as such a type. */
export function isBytes(type: Type): boolean {
  const { kind, size, definition } = type;
  if (kind === "array") return isBytes(definition.element as Type);
  return (
    kind === "chars" || kind === "text" || kind === "opaque" || (kind === "scalar" && size === 1)
  );
}

/** Whether a pointer to this type takes the address of anything, as `void *` and `uint8_t *` do. */
export function standsForAnything(target: Type): boolean {
  return isBytes(target) && !target.isText;
}

/** Whether a value of `type` has a `wanted` at `offset`. Plain bytes can hold anything. */
export function containsAt(type: Type, offset: number, wanted: Type): boolean {
  if ((offset === 0 && isA(type, wanted)) || type.kind === "text") return true;
  const { kind, element, fields = [] } = type.definition;
  if (kind === "array" && element) {
    const part = wanted.definition.element;
    const isSlice = part && isSameType(part, element) && offset % element.size === 0;
    if (isSlice && offset + wanted.size <= type.size) return true;
    return (
      (element.isScalar && element.size === 1) || containsAt(element, offset % element.size, wanted)
    );
  }
  return fields.some((field) => {
    const inside = offset - field.offset;
    const isInside = inside >= 0 && (inside <= field.type.size || isUnsized(field.type));
    return isInside && containsAt(field.type, inside, wanted);
  });
}

/** Whether a type is nothing but `element`s, with no gap between them. */
function consistsOf(type: Type, element: Type): boolean {
  if (type.size === element.size && isA(type, element)) return true;
  const { kind, fields = [] } = type.definition;
  if (kind === "array") return consistsOf(type.definition.element as Type, element);
  const isDense = fields.reduce((sum, field) => sum + field.type.size, 0) === type.size;
  return (
    fields.length > 0 &&
    isDense &&
    fields.every((field) => !field.union && consistsOf(field.type, element))
  );
}

/** Whether a value of `type` has `count` of `element` in a row at `offset`, as a vector's fields are. */
export function containsRowAt(type: Type, offset: number, element: Type, count: number): boolean {
  const end = offset + count * element.size;
  const isWithin = type.kind === "array" || end <= type.size;
  if (type.size && isWithin && offset % element.size === 0 && consistsOf(type, element))
    return true;
  const { kind, fields = [] } = type.definition;
  const part = type.definition.element as Type;
  const parts = kind === "array" ? [{ offset: offset - (offset % part.size), type: part }] : fields;
  // If one part contains the whole row, that part may consist of nothing but elements.
  const isInside = (inner: { offset: number; type: Type }): boolean =>
    offset >= inner.offset &&
    end <= inner.offset + inner.type.size &&
    containsRowAt(inner.type, offset - inner.offset, element, count);
  if (parts.some(isInside)) return true;
  for (let index = 0; index < count; index++) {
    if (!containsAt(type, offset + index * element.size, element)) return false;
  }
  return true;
}

/** Calls `visit` with the type and address of each `owned` field of a value. */
export function forEachOwned(
  type: Type,
  address: number,
  visit: (field: Type, address: number) => void,
): void {
  if (type.kind === "owned") visit(type, address);
  if (type.kind === "owned" || !type.owns) return;
  const { fields = [], element, length = 0 } = type.definition;
  for (const field of fields) {
    if (field.type.owns) forEachOwned(field.type, address + field.offset, visit);
  }
  for (let index = 0; element && index < length; index++) {
    forEachOwned(element, address + index * element.size, visit);
  }
}

/** Whether a value of `type` could own a `child`, directly or through a chain of `owned` fields. */
export function mayOwn(type: Type, child: Type, seen = new Set<Type>()): boolean {
  if (!type.owns || seen.has(type)) return false;
  seen.add(type);
  const { fields = [], element, target, isStandIn } = type.definition;
  const held = target?.();
  const takesAnything = held && standsForAnything(held);
  if (isStandIn || takesAnything || (held && isA(child, held))) return true;
  const parts = [held, element, ...fields.map((field) => field.type)];
  return parts.some((part) => part && mayOwn(part, child, seen));
}
