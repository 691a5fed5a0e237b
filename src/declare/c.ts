import { checkOptions } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import type { Type } from "../types/type.js";
import {
  BANNER,
  collect,
  type Declarations,
  isPacked,
  isRecord,
  membersOf,
  naturalAlignment,
  ownFields,
  pointee,
  type TypeSet,
} from "./collect.js";
import { anyOf, checkDistinct, checkName } from "./names.js";

export interface COptions {
  /**
   * Writes the checks alone, to include after a header that already defines the types. A key may
   * then be a tag, such as `"struct timespec"`.
   */
  checksOnly?: boolean;
}

const KEYWORDS = `alignas alignof asm auto bool break case char const constexpr continue default do
  double else enum extern false float for goto if inline int long nullptr register restrict return
  short signed sizeof static static_assert struct switch thread_local true typedef typeof
  typeof_unqual union unsigned void volatile while KEYHEAP_\\w*`;
/** What the compiler keeps for itself, and the macros of the headers that are included. */
const MACROS = `_[A-Z_]\\w* NULL offsetof U?INT\\w*_(?:MIN|MAX|WIDTH|C)
  (?:SIZE|PTRDIFF|WCHAR|WINT|SIG_ATOMIC)_(?:MIN|MAX|WIDTH)`;
const TYPEDEFS = "u?int\\w*_t (?:size|ptrdiff|wchar|max_align|nullptr)_t";

const SCALARS: Record<string, string> = { f32: "float", f64: "double", bool: "bool" };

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

function declarator(type: Type, name: string, names: Map<Type, string>): string {
  const { kind, element, length } = type.definition;
  if (kind === "array") return declarator(element as Type, `${name}[${length}]`, names);
  if (kind === "chars") return `char ${name}[${length}]`;
  const target = pointee(type);
  if (target?.kind === "chars") return `${kind === "pointer" ? "const " : ""}char *${name}`;
  if (target) return declarator(target, `*${name}`, names);
  // In C++ a field may hide a typedef of the same name, but not a tag.
  if (isRecord(type)) return `${kind} ${names.get(type)} ${name}`;
  const scalar = (element ?? type).name;
  const integer = `${scalar[0] === "u" ? "u" : ""}int${scalar.slice(1)}_t`;
  return `${names.get(type) ?? SCALARS[scalar] ?? integer} ${name}`;
}

function define(record: Type, names: Map<Type, string>): string {
  const members = membersOf(record);
  const packed = isPacked(record);
  const attributes = [
    ...(packed ? ["packed"] : []),
    ...(record.align > (packed ? 1 : naturalAlignment(members))
      ? [`aligned(${record.align})`]
      : []),
  ];
  const lines = members.map(
    ({ name, type }) => `  ${declarator(type, name, names)};${type.owns ? " /* owns */" : ""}\n`,
  );
  const suffix = attributes.length ? ` __attribute__((${attributes.join(", ")}))` : "";
  return `${record.kind} ${names.get(record)} {\n${lines.join("")}}${suffix};`;
}

function definitions({ enumerations, records, names }: Declarations): string[] {
  const reservedField = anyOf(`${KEYWORDS} ${MACROS}`);
  const reservedType = anyOf(`${KEYWORDS} ${MACROS} ${TYPEDEFS}`);
  for (const name of names.values()) checkName("C", reservedType, name);
  const fields = records.flatMap((record) =>
    membersOf(record).map(({ name }) => checkName("C", reservedField, name, names.get(record))),
  );

  // Macros, since a C enum is as wide as an int and cannot hold every u32.
  const macros: string[] = [];
  const constants = enumerations.map(({ name, integer, members }) => {
    const lines = members.map(([member, value]) => {
      const macro = checkName("C", reservedType, `${name}_${member}`, name);
      macros.push(macro);
      return `\n#define ${macro} ((${name})${value})`;
    });
    return `typedef ${declarator(integer, name, names)};${lines.join("")}`;
  });
  checkDistinct("C", [...macros, ...new Set([...names.values(), ...fields])]);

  const forward = records.map((record) => {
    const name = names.get(record) as string;
    return `typedef ${declarator(record, name, names)};`;
  });
  return [...constants, forward.join("\n"), ...records.map((record) => define(record, names))];
}

function checks(record: Type, name: string): string {
  const keywords = anyOf(KEYWORDS);
  checkName("C", keywords, name.replace(/^(struct|union) /, ""));
  const lines = ownFields(record).map(({ name: field, offset, type }) => {
    const isFloat = type.kind === "scalar" && type.name[0] === "f";
    checkName("C", keywords, field, name);
    return `KEYHEAP_FIELD(${name}, ${field}, ${offset}, ${type.size}, ${+isFloat});\n`;
  });
  return `${lines.join("")}KEYHEAP_TYPE(${name}, ${record.size}, ${record.align});`;
}

/** A header for C11 or C++11, which fails to compile wherever a layout is not TypeScript's. */
export function toC(types: TypeSet, options: COptions = {}): string {
  checkOptions(options, "checksOnly", "toC");
  const { checksOnly = false } = options;
  if (typeof checksOnly !== "boolean") refuse("checksOnly", "a boolean", checksOnly);
  const declarations = collect(types, !checksOnly);
  const { records, names } = declarations;
  const parts = [
    `/* ${BANNER} */\n#pragma once`,
    "#include <stdbool.h>\n#include <stddef.h>\n#include <stdint.h>",
    ...(checksOnly ? [] : definitions(declarations)),
    CHECK_MACROS,
    ...records.map((record) => checks(record, names.get(record) as string)),
    "#undef KEYHEAP_ASSERT\n#undef KEYHEAP_TYPE\n#undef KEYHEAP_FIELD",
  ];
  return `${parts.filter(Boolean).join("\n\n")}\n`;
}
