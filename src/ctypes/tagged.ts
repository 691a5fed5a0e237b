import { originalOf, readsAs } from "../types/copy.js";
import { fail, refuse, show } from "../types/error.js";
import type {
  Cases,
  Fields,
  StructType,
  TaggedType,
  TagsOf,
  UnionType,
  VariantsOf,
} from "../types/infer.js";
import { isA } from "../types/relations.js";
import { rememberStruct } from "../types/struct.js";
import { checkType, type Field, Type, type ValueReader, type ValueWriter } from "../types/type.js";
import { isView, TYPE } from "../types/view.js";
import { integerOf, toInteger } from "./integers.js";

function membersIn({ type }: Field): Field[] {
  return type.kind === "union" ? (type.definition.fields as Field[]) : [];
}

/** Returns a type with the same bytes as `type`, of which `toObject` copies only `fields`. */
function narrowed(type: Type, fields: Field[]): Type {
  const alike = type.definition.alike ?? type;
  return new Type({ ...type.definition, fields, alike, actual: undefined });
}

/**
 * A struct or a union in which the field `tag` says which member of a union is active. `cases`
 * gives the active member or members for each value of the tag. Without `cases`, the active member
 * is the one that has the name of the tag's value. A copy has only the active member, and
 * TypeScript narrows a view or a copy by the tag.
 */
export function tagged<
  F extends Fields,
  Names extends string,
  Tag extends keyof F & string,
  Shared extends PropertyKey = never,
  const C extends Cases = { [Name in TagsOf<F[Tag]>]: Name },
>(
  record: UnionType<F, Names, Shared> | StructType<F, Names>,
  tag: Tag,
  cases?: C,
): TaggedType<VariantsOf<F, Shared, Tag, C>, F, Names>;
export function tagged(record: Type, tag: string, cases?: Cases): unknown {
  const { definition, name } = checkType(record, "The first argument of tagged");
  const { fields } = definition;
  if (!fields || definition.actual) {
    refuse(
      "The first argument of tagged",
      "a struct or a union with no tag or flexible member",
      name,
    );
  }
  const tagField = fields.find((field) => field.name === tag);
  const base = tagField && (tagField.type.definition.underlying ?? tagField.type);
  if (!tagField || !base || !integerOf(base) || base.kind === "flags" || base.name === "bool") {
    refuse(`The tag of ${name}`, "the name of a field that is an enumeration or an integer", tag);
  }
  const readTag = tagField.type.definition.read as ValueReader;
  const shared = fields.filter((field) => field.union && field !== tagField);
  const holders = fields.filter((field) => !field.union && membersIn(field).length);
  const choices = [...shared, ...holders.flatMap(membersIn)].map((field) => field.name);
  const named = Object.keys(base.definition.members ?? {});
  if (cases !== undefined && Object(cases) !== cases)
    refuse(`The cases of ${name}`, "an object", cases);
  const entries = cases
    ? Object.entries(cases)
    : named.filter((key) => choices.includes(key)).map((key) => [key, key] as const);
  if (!entries.length) {
    fail(
      "INVALID_VALUE",
      `No value of ${name}.${tag} is named like a member of a union. Give the cases.`,
    );
  }

  /** Returns the tag's integer as a string, whether it is given as a name, a number or a bigint. */
  const keyOf = (value: unknown, where: string): string =>
    `${typeof value === "string" ? toInteger(base, value, where) : value}`;
  const activeByTag = new Map<string, string[]>();
  for (const [key, members] of entries) {
    const where = `A case of ${name}`;
    const isNumber = /^-?\d+$/.test(key) && !named.includes(key);
    const integer = base.size === 8 && isNumber ? BigInt(key) : Number(key);
    if (isNumber) toInteger(integerOf(base) as Type, integer, where);
    const active = members === null ? [] : [members].flat();
    for (const member of active) {
      if (!choices.includes(member))
        refuse(`The case ${show(key)} of ${name}`, `null or one of ${choices.join(", ")}`, member);
    }
    activeByTag.set(keyOf(isNumber ? integer : key, where), active);
  }
  const all = [...activeByTag.values()].flat();
  const chosen = holders.filter((field) =>
    membersIn(field).some((member) => all.includes(member.name)),
  );

  const caseOf = (active: string[]): Type => {
    const isActive = (field: Field): boolean => active.includes(field.name);
    const kept = fields.filter((field) => !shared.includes(field) || isActive(field));
    const narrow = (field: Field): Field =>
      chosen.includes(field)
        ? { ...field, type: narrowed(field.type, membersIn(field).filter(isActive)) }
        : field;
    return narrowed(record, kept.map(narrow));
  };
  const types = new Map([...activeByTag].map(([key, active]) => [key, caseOf(active)]));
  const otherwise = caseOf([]);

  const checkActive = (value: Record<string, unknown>, given: unknown, where: string): void => {
    const active = activeByTag.get(keyOf(given ?? 0, `${name}.${tag}`)) ?? [];
    const check = (holder: unknown, members: Field[]): void => {
      if (Object(holder) !== holder || isView(holder)) return;
      for (const { name: member } of members) {
        const isGiven =
          Object.hasOwn(holder as object, member) &&
          Reflect.get(holder as object, member) !== undefined;
        if (!isGiven || active.includes(member)) continue;
        const has = active.length ? active.join(" and ") : "no member";
        fail(
          "INVALID_VALUE",
          `${where} has ${has} when ${tag} is ${show(given ?? 0)}, and not ${member}.`,
        );
      }
    };
    check(value, shared);
    for (const holder of chosen) check(value[holder.name], membersIn(holder));
  };
  const write: ValueWriter = (data, address, value, where, draft) => {
    if (Object(value) !== value || (isView(value) && isA(value[TYPE], record))) {
      return record.write(data, address, value, where, draft);
    }
    const object = value as Record<string, unknown>;
    const given = object[tag];
    checkActive(object, given, where);
    // If the tag is itself in the union, the member would overwrite it. So the tag is written last.
    const isLast = !!tagField.union && given !== undefined;
    const rest = isLast && !originalOf(object, record) ? { ...object, [tag]: undefined } : object;
    record.write(data, address, rest, where, draft);
    const at = address + tagField.offset;
    if (isLast && !readsAs(tagField.type, data, at, given))
      tagField.type.write(data, at, given, `${name}.${tag}`);
  };

  const type = new Type({
    ...definition,
    alike: definition.alike ?? record,
    write,
    actual: (data, address, services) =>
      types.get(keyOf(readTag(data, address + tagField.offset, services as never), name)) ??
      otherwise,
    layout: () => ({
      tag: {
        field: tag,
        cases: Object.fromEntries(activeByTag),
        members: shared.map((field) => field.name),
        unions: chosen.map((field) => field.name),
      },
    }),
  });
  rememberStruct(type);
  return Object.assign(type, { offsetOf: Reflect.get(record, "offsetOf") });
}
