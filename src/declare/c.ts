import { checkOptions } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import { place, placeBits } from "../types/placement.js";
import { isUnsized, type Type } from "../types/type.js";
import { RESERVED, Spellings } from "./c-names.js";
import {
  BANNER,
  type CollectedTypes,
  codeUnitOf,
  collectTypes,
  type Enumeration,
  hasOnlyPlainFields,
  innermostElement,
  isPacked,
  isStructOrUnion,
  ownFields,
  pointee,
  type TypeSet,
  type WrittenMember,
  writtenMembers,
} from "./collect.js";
import { cannotExpress, checkDistinct, checkIdentifier } from "./names.js";

export interface COptions {
  /**
   * Writes the checks alone, to include after a header that already defines the types. A key may
   * then be a tag, such as `"struct timespec"`.
   */
  checksOnly?: boolean;
}

const SCALARS: Record<string, string> = {
  f16: "__fp16",
  f32: "float",
  f64: "double",
  bool: "bool",
};

// __builtin_classify_type tells a float from an integer of the same size, in C and in C++.
const CHECK_MACROS = `#ifdef __cplusplus
#define KEYHEAP_ASSERT static_assert
#else
#define KEYHEAP_ASSERT _Static_assert
#endif
#define KEYHEAP_TYPE(T, size, align) \\
  KEYHEAP_ASSERT(sizeof(T) == size && __alignof__(T) == align, \\
                 #T " must have size " #size " and alignment " #align)
#define KEYHEAP_FIELD(T, field, offset, size, is_float) \\
  KEYHEAP_ASSERT(offsetof(T, field) == offset && sizeof(((T *)0)->field) == size && \\
                     (__builtin_classify_type(((T *)0)->field) == \\
                      __builtin_classify_type(0.0)) == is_float, \\
                 #T "." #field " differs from its TypeScript definition: " #size \\
                 " bytes at offset " #offset)`;

interface Header {
  /** Each type's name as it is written. */
  names: Map<Type, string>;
  spellings: Spellings;
  /** The definitions of the slices that it uses. */
  slices: Set<string>;
}

/**
 * Returns the C declaration of `name` as a `type`. It avoids the typedefs whose names are `hidden`
 * here.
 */
function declarator(type: Type, name: string, header: Header, hidden: string[] = []): string {
  const { kind, element, length, signature, underlying } = type.definition;
  const of = (part: Type, inner: string): string => declarator(part, inner, header, hidden);
  if (kind === "array") return of(element as Type, `${name}[${length ?? ""}]`);
  if (type.isText) {
    const unit = codeUnitOf(type);
    const array = `${name}[${type.size / unit.size || ""}]`;
    return unit.size > 1 ? of(unit, array) : `char ${array}`;
  }
  if (signature) {
    const [result, ...parameters] = signature;
    const inner = `(*${name})(${parameters.map((part) => of(part, "").trim()).join(", ") || "void"})`;
    return result ? of(result, inner) : `void ${inner}`;
  }
  if (kind === "slice") return `${sliceOf(underlying as Type, header)} ${name}`;
  const target = pointee(type);
  if (target?.isText) {
    if (target.name === "cstrings") return `char **${name}`;
    const unit = codeUnitOf(target);
    return `${kind === "pointer" ? "const " : ""}${unit.size > 1 ? of(unit, `*${name}`) : `char *${name}`}`;
  }
  if (target) return of(target, `*${name}`);
  if (kind === "opaque")
    return type.name === "void"
      ? `void ${name}`
      : `struct ${header.spellings.of("type", type.name)} ${name}`;
  // A record is written with its tag, as in `struct Body`, because a field cannot hide a tag.
  if (isStructOrUnion(type)) return `${kind} ${header.names.get(innermostElement(type))} ${name}`;
  const scalar = (element ?? type).name;
  const integer = `${scalar[0] === "u" ? "u" : ""}int${scalar.slice(1)}`;
  const typedefs = [header.names.get(type), SCALARS[scalar] ?? `${integer}_t`];
  const usable = typedefs.find((typedef) =>
    typedef?.split(/\W+/).every((word) => !hidden.includes(word)),
  );
  return `${usable ?? `__${integer.toUpperCase()}_TYPE__`} ${name}`;
}

/**
 * Returns the struct for a slice, and adds its definition to the header. It cannot be defined in
 * place, because a slice may be a parameter and C++ allows no definition there.
 */
