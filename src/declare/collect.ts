// Finds the types that have to be declared, names them and orders them, for any target language.

import { fail, refuse, show } from "../types/error.js";
import { u8, u16, u32 } from "../types/scalars.js";
import { checkType, type Field, Type } from "../types/type.js";

/**
 * The types to declare. In a list, structs and unions are declared under their own names. In an
 * object, structs, unions and enumerations are declared under their keys. The structs and unions
 * that they contain or point to are declared too.
 */
export type TypeSet = readonly Type[] | Readonly<Record<string, Type>>;

export interface Enumeration {
  name: string;
  integer: Type;
  members: [name: string, value: number | bigint][];
}

export interface CollectedTypes {
  enumerations: Enumeration[];
  /** The structs and unions, each after those that it contains. */
  records: Type[];
  /** The names of the opaque types that they point to. */
  opaques: string[];
  /** The names of the records, and of the enumerations that were given one. */
  names: Map<Type, string>;
}

export const BANNER = "Written by keyheap/declare. Change the TypeScript types, not this file.";

export function isStructOrUnion(type: Type): boolean {
  return type.kind === "struct" || type.kind === "union";
}

/** Returns the element of an array of any number of dimensions, or else the type itself. */
export function innermostElement(type: Type): Type {
  return type.kind === "array"
    ? innermostElement(type.definition.element as Type)
    : plainRecordOf(type);
}

/**
 * Returns a record without what `tagged` or `aligned` has added, since it is declared only once.
 */
function plainRecordOf(type: Type): Type {
  return isStructOrUnion(type) ? (type.definition.alike ?? type) : type;
}

/** Returns the integer type of a text's code units. */
export function codeUnitOf(text: Type): Type {
  const bits = /^utf-(16|32)/.exec(text.definition.encoding ?? "")?.[1];
  return bits ? (bits === "16" ? u16 : u32) : u8;
}

/** A member as it was written, which is not always one field. */
export interface WrittenMember {
  name: string;
  type: Type;
  /** The member's position in its record, in bits. */
  position: number;
  width?: number;
  alignedTo?: number;
  isAnonymous?: boolean;
}

export function writtenMembers(record: Type): WrittenMember[] {
  const own = (record.definition.written ?? []).map(({ key, member, position }): WrittenMember => {
    const { type, width, isAnonymous } = member;
    // An array inherits the alignment that `aligned` gave its element, unless the record is packed.
    const inherited =
      type.kind === "array" && isRealigned(type) && record.definition.packed !== true
        ? type.align
        : undefined;
    return {
      name: key,
      type: plainRecordOf(type),
      position,
      width,
      isAnonymous,
      alignedTo: member.alignedTo ?? inherited,
    };
  });
  return [
    ...baseField(record).map(({ name, type }) => ({
      name,
      type: plainRecordOf(type),
      position: 0,
    })),
    ...own,
  ];
}

function isRealigned({ definition: { alike, element, kind, withLength }, align }: Type): boolean {
  if (alike) return withLength ? align !== alike.align : true;
  return kind === "array" && isRealigned(element as Type);
}

/** Whether each member is one field, and lies where its type and `packed: true` alone put it. */
export function hasOnlyPlainFields(record: Type): boolean {
  const isOdd = ({ width, alignedTo, isAnonymous }: WrittenMember): boolean =>
    width !== undefined || !!alignedTo || !!isAnonymous;
  return typeof record.definition.packed !== "number" && !writtenMembers(record).some(isOdd);
}

/** The types that a pointer, a slice or a function mentions. */
function mentionedBy(type: Type): Type[] {
  const { signature, underlying } = type.definition;
  const target = pointee(type.kind === "slice" ? (underlying as Type) : type);
  return (signature ?? [target]).flatMap((part) => (part ? plainRecordOf(part) : []));
}

/** What a pointer leads to. As in C, a pointer to an array points to its first element. */
export function pointee(type: Type): Type | undefined {
  const target = type.definition.target?.();
  return target && innermostElement(target);
}

/** A record's own fields, without those of its base. */
export function ownFields(record: Type): Field[] {
  const { fields = [], base } = record.definition;
  return fields.slice(base?.definition.fields?.length ?? 0);
}

