import { checkOptions } from "./arguments.js";
import { checkInteger, fail, labelOf, refuse, show } from "./error.js";
import type { Fields, StructType, Value } from "./infer.js";
import { makeViewReader } from "./struct-view.js";
import { checkType, isA, isUnsized, Type, type Writer } from "./type.js";
import { ADDRESS, bytesOf, isView, MARK, open, TYPE } from "./window.js";

const LARGEST_ALIGNMENT = 65536;

export interface StructOptions<F extends Fields, Base extends Fields, BaseNames extends string> {
  /** No padding, as with `__attribute__((packed))`. */
  packed?: boolean;
  /** At least this alignment, a power of two, as with `__attribute__((aligned(n)))`. */
  align?: number;
  /** A struct that this one starts with, laid out as a first member. */
  extends?: StructType<Base, BaseNames>;
  /** Runs once when the block dies, before the base's and the members' destructors. */
  destroy?: (view: Value<StructType<NoInfer<Base & F>>>) => void;
}

/** The latest struct of each name, by which a worker knows a block that another one made. */
export const structsByName = new Map<string, Type>();

/** Copies the bytes of a view of the same type. Returns false for any other value. */
export function copyView(type: Type, data: DataView, address: number, value: unknown): boolean {
  if (!isView(value) || !isA(value[TYPE], type)) return false;
  if (type.owns) {
    fail("ALREADY_OWNED", `A ${type.name} has owned fields, so it cannot be copied. Move them.`);
  }
  bytesOf(data, address, type.size).set(bytesOf(open(value).data, value[ADDRESS], type.size));
  return true;
}

function record(
  kind: "struct" | "union",
  name: string,
  members: Fields,
  { packed, align: least = 1, extends: base, destroy }: StructOptions<Fields, Fields, never>,
): Type {
  if (typeof name !== "string") refuse(`The name of a ${kind}`, "a string", name);
  // In an object literal, `__proto__: f32` sets the prototype and would vanish.
  if (Object(members) !== members || members instanceof Type || Array.isArray(members)) {
    refuse(
      `The fields of ${name}`,
      'an object of types (write __proto__ as ["__proto__"])',
      members,
    );
  }
  if (checkInteger(least, `The alignment of ${name}`, 1, LARGEST_ALIGNMENT) & (least - 1)) {
    refuse(`The alignment of ${name}`, "a power of two", least);
  }
  if (base !== undefined && base?.kind !== "struct")
    refuse(`The base of ${name}`, "a struct", base);
  if (destroy !== undefined && typeof destroy !== "function") {
    refuse(`The destructor of ${name}`, "a function", destroy);
  }

  const fields = [...(base?.definition.fields ?? [])];
  const byName = new Map(fields.map((field, index) => [field.name, index]));
  let size = base?.size ?? 0;
  let align = Math.max(least, base?.align ?? 1);
  for (const [fieldName, member] of Object.entries(members)) {
    const type = checkType(member, `${name}.${fieldName}`);
    if (isUnsized(type)) refuse(`${name}.${fieldName}`, "a type with a length", type.name);
    if (byName.has(fieldName)) refuse(`A field of ${name}`, "new to its base", fieldName);
    if (kind === "union" && !type.isPlain) {
      refuse(`${name}.${fieldName}`, "free of owned fields and destructors in a union", type.name);
    }
    const step = packed ? 1 : type.align;
    const offset = kind === "union" ? 0 : Math.ceil(size / step) * step;
    byName.set(fieldName, fields.length);
    fields.push({ name: fieldName, offset, type });
    size = Math.max(size, offset + type.size);
    align = Math.max(align, step);
  }
  size = checkInteger(Math.ceil(size / align) * align, `The size of ${name}`);

  const indexOf = (key: string): number =>
    byName.get(key) ??
    fail(
      "INVALID_VALUE",
      `${name} has no field ${show(key)}. It has ${[...byName.keys()].join(", ")}.`,
    );
  const entries = fields.map((field) => ({
    name: field.name,
    offset: field.offset,
    type: field.type,
    label: `${name}.${field.name}`,
  }));
  /** What an instance of a class gives, whose getters no loop lists. */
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
  const write: Writer = (data, address, value, where, stage) => {
    if (copyView(type, data, address, value)) return;
    if (typeof value !== "object" || !value)
      refuse(where, `an object with fields of ${name}`, value);
    // A spread copies none of a view's fields, which would then all be taken for zero.
    if (MARK in value && !isView(value)) {
      fail("INVALID_VALUE", `${where} was given a spread view. Spread toObject(view) instead.`);
    }
    const source =
      Object.getPrototypeOf(value) === Object.prototype ? value : fieldsIn(value, where);
    let next = 0;
    for (const key in source) {
      // Fields mostly come in their order, which saves looking them up.
      if (next >= entries.length || entries[next].name !== key) next = indexOf(key);
      const field = entries[next++];
      const member = (source as Record<string, unknown>)[key];
      if (member === undefined) continue;
      // A union's members overlap, and each expects zeroes.
      if (kind === "union") bytesOf(data, address, field.type.size).fill(0);
      field.type.write(data, address + field.offset, member, field.label, stage);
    }
  };
  const type: Type = new Type({
    kind,
    name,
    size,
    align,
    fields,
    base,
    destroy: destroy as (view: unknown) => void,
    write,
    makeReader: (generate) => makeViewReader(type, fields, generate),
  });
  structsByName.set(name, type);
  return Object.assign(type, { offsetOf: (key: string): number => fields[indexOf(key)].offset });
}

/** A C struct, laid out by the wasm32 ABI in the order of `fields`. */
export function struct<
  const Name extends string,
  F extends Fields,
  Base extends Fields = Record<never, never>,
  BaseNames extends string = never,
>(
  name: Name,
  fields: F,
  options: StructOptions<F, Base, BaseNames> = {},
): StructType<Base & F, Name | BaseNames> {
  checkOptions(options, "packed, align, extends, destroy", "struct");
  return record("struct", name, fields, options as never) as StructType<Base & F, Name | BaseNames>;
}

/** A C union. It cannot hold `owned` fields or destructors, since it does not know which is set. */
export function union<const Name extends string, F extends Fields>(
  name: Name,
  fields: F,
): StructType<F, Name> {
  return record("union", name, fields, {}) as StructType<F, Name>;
}
