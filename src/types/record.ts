// Writing a struct or a union from an object.

import { originalOf, restoreOriginalBytes } from "./copy.js";
import { fail, labelOf, refuse, show } from "./error.js";
import { isA } from "./relations.js";
import type { Field, Type, ValueWriter } from "./type.js";
import { type GivenMember, writeUnions } from "./union.js";
import { copyBytes, isView, MARK, TYPE } from "./view.js";

export function refuseField(name: string, fields: Field[], key: string): never {
  const names = fields.map((field) => field.name).join(", ");
  fail("INVALID_VALUE", `${name} has no field ${show(key)}. It has ${names}.`);
}

/**
 * Returns the `write` function of a record, which is a struct or a union. `typeOf` returns the
 * record's type. It is a function because the type cannot be made until its writer exists.
 */
export function recordWriter(typeOf: () => Type, name: string, fields: Field[]): ValueWriter {
  const byName = new Map(fields.map((field, index) => [field.name, index]));
  const entries = fields.map((field) => ({
    name: field.name,
    offset: field.offset,
    type: field.type,
    union: field.union,
    label: `${name}.${field.name}`,
  }));
  const hasUnion = fields.some((field) => field.union);
  /**
   * Copies the fields of a class instance to a plain object, since `for...in` skips its getters.
   */
  const fieldsIn = (value: object, where: string): object => {
    if (Symbol.iterator in value || (!isView(value) && labelOf(value))) {
      refuse(where, `an object with fields of ${name}`, value);
    }
    const keys = new Set(
      fields.map((field) => field.name).filter((key) => key in value && !(key in {})),
    );
    for (const key in value) keys.add(key);
    return Object.fromEntries([...keys].map((key) => [key, value[key as keyof object]]));
  };
  return (data, address, value, where, draft) => {
    const type = typeOf();
    if (typeof value !== "object" || !value)
      refuse(where, `an object with fields of ${name}`, value);
    // A view has a number here, a copy may have a function, and a literal has nothing.
    const mark = (value as { [MARK]?: unknown })[MARK];
    if (typeof mark === "number") {
      // Spreading a view copies none of its fields, so they would all silently be written as zero.
      if (!isView(value))
        fail("INVALID_VALUE", `${where} was given a spread view. Spread toObject(view) instead.`);
      if (isA(value[TYPE], type)) return copyBytes(type, data, address, value);
    }
    const original = mark === undefined ? undefined : originalOf(value, type);
    const source =
      Object.getPrototypeOf(value) === Object.prototype ? value : fieldsIn(value, where);
    const overlapping: GivenMember[] | undefined = hasUnion ? [] : undefined;
    let next = 0;
    for (const key in source) {
      // Fields mostly come in their order, which saves looking them up.
      if (next >= entries.length || entries[next].name !== key)
        next = byName.get(key) ?? refuseField(name, fields, key);
      const field = entries[next++];
      const member = (source as Record<string, unknown>)[key];
      if (member === undefined) continue;
      if (field.union) overlapping?.push([field, member]);
      else if (
        !original ||
        !restoreOriginalBytes(original, field.type, field.offset, member, data, address)
      )
        field.type.write(data, address + field.offset, member, field.label, draft);
    }
    if (overlapping) writeUnions(fields, data, address, overlapping, original, draft);
  };
}
