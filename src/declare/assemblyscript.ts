// Writes types out as AssemblyScript. A class there holds only scalars and references, each
// naturally aligned. A record that has nothing else becomes a class with plain fields. Any other
// record becomes a class with accessors at fixed offsets.

import type { Layout } from "../types/layout.js";
import { layoutOf } from "../types/relations.js";
import { type Field, isUnsized, type Type } from "../types/type.js";
import {
  BANNER,
  baseField,
  codeUnitOf,
  collectTypes,
  type Enumeration,
  innermostElement,
  isStructOrUnion,
  naturalAlignment,
  pointee,
  type TypeSet,
} from "./collect.js";
import { anyOf, cannotExpress, checkDistinct, checkIdentifier } from "./names.js";

const LANGUAGE = "AssemblyScript";
const RUNTIME_ALIGNMENT = 16;

const KEYWORDS = `abstract async await break case catch class const constructor continue debugger
  declare default delete do else enum export extends false finally for function if implements import
  in instanceof interface let new null of override package private protected public return static
  super switch this throw true try typeof var void while with yield`;
const RESERVED = /* @__PURE__ */ anyOf(KEYWORDS);
/**
 * Names that a member may have but a type may not, and every name that the generated code refers
 * to.
 */
const RESERVED_TYPES = /* @__PURE__ */ anyOf(`${KEYWORDS} as from get is keyof module namespace
  readonly set type bool [iu](?:8|16|32|64|size) f32 f64 changetype load store offsetof unreachable
  ERROR heap memory index value native indexof valueof returnof nonnull`);

interface GeneratedModule {
  names: Map<Type, string>;
  /**
   * The classes for arrays and slices. Those have no names, so each class is named after its field.
   */
  arrays: [name: string, text: string][];
}

function isInPlace(type: Type): boolean {
  return isStructOrUnion(type) || type.isText || ["array", "flexible", "slice"].includes(type.kind);
}

/**
 * Returns a type's name in AssemblyScript. For an array or a slice it also adds a class called
 * `path`.
 */
function assemblyScriptType(type: Type, path: string, output: GeneratedModule): string {
  const { kind, element, underlying } = type.definition;
  const target = pointee(type);
  if (target) return isStructOrUnion(target) ? `${output.names.get(target)} | null` : "usize";
  if (kind === "bits" || kind === "flexible")
    return assemblyScriptType(underlying as Type, path, output);
  // A function pointer is written as its index in the table, and a half float as its bits.
  if (kind === "function") return "u32";
  if (kind === "scalar" && type.name === "f16") return "u16";
  if (kind === "slice") {
    output.arrays.push([
      path,
      `@unmanaged\nexport class ${path} {\n  address: usize;\n  length: u32;\n}`,
    ]);
  } else if (kind === "array" || type.isText) {
    output.arrays.push([path, defineArray(type, path, output)]);
  } else {
    return output.names.get(innermostElement(type)) ?? (element ?? type).name;
  }
  return path;
}

function defineArray(array: Type, name: string, output: GeneratedModule): string {
  const element = array.definition.element ?? codeUnitOf(array);
  const length = array.isText ? array.size / element.size : array.definition.length;
  const type = assemblyScriptType(element, `${name}_element`, output);
  const address = `changetype<usize>(this) + <usize>index * ${element.size}`;
  const isOpen = isUnsized(array);
  const check = isOpen
    ? "// Only its block knows the length of a flexible member."
    : `if (<u32>index >= ${length}) unreachable();`;
  const inPlace = isInPlace(element);
  const setter = `

  @inline @operator("[]=") set(index: i32, value: ${type}): void {
    ${check}
    store<${type}>(${address}, value);
  }`;
  return `@unmanaged
export class ${name} {
  constructor() { ERROR("${name} exists only inside its struct"); }
${isOpen ? "" : `\n  @inline get length(): i32 { return ${length}; }\n`}
  @inline @operator("[]") get(index: i32): ${type} {
    ${check}
    return ${inPlace ? "changetype" : "load"}<${type}>(${address});
  }${inPlace ? "" : setter}
}`;
}

/**
 * Returns the accessors of a bit-field. They work byte by byte, so that they touch no byte of a
 * neighbour. The optimiser is left to merge the loads.
 */
function bitAccessors({ name, offset, type: held }: Field, type: string): string[] {
  const { shift, width, type: base } = layoutOf(held).bits as NonNullable<Layout["bits"]>;
  const mask = (1n << BigInt(width)) - 1n;
  const bytes = Array.from({ length: held.size }, (_, index) => {
    const at = 8 * index - shift;
    return {
      at,
      load: `load<u8>(changetype<usize>(this), ${offset + index})`,
      offset: offset + index,
      mask: Number((mask >> BigInt(at)) & 0xffn),
    };
  });
  const moved = (text: string, left: number): string =>
    `(${text} ${left < 0 ? ">>" : "<<"} ${Math.abs(left)})`;
  const all = bytes.map(({ load, at }) => moved(`<u64>${load}`, at)).join(" | ");
  const sign = (base.element ?? base).name[0] === "i" ? "i64" : "u64";
  const stores = bytes.map(
    (byte) =>
      `  store<u8>(changetype<usize>(this), ${byte.load} & ${0xff - byte.mask} | <u8>${moved("<u64>value", -byte.at)} & ${byte.mask}, ${byte.offset});`,
  );
  return [
    `@inline get ${name}(): ${type} { return <${type}>(<${sign}>((${all}) << ${64 - width}) >> ${64 - width}); }`,
    `@inline set ${name}(value: ${type}) {`,
    ...stores,
    "}",
  ];
}

