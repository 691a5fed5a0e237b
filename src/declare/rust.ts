import type { Type } from "../types/type.js";
import {
  BANNER,
  codeUnitOf,
  collectTypes,
  type Enumeration,
  hasOnlyPlainFields,
  innermostElement,
  isStructOrUnion,
  pointee,
  type TypeSet,
  writtenMembers,
} from "./collect.js";
import { anyOf, cannotExpress, checkDistinct, checkIdentifier } from "./names.js";
import { bitFieldMethods, rustAlignment, rustFieldsOf } from "./rust-fields.js";

/** Keywords, which can be used as names only with `r#` before them. */
const KEYWORDS = /* @__PURE__ */ anyOf(`abstract as async await become box break const continue do
  dyn else enum extern false final fn for gen if impl in let loop macro match mod move mut override
  priv pub ref return static struct trait true try type typeof unsafe unsized use virtual where
  while yield`);
const RESERVED = /* @__PURE__ */ anyOf("_ crate self Self super");
/** A type with one of these names would hide something that the generated code uses. */
const RESERVED_TYPES = /* @__PURE__ */ anyOf(
  "_ crate self Self super core KeyheapSlice bool [iu](?:8|16|32|64) f32 f64",
);

const ALLOW = "#[allow(dead_code, non_camel_case_types, non_snake_case, non_upper_case_globals)]";

const SLICE = "KeyheapSlice";
const SLICE_DEFINITION = `#[repr(C)]
#[derive(Clone, Copy)]
${ALLOW}
pub struct ${SLICE}<Pointer> {
    pub address: Pointer,
    pub length: usize,
}`;

function identifier(name: string, owner?: string): string {
  checkIdentifier("Rust", owner === undefined ? RESERVED_TYPES : RESERVED, name, owner);
  return KEYWORDS.test(name) ? `r#${name}` : name;
}

function rustType(type: Type, names: Map<Type, string>): string {
  const { kind, element, length = 0, signature, underlying } = type.definition;
  if (kind === "array") return `[${rustType(element as Type, names)}; ${length}]`;
  if (type.isText) return `[${codeUnitOf(type).name}; ${type.size / codeUnitOf(type).size}]`;
  if (kind === "slice") return `${SLICE}<${rustType(underlying as Type, names)}>`;
  if (kind === "opaque") return "core::ffi::c_void";
  if (signature) {
    const [result, ...parameters] = signature.map((part) => part && rustType(part, names));
    return `core::option::Option<unsafe extern "C" fn(${parameters.join(", ")})${result ? ` -> ${result}` : ""}>`;
  }
  const target = pointee(type);
  if (target?.name === "cstrings" && target.isText) return "*mut *mut u8";
  if (target?.isText) return `*${kind === "pointer" ? "const" : "mut"} ${codeUnitOf(target).name}`;
  if (target) return `*mut ${rustType(target, names)}`;
  // Stable Rust has no half float, so it gets the bits.
  if (kind === "scalar" && type.name === "f16") return "u16";
  const name = names.get(innermostElement(type));
  return name === undefined ? (element ?? type).name : identifier(name);
}

/**
 * Returns the first type that `test` accepts, among those that a record holds in place at any
 * depth.
 */
function findInside(record: Type, test: (type: Type) => boolean): Type | undefined {
  for (const member of writtenMembers(record)) {
    const type = innermostElement(member.type);
    const found = test(type) ? type : findInside(type, test);
    if (found) return found;
  }
  return undefined;
}

function isOverAligned(type: Type): boolean {
  return isStructOrUnion(type) && type.align > rustAlignment(type);
}

function representation(record: Type, name: string): string {
  const { fields } = rustFieldsOf(record);
  const isLoose =
    record.align < rustAlignment(record) ||
    fields.some(({ offset, align }) => offset % align !== 0);
  if (!isLoose) return isOverAligned(record) ? `C, align(${record.align})` : "C";
  const isCapped = (align: number, offset: number): boolean =>
    offset % Math.min(align, record.align) === 0;
  if (
    record.align > rustAlignment(record) ||
    !fields.every(({ align, offset }) => isCapped(align, offset)) ||
    (hasOnlyPlainFields(record) && record.align > 1)
  ) {
    cannotExpress("Rust", name, `it is packed, yet aligned to ${record.align} bytes`);
  }
  const aligned = findInside(record, isOverAligned);
  if (aligned) cannotExpress("Rust", name, "it is packed, and holds an over-aligned struct");
  return record.align > 1 ? `C, packed(${record.align})` : "C, packed";
}

function rustLayoutChecks(record: Type, name: string): string {
  const type = identifier(name);
  const lines = rustFieldsOf(record).fields.map(({ name: field, offset }) => [
    `offset_of!(${type}, ${identifier(field, name)}) == ${offset}`,
    `${name}.${field} must be at offset ${offset}`,
  ]);
  lines.push(
    [`size_of::<${type}>() == ${record.size}`, `${name} must have size ${record.size}`],
    [`align_of::<${type}>() == ${record.align}`, `${name} must have alignment ${record.align}`],
  );
  const body = lines.map(([test, message]) => `    assert!(core::mem::${test}, "${message}");\n`);
  // A crate must also compile natively, for its tests and for an editor. Pointers are wider there,
  // so the checks of a record that has one apply only to 32-bit targets.
  const hasPointer = findInside(
    record,
    (part) => !!part.definition.target || part.kind === "slice" || part.kind === "function",
  );
  const condition = hasPointer ? '#[cfg(target_pointer_width = "32")]\n' : "";
  return `${condition}const _: () = {\n${body.join("")}};`;
}

function defineRustRecord(record: Type, names: Map<Type, string>): string {
  const name = names.get(record) as string;
  const type = identifier(name);
  const { fields, bitFields } = rustFieldsOf(record);
  const lines = fields.map(
    (field) => `    pub ${identifier(field.name, name)}: ${rustType(field.type, names)},\n`,
  );
  if (record.kind === "union" && !lines.length) {
    cannotExpress("Rust", name, "a union needs at least one field");
  }
  checkDistinct(
    "Rust",
    bitFields.flatMap((field) => [field.name, `set_${field.name}`]),
  );
  const methods = bitFields.map((field) =>
    bitFieldMethods(
      field,
      identifier(field.name, name),
      rustType(field.type, names),
      record.kind === "union",
    ),
  );
  const implementation = methods.length
    ? `\n\n${ALLOW}\n#[allow(unused_unsafe)]\nimpl ${type} {\n${methods.join("\n")}}`
    : "";
  return `#[repr(${representation(record, name)})]
#[derive(Clone, Copy)]
${ALLOW}
pub ${record.kind} ${type} {
${lines.join("")}}${implementation}

${rustLayoutChecks(record, name)}`;
}

/**
 * Writes a struct with constants. In a Rust `enum`, a value without a name is undefined behaviour.
 */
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

/** Returns `#[repr(C)]` items for Rust 1.77 or later, with compile-time checks of their layouts. */
export function toRust(types: TypeSet): string {
  const { enumerations, records, names } = collectTypes(types, true, true);
  const defined = records.map((record) => defineRustRecord(record, names));
  const parts = [
    `// ${BANNER}`,
    ...enumerations.map(defineEnumeration),
    ...(defined.some((text) => text.includes(`${SLICE}<`)) ? [SLICE_DEFINITION] : []),
    ...defined,
  ];
  return `${parts.join("\n\n")}\n`;
}