/** A record's base as a first member, under a name that no field has. */
export function baseField(record: Type): Field[] {
  const { fields = [], base } = record.definition;
  let name = "base";
  while (fields.some((field) => field.name === name)) name += "_";
  return base ? [{ name, offset: 0, type: base }] : [];
}

export function baseAndFieldsOf(record: Type): Field[] {
  return [...baseField(record), ...ownFields(record)];
}

/** Returns the alignment that a record would get from its members alone. */
export function naturalAlignment(members: Field[]): number {
  return members.reduce((align, { type }) => Math.max(align, type.align), 1);
}

/** Whether a record's layout differs from the one that it would have if it were not packed. */
export function isPacked(record: Type): boolean {
  const members = baseAndFieldsOf(record);
  return (
    record.align < naturalAlignment(members) ||
    members.some(({ offset, type }) => offset % type.align !== 0)
  );
}

/**
 * Whether a value is a `Set`, a `Map` or the like, in which `Object.entries` would find no types.
 */
function isCollection(types: object): boolean {
  return Symbol.iterator in types && !Array.isArray(types);
}

function entriesOf(types: TypeSet): [string, Type][] {
  if (Object(types) !== types || types instanceof Type || isCollection(types)) {
    refuse(
      "The types to declare",
      "a list or an object of types, such as { Body }",
      types instanceof Type ? types.name : types,
    );
  }
  const isList = Array.isArray(types);
  return Object.entries(types).map(([key, value]) => {
    const type = checkType(value, `The entry ${show(key)} of the types to declare`);
    if (isStructOrUnion(type)) return [isList ? type.name : key, plainRecordOf(type)];
    if (type.kind !== "enumeration" && type.kind !== "flags") {
      refuse("A type to declare", "a struct, a union or an enumeration", type.name);
    }
    if (!isList) return [key, type];
    return fail(
      "INVALID_VALUE",
      `${type.name} has no name to declare it by. Pass an object, such as { Colour, Body }.`,
    );
  });
}

/**
 * Finds all that `types` needs declared. With `namesAnonymous`, the record of an anonymous member
 * is declared too, for a language that has no anonymous members.
 */
export function collectTypes(
  types: TypeSet,
  followPointers = true,
  namesAnonymous = false,
): CollectedTypes {
  const names = new Map<Type, string>();
  const taken = new Set<string>();
  const add = (name: string, type: Type): void => {
    const known = names.get(type);
    if (known === name) return;
    if (known !== undefined) {
      fail("INVALID_VALUE", `${show(known)} and ${show(name)} are one type. List it once.`);
    }
    if (taken.has(name)) {
      fail("INVALID_VALUE", `Two types are called ${show(name)}. List one under another key.`);
    }
    taken.add(name);
    names.set(type, name);
  };
  for (const [name, type] of entriesOf(types)) add(name, type);

  const records = new Set<Type>();
  const opaques = new Set<string>();
  /**
   * Visits a type that a member mentions. `chain` lists the pointers that lead from the member to
   * the type. It is empty if the member holds the type in place, which must then be declared first.
   */
  const reach = (type: Type, where: string, chain: Type[]): void => {
    if (chain.includes(type)) {
      fail("INVALID_VALUE", `${show(where)} is a pointer to its own type. Wrap it in a struct.`);
    }
    if (type.kind === "opaque" && type.name !== "void") opaques.add(type.name);
    if (!isStructOrUnion(type)) {
      for (const next of followPointers ? mentionedBy(type) : [])
        reach(next, where, [...chain, type]);
      return;
    }
    if (!names.has(type)) add(type.name, type);
    if (!chain.length) order(type);
  };
  const reachMembers = (record: Type, name: string | undefined): void => {
    for (const member of writtenMembers(record)) {
      if (member.isAnonymous && !namesAnonymous) reachMembers(member.type, name);
      else reach(innermostElement(member.type), `${name}.${member.name}`, []);
    }
  };
  const order = (record: Type): void => {
    if (records.has(record)) return;
    reachMembers(record, names.get(record));
    records.add(record);
  };

  const enumerations: Enumeration[] = [];
  // The loop also reaches the records that `order` finds behind pointers.
  for (const [type, name] of names) {
    const { element, members } = type.definition;
    if (element && members) {
      enumerations.push({ name, integer: element, members: Object.entries(members) });
    } else {
      order(type);
    }
  }
  return { enumerations, records: [...records], opaques: [...opaques], names };
}