function sliceOf(start: Type, header: Header): string {
  const body = `{ ${declarator(start, "address", header)}; size_t length; }`;
  // Other generated headers may define the same slice, so its name is made from its element type.
  const name = `keyheap_slice_${body
    .slice(2, body.indexOf(";"))
    .replace(/\bstruct |address/g, "")
    .replaceAll("*", " p ")
    .trim()
    .replace(/\W+/g, "_")}`;
  header.slices.add(
    `#ifndef KEYHEAP_HAS_${name}\n#define KEYHEAP_HAS_${name}\nstruct ${name} ${body};\n#endif`,
  );
  return `struct ${name}`;
}

function attributesOf(attributes: string[]): string {
  return attributes.length ? ` __attribute__((${attributes.join(", ")}))` : "";
}

/** The names of a record's fields and bases, with those of its anonymous members. */
function fieldNamesIn(record: Type): string[] {
  return writtenMembers(record).flatMap(({ name, type, isAnonymous }) =>
    isAnonymous ? fieldNamesIn(type) : name,
  );
}

function memberLines(
  member: WrittenMember,
  record: Type,
  header: Header,
  hidden: string[],
  isInPack: boolean,
): string[] {
  const { type, width, alignedTo, isAnonymous } = member;
  const isLowered = alignedTo && alignedTo < type.align && width === undefined;
  const suffix = attributesOf(
    alignedTo ? [...(isLowered ? ["packed"] : []), `aligned(${alignedTo})`] : [],
  );
  if (isAnonymous && width === undefined) {
    if (alignedTo)
      cannotExpress(
        "C",
        `the anonymous ${type.name}`,
        "it has an alignment of its own. Give that to its first field",
      );
    return recordLines(type, `__extension__ ${type.kind}`, header, hidden, isInPack);
  }
  const name = isAnonymous ? "" : header.spellings.of("field", member.name);
  if (width !== undefined)
    return [`${declarator(type, name, header, hidden).trim()} : ${width}${suffix};`];
  // C forbids a struct that has only a flexible member, but compilers accept `[0]` in its place.
  const text = declarator(type, name, header, hidden).replace(
    "[]",
    fieldNamesIn(record).length > 1 ? "[]" : "[0]",
  );
  return [
    `${isUnsized(type) ? "__extension__ " : ""}${text}${suffix};${type.owns ? " /* owns */" : ""}`,
  ];
}

function recordLines(
  record: Type,
  head: string,
  header: Header,
  hidden: string[],
  isInPack = false,
): string[] {
  const { packed: packing = false } = record.definition;
  const members = writtenMembers(record);
  const packed = hasOnlyPlainFields(record) ? isPacked(record) : packing;
  const placed = members.map(({ type: { size, align }, ...rest }) => ({
    ...rest,
    size,
    align,
    rule: rest.width === undefined ? undefined : placeBits,
  }));
  const { align } = place(placed, record.kind === "union", packed);
  const attributes = [
    ...(packed === true ? ["packed"] : []),
    ...(record.align > align ? [`aligned(${record.align})`] : []),
  ];
  const body = members.flatMap((member) =>
    memberLines(member, record, header, hidden, typeof packed === "number"),
  );
  if (!record.size && !fieldNamesIn(record).length && !head.startsWith("__"))
    body.push("char keyheap_empty[0]; /* C++ would give it a size of 1 */");
  const lines = [`${head} {`, ...body.map((line) => `  ${line}`), `}${attributesOf(attributes)};`];
  if (typeof packed === "number")
    return [`#pragma pack(push, ${packed})`, ...lines, "#pragma pack(pop)"];
  return isInPack ? ["#pragma pack(push)", "#pragma pack()", ...lines, "#pragma pack(pop)"] : lines;
}

function defineCRecord(record: Type, header: Header): string {
  // In C++ a field hides a typedef of the same name, and a line may not start with `import` or
  // `module`.
  const hidden = [...fieldNamesIn(record), "import", "module"];
  return recordLines(record, `${record.kind} ${header.names.get(record)}`, header, hidden).join(
    "\n",
  );
}