function fieldAccessors(field: Field, owner: string, output: GeneratedModule): string[] {
  const { name, offset, type: held } = field;
  const type = assemblyScriptType(held, `${owner}_${name}`, output);
  if (held.kind === "bits") return bitAccessors(field, type);
  const self = "changetype<usize>(this)";
  const getter = (value: string): string => `@inline get ${name}(): ${type} { return ${value}; }`;
  if (isInPlace(held)) return [getter(`changetype<${type}>(${self} + ${offset})`)];
  return [
    getter(`load<${type}>(${self}, ${offset})`),
    `@inline set ${name}(value: ${type}) { store<${type}>(${self}, value, ${offset}); }`,
  ];
}

/**
 * Returns a constructor that allocates the record's size. By default `new` would allocate no bytes
 * for a class that has only accessors.
 */
function constructorOf({ size, align }: Type, name: string): string[] {
  if (align > RUNTIME_ALIGNMENT) {
    return [`constructor() { ERROR("new cannot align a ${name} to ${align} bytes"); }`];
  }
  return [
    "constructor() {",
    `  const value = heap.alloc(${size});`,
    `  memory.fill(value, 0, ${size});`,
    `  return changetype<${name}>(value);`,
    "}",
  ];
}

/**
 * Returns where the last field ends, or nothing if plain fields would not give the record's layout.
 */
function endOfPlainFields(record: Type, fields: Field[]): number | undefined {
  let end = 0;
  for (const { offset, type } of fields) {
    if (
      isInPlace(type) ||
      type.kind === "bits" ||
      offset !== Math.ceil(end / type.size) * type.size
    )
      return undefined;
    end = offset + type.size;
  }
  return record.align === naturalAlignment(fields) ? end : undefined;
}

function defineClass(record: Type, output: GeneratedModule): string {
  const name = output.names.get(record) as string;
  const { fields = [] } = record.definition;
  for (const field of fields) checkIdentifier(LANGUAGE, RESERVED, field.name, name);
  if (record.size > 0x7fff_ffff) cannotExpress(LANGUAGE, name, "it is 2 GiB or larger");

  const lines = [
    `static readonly SIZE: usize = ${record.size};`,
    `static readonly ALIGN: usize = ${record.align};`,
    "",
  ];
  const checks: string[] = [];
  const end = endOfPlainFields(record, fields);
  if (end === undefined) {
    lines.push(...constructorOf(record, name), "");
    lines.push(...fields.flatMap((field) => fieldAccessors(field, name, output)));
  } else {
    for (const { name: field, offset, type } of fields) {
      lines.push(`${field}: ${assemblyScriptType(type, field, output)};`);
      checks.push(
        `if (offsetof<${name}>("${field}") != ${offset}) ERROR("${name}.${field} must be at offset ${offset}");`,
      );
    }
    // AssemblyScript leaves out the padding that ends a C struct.
    let padding = "padding";
    while (fields.some((field) => field.name.startsWith(padding))) padding += "_";
    for (let offset = end; offset < record.size; offset++) {
      lines.push(`private ${padding}${offset}: u8;`);
    }
    checks.push(
      `if (offsetof<${name}>() != ${record.size}) ERROR("${name} must have size ${record.size}");`,
    );
  }
  lines.push(...baseField(record).flatMap((field) => fieldAccessors(field, name, output)));
  const body = lines.map((line) => line && `  ${line}`).join("\n");
  return [`@final @unmanaged\nexport class ${name} {\n${body}\n}`, ...checks].join("\n");
}

/**
 * Writes an alias and a namespace of constants, since an AssemblyScript `enum` is always an `i32`.
 */
function defineEnumeration({ name, integer, members }: Enumeration): string {
  // A member hides any type of the same name, and an enumeration may well have a member called
  // `u8`.
  const type = [integer.name, name].find((one) => members.every(([member]) => member !== one));
  if (!type)
    cannotExpress(LANGUAGE, name, `it has members called both ${integer.name} and ${name}`);
  const lines = members.map(([member, value]) => {
    checkIdentifier(LANGUAGE, RESERVED, member, name);
    return `  export const ${member}: ${type} = ${value};\n`;
  });
  return `export type ${name} = ${integer.name};\nexport namespace ${name} {\n${lines.join("")}}`;
}

/** Returns an AssemblyScript module of `@unmanaged` classes, each with its `SIZE` and `ALIGN`. */
export function toAssemblyScript(types: TypeSet): string {
  const { enumerations, records, names } = collectTypes(types);
  for (const name of names.values()) checkIdentifier(LANGUAGE, RESERVED_TYPES, name);
  const output: GeneratedModule = { names, arrays: [] };
  const classes = records.map((record) => defineClass(record, output));
  checkDistinct(LANGUAGE, [...names.values(), ...output.arrays.map(([name]) => name)]);
  const parts = [
    `// ${BANNER}`,
    ...enumerations.map(defineEnumeration),
    ...classes,
    ...output.arrays.map(([, text]) => text),
  ];
  return `${parts.join("\n\n")}\n`;
}
