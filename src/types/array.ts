import { checkAttached } from "./arguments.js";
import { originalOf, restoreOriginalBytes } from "./copy.js";
import { checkInteger, fail, hex, refuse, show } from "./error.js";
import type { ArrayType } from "./infer.js";
import { isA } from "./relations.js";
import { checkSized, Type, type TypedArrayClass } from "./type.js";
import { copyBytes, isView, TYPE } from "./view.js";

export function outOfBounds(type: Type, address: number, index: unknown): never {
  const hint = Object(index) === index ? " To set many elements, use assign()." : "";
  fail(
    "OUT_OF_BOUNDS",
    `Index ${show(index)} is outside the ${type.name} at ${hex(address)}.${hint}`,
  );
}

export function lengthOf(values: unknown, where: string): number {
  if (ArrayBuffer.isView(values)) checkAttached(values, where);
  const length = typeof values === "object" && (values as ArrayLike<unknown> | null)?.length;
  return typeof length === "number"
    ? checkInteger(length, "A length")
    : refuse(where, "an array", values);
}

/**
 * Whether `values` is the element's own kind of typed array, so that it can be copied unchecked.
 */
export function isMatchingTypedArray(
  element: Type,
  values: unknown,
): values is InstanceType<TypedArrayClass> {
  const { kind, name, definition } = element;
  return (
    kind === "scalar" &&
    name !== "bool" &&
    !!definition.typedArray &&
    values instanceof definition.typedArray
  );
}

function makeArray(element: Type, length?: number): Type {
  if (element.size % element.align)
    refuse("The size of an element", `a multiple of its alignment, ${element.align}`, element.size);
  const type: Type = new Type({
    kind: "array",
    // As in C, the outer length comes first.
    name: () =>
      element.name.replace(element.kind === "array" ? /(\[\d+\])+$/ : /$/, `[${length ?? ""}]$&`),
    size: checkInteger(element.size * (length ?? 0), "The size of an array"),
    align: element.align,
    element,
    length,
    write(data, address, value, where, draft) {
      if (isView(value) && isA(value[TYPE], type)) return copyBytes(type, data, address, value);
      const count = lengthOf(value, where);
      if (count > (length ?? 0)) {
        fail("OUT_OF_BOUNDS", `${where} has room for ${length} elements, not ${count}.`);
      }
      const values = (isView(value) ? [...(value as never as [])] : value) as ArrayLike<unknown>;
      if (isMatchingTypedArray(element, values) && address % element.size === 0) {
        const Typed = element.definition.typedArray as TypedArrayClass;
        return new Typed(data.buffer, address, count).set(values);
      }
      const original = originalOf(values, arrayOf(element));
      const whereInside = `An element of ${where}`;
      for (let index = 0, offset = 0; index < count; index++, offset += element.size) {
        const part = values[index];
        const isKnown = original && offset < original.byteLength;
        if (!isKnown || !restoreOriginalBytes(original, element, offset, part, data, address))
          element.write(data, address + offset, part, whereInside, draft);
      }
    },
  });
  return type;
}

export function arrayOf(element: Type, length?: number): Type {
  return element.memo.atLength(element, length, makeArray);
}

/**
 * C's `T[length]`. Without a length it is an array of any length, which a pointer, an `owned` field
 * or the key index can refer to.
 */
export function array<Element extends Type>(element: Element, length?: number): ArrayType<Element> {
  if (length !== undefined) checkInteger(length, "The length of an array");
  return arrayOf(checkSized(element, "The element of an array"), length) as ArrayType<Element>;
}