/** Writes a typedef and macros, since a C enum is as wide as an int and cannot hold every u32. */
function defineEnumeration({ name, integer, members }: Enumeration, header: Header): string {
  const spelling = header.spellings.of("type", name);
  // The macro that chooses between a type's two spellings is undefined at the end of the header,
  // and constants are expanded later than that. So such a type's constants are cast to its integer.
  const cast = spelling === name ? name : declarator(integer, "", header).trim();
  const lines = members.map(
    ([member, value]) =>
      `\n#define ${name}_${member} ((${cast})${integer.size > 4 ? `${BigInt.asUintN(64, BigInt(value))}ULL` : value})`,
  );
  return `typedef ${declarator(integer, spelling, header)};${lines.join("")}`;
}

function cLayoutChecks(record: Type, name: string, spell: (field: string) => string): string {
  const lines = ownFields(record).map(({ name: field, offset, type }) => {
    // C can give neither the offset of a bit-field nor the size of a flexible member.
    if (type.kind === "bits") return "";
    if (type.kind === "flexible") {
      return `KEYHEAP_ASSERT(offsetof(${name}, ${spell(field)}) == ${offset}, "${record.name.replace(/\W/g, "_")}.${field} must be at offset ${offset}");\n`;
    }
    const isFloat = type.kind === "scalar" && type.name[0] === "f";
    return `KEYHEAP_FIELD(${name}, ${spell(field)}, ${offset}, ${type.size}, ${+isFloat});\n`;
  });
  return `${lines.join("")}KEYHEAP_TYPE(${name}, ${record.size}, ${record.align});`;
}

function withMacros(parts: string[]): string[] {
  return [
    CHECK_MACROS,
    ...parts,
    "#undef KEYHEAP_ASSERT\n#undef KEYHEAP_TYPE\n#undef KEYHEAP_FIELD",
  ];
}

/**
 * Returns the checks for `checksOnly`. The names belong to the user's header, where they may be
 * macros, so they are written unchanged.
 */
function checksAlone({ records, names }: CollectedTypes): string[] {
  return withMacros(
    records.map((record) => {
      const name = names.get(record) as string;
      checkIdentifier("C", RESERVED.checked, name.replace(/^(struct|union) /, ""));
      return cLayoutChecks(record, name, (field) =>
        checkIdentifier("C", RESERVED.checked, field, name),
      );
    }),
  );
}

function definitions({ enumerations, records, opaques, names }: CollectedTypes): string[] {
  const types = [...names.values()].map((name) => checkIdentifier("C", RESERVED.type, name));
  const fields = records.flatMap((record) =>
    fieldNamesIn(record).map((name) =>
      checkIdentifier("C", RESERVED.field, name, names.get(record)),
    ),
  );
  const constants = enumerations.flatMap(({ name, members }) =>
    members.map(([member]) => checkIdentifier("C", RESERVED.constant, `${name}_${member}`, name)),
  );
  const taken = [...constants, ...new Set([...types, ...fields, "keyheap_empty"])];
  checkDistinct("C", taken);

  const spellings = new Spellings(taken);
  const spelt = new Map([...names].map(([type, name]) => [type, spellings.of("type", name)]));
  const header = { names: spelt, spellings, slices: new Set<string>() };
  const nameOf = (record: Type): string => spelt.get(record) as string;
  const spellField = (field: string): string => spellings.of("field", field);
  const defined = records.map((record) => defineCRecord(record, header));
  return spellings.surround([
    ...enumerations.map((enumeration) => defineEnumeration(enumeration, header)),
    records.map((record) => `typedef ${declarator(record, nameOf(record), header)};`).join("\n"),
    opaques.map((name) => `struct ${spellings.of("type", name)};`).join("\n"),
    ...header.slices,
    ...defined,
    ...withMacros(records.map((record) => cLayoutChecks(record, nameOf(record), spellField))),
  ]);
}

/**
 * Returns a header for C11 or C++11. It fails to compile if any layout differs from TypeScript's.
 */
export function toC(types: TypeSet, options: COptions = {}): string {
  checkOptions(options, "checksOnly", "toC");
  const { checksOnly = false } = options;
  if (typeof checksOnly !== "boolean") refuse("checksOnly", "a boolean", checksOnly);
  const declarations = collectTypes(types, !checksOnly);
  const parts = [
    `/* ${BANNER} */\n#pragma once`,
    "#include <stdbool.h>\n#include <stddef.h>\n#include <stdint.h>",
    ...(checksOnly ? checksAlone(declarations) : definitions(declarations)),
  ];
  return `${parts.filter(Boolean).join("\n\n")}\n`;
}
