import type { Type } from "../types/type.js";
import {
  BANNER,
  collect,
  type Enumeration,
  innermost,
  isPacked,
  membersOf,
  naturalAlignment,
  pointee,
  type TypeSet,
} from "./collect.js";
import { anyOf, cannotExpress, checkName } from "./names.js";

/** These are names only with `r#` before them. */
const KEYWORDS = /* @__PURE__ */ anyOf(`abstract as async await become box break const continue do
  dyn else enum extern false final fn for gen if impl in let loop macro match mod move mut override
  priv pub ref return static struct trait true try type typeof unsafe unsized use virtual where
  while yield`);
const RESERVED = /* @__PURE__ */ anyOf("_ crate self Self super");
/** A type with one of these names would hide something that the generated code uses. */
const RESERVED_TYPES = /* @__PURE__ */ anyOf(
  "_ crate self Self super core bool [iu](?:8|16|32|64) f32 f64",
);

const ALLOW = "#[allow(dead_code, non_camel_case_types, non_snake_case, non_upper_case_globals)]";

function identifier(name: string, owner?: string): string {
  checkName("Rust", owner === undefined ? RESERVED_TYPES : RESERVED, name, owner);
  return KEYWORDS.test(name) ? `r#${name}` : name;
}

function spell(type: Type, names: Map<Type, string>): string {
  const { kind, element, length } = type.definition;
  if (kind === "array") return `[${spell(element as Type, names)}; ${length}]`;
  if (kind === "chars") return `[u8; ${length}]`;
  const target = pointee(type);
  if (target?.kind === "chars") return kind === "pointer" ? "*const u8" : "*mut u8";
  if (target) return `*mut ${spell(target, names)}`;
  const name = names.get(type);
  return name === undefined ? (element ?? type).name : identifier(name);
}

/** A type that `test` accepts, among all that a record holds in place. */
function findInside(record: Type, test: (type: Type) => boolean): Type | undefined {
  for (const member of membersOf(record)) {
    const type = innermost(member.type);
    const found = test(type) ? type : findInside(type, test);
    if (found) return found;
  }
  return undefined;
}

function isOverAligned(type: Type): boolean {
  return type.kind === "struct" && type.align > naturalAlignment(membersOf(type));
}

function representation(record: Type, name: string): string {
  if (!isPacked(record)) return isOverAligned(record) ? `C, align(${record.align})` : "C";
  if (record.align > 1) {
    cannotExpress("Rust", name, `it is packed, yet aligned to ${record.align} bytes`);
  }
  const aligned = findInside(record, isOverAligned);
  if (aligned) cannotExpress("Rust", name, "it is packed, and holds an over-aligned struct");
  return "C, packed";
}

function checks(record: Type, name: string): string {
  const type = identifier(name);
  const lines = membersOf(record).map(({ name: field, offset }) => [
    `offset_of!(${type}, ${identifier(field, name)}) == ${offset}`,
    `${name}.${field} must be at offset ${offset}`,
  ]);
  lines.push(
    [`size_of::<${type}>() == ${record.size}`, `${name} must have size ${record.size}`],
    [`align_of::<${type}>() == ${record.align}`, `${name} must have alignment ${record.align}`],
  );
  const body = lines.map(([test, message]) => `    assert!(core::mem::${test}, "${message}");\n`);
  // A crate still has to compile natively, for its tests and for an editor.
  const hasPointer = findInside(record, (part) => !!part.definition.target);
  const condition = hasPointer ? '#[cfg(target_pointer_width = "32")]\n' : "";
  return `${condition}const _: () = {\n${body.join("")}};`;
}

function define(record: Type, names: Map<Type, string>): string {
  const name = names.get(record) as string;
  const type = identifier(name);
  const lines = membersOf(record).map(
    (member) => `    pub ${identifier(member.name, name)}: ${spell(member.type, names)},\n`,
  );
  if (record.kind === "union" && !lines.length) {
    cannotExpress("Rust", name, "a union needs at least one field");
  }
  return `#[repr(${representation(record, name)})]
#[derive(Clone, Copy)]
${ALLOW}
pub ${record.kind} ${type} {
${lines.join("")}}

${checks(record, name)}`;
}

/** Not a Rust `enum`, for which a value without a name would be undefined behaviour. */
function defineEnumeration({ name, integer, members }: Enumeration): string {
  const type = identifier(name);
  const lines = members.map(
    ([member, value]) => `    pub const ${identifier(member, name)}: Self = Self(${value});\n`,
  );
  return `#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
${ALLOW}
pub struct ${type}(pub ${integer.name});

${ALLOW}
impl ${type} {
${lines.join("")}}`;
}

/** `#[repr(C)]` items for Rust 1.77 or later, with their sizes and offsets checked as it compiles. */
export function toRust(types: TypeSet): string {
  const { enumerations, records, names } = collect(types);
  const parts = [
    `// ${BANNER}`,
    ...enumerations.map(defineEnumeration),
    ...records.map((record) => define(record, names)),
  ];
  return `${parts.join("\n\n")}\n`;
}
