import { checkAlignment, checkOptions, isRecord } from "./arguments.js";
import { checkInteger, refuse } from "./error.js";
import type { Fields, FieldsOf, Members, SharedOf, StructType, Value } from "./infer.js";
import { place } from "./placement.js";
import { recordWriter, refuseField } from "./record.js";
import type { ShownStruct, ShownUnion } from "./shown.js";
import { declaredMemberOf, Type } from "./type.js";
import { WeakValues } from "./weak.js";

const LARGEST_PACKING = 16;

export interface UnionOptions {
  /** `true` is `__attribute__((packed))`, with no padding. A number is `#pragma pack(n)`. */
  packed?: boolean | number;
  /** The minimum alignment, which is a power of two, as with `__attribute__((aligned(n)))`. */
  align?: number;
}

export interface StructOptions<F extends Fields, Base extends Fields, BaseNames extends string>
  extends UnionOptions {
  /** A struct that this one starts with, laid out as a first member. */
  extends?: StructType<Base, BaseNames>;
  /** Runs once when the block dies, before the base's and the members' destructors. */
  destroy?: (view: NoInfer<Value<StructType<Base & F>>>) => void;
}

/** The latest struct of each name. */
const structsByName = /* @__PURE__ */ new WeakValues<Type>();
/**
 * Keeps structs that have destructors from being garbage-collected, up to a limit. A worker may
 * define such a struct and never refer to it again, only so that it can destroy other workers'
 * blocks.
 */
const pinnedStructs = new Map<string, Type>();
const MOST_KEPT = 512;

/**
 * Returns the latest struct of a name. A worker uses it to find the type of another worker's block.
 */
export function structNamed(name: string): Type | undefined {
  return structsByName.get(name);
}

/** @internal */
export function rememberStruct(type: Type): void {
  const { name } = type;
  structsByName.set(name, type);
  pinnedStructs.delete(name);
  if (type.destroys && pinnedStructs.size < MOST_KEPT) pinnedStructs.set(name, type);
}

function makeRecord(
  kind: "struct" | "union",
  name: string,
  members: Members,
  {
    packed = false,
    align: least = 1,
    extends: base,
    destroy,
  }: StructOptions<Fields, Fields, never>,
): Type {
  if (typeof name !== "string") refuse(`The name of a ${kind}`, "a string", name);
  // In an object literal, `__proto__: f32` sets the prototype and would vanish.
  if (!isRecord(members)) {
    refuse(
      `The fields of ${name}`,
      'an object of types (write __proto__ as ["__proto__"])',
      members,
    );
  }
  checkAlignment(least, `The alignment of ${name}`);
  if (base !== undefined && !(Type.is(base) && base.kind === "struct" && !base.definition.actual))
    refuse(`The base of ${name}`, "a struct with no tag or flexible member", base);
  if (destroy !== undefined && typeof destroy !== "function") {
    refuse(`The destructor of ${name}`, "a function", destroy);
  }

  if (packed && packed !== true)
    checkAlignment(packed, `The option packed of ${name}`, LARGEST_PACKING);

  const keys = Object.keys(members);
  const declared = keys.map((key) => declaredMemberOf(members[key], `${name}.${key}`));
  const isUnion = kind === "union";
  const { positions, size, align } = place(
    declared,
    isUnion,
    packed || false,
    Math.max(least, base?.align ?? 1),
    base?.size,
  );
  const union = { name, offset: 0, size: checkInteger(size, `The size of ${name}`) };
  const written = keys.map((key, index) => ({
    key,
    member: declared[index],
    position: positions[index],
  }));
  const fields = [...(base?.definition.fields ?? [])];
  const byName = new Map(fields.map((field) => [field.name, field]));
  for (const { key, member, position } of written) {
    for (const field of member.join(key, position, fields)) {
      if (byName.has(field.name))
        refuse(`A field of ${name}`, "new to its base and its anonymous members", field.name);
      if (isUnion && field.type.needsCleanup) {
        refuse(
          `${name}.${field.name}`,
          "free of owned fields and destructors in a union",
          field.type.name,
        );
      }
      if (isUnion) field.union = union;
      byName.set(field.name, field);
      fields.push(field);
    }
  }

  const type: Type = new Type({
    kind,
    name,
    size,
    align,
    fields,
    written,
    packed: packed || false,
    base,
    destroy: destroy as (view: unknown) => void,
    write: recordWriter(() => type, name, fields),
  });
  for (const { key, member } of written) member.finish?.(type, key);
  rememberStruct(type);
  return Object.assign(type, {
    offsetOf: (key: string): number => (byName.get(key) ?? refuseField(name, fields, key)).offset,
  });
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
  options?: StructOptions<F, Base, BaseNames>,
): ShownStruct<Base & F, Name | BaseNames>;
/** A C struct with anonymous members, whose fields become its own. */
export function struct<
  const Name extends string,
  M extends Members,
  Base extends Fields = Record<never, never>,
  BaseNames extends string = never,
>(
  name: Name,
  members: M,
  options?: StructOptions<FieldsOf<M>, Base, BaseNames>,
): ShownUnion<Base & FieldsOf<M>, Name | BaseNames, SharedOf<M>>;
export function struct(name: string, members: Members, options: object = {}): Type {
  checkOptions(options, "packed, align, extends, destroy", "struct");
  return makeRecord("struct", name, members, options);
}

/**
 * A C union. It cannot hold `owned` fields or destructors, since its active member is not known.
 */
export function union<const Name extends string, F extends Fields>(
  name: Name,
  fields: F,
  options?: UnionOptions,
): ShownUnion<F, Name, keyof F>;
/** A C union with anonymous members, whose fields become its own. */
export function union<const Name extends string, M extends Members>(
  name: Name,
  members: M,
  options?: UnionOptions,
): ShownUnion<FieldsOf<M>, Name, keyof FieldsOf<M>>;
export function union(name: string, members: Members, options: UnionOptions = {}): Type {
  checkOptions(options, "packed, align", "union");
  return makeRecord("union", name, members, options);
}
