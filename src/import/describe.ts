// Says each C type in keyheap's words.

import { type Member, placeBits } from "../types/placement.js";
import { literal, type OutputExpression, type OutputName, type OutputProperty } from "./code.js";
import { type Fitted, fitRecord } from "./fit.js";
import {
  type Alias,
  type CField,
  type CFunctionType,
  type CType,
  type Declaration,
  declarationOf,
  type EnumDeclaration,
  encodingIn,
  type RecordDeclaration,
  resolveTypedefs,
} from "./model.js";
import { codeOf } from "./values.js";

export interface Context {
  /** One of keyheap's exports. */
  library(name: string): OutputName;
  /** One of keyheap's exports that is only a type. */
  libraryType(name: string): OutputName;
  /** Another declaration of the module. A lazy use, in a thunk, may come before its definition. */
  refer(declaration: Declaration, isLazy: boolean): OutputName;
  /** Whether it is being defined, so that only a lazy use of it is possible. */
  isOpen(declaration: Declaration): boolean;
  warn(message: string): void;
}

interface Extent {
  size: number;
  align: number;
}

/** Clang's word on a type. It has no size if it is incomplete. */
type Measured = Partial<Extent>;

const POINTER: Extent = { size: 4, align: 4 };

/** The size and alignment that keyheap gives the description. None if there can be no description. */
export function sizeAndAlignmentOf(written: CType): Extent | undefined {
  const type = resolveTypedefs(written);
  if (type.kind === "scalar") return { size: type.size, align: type.size };
  if (type.kind === "pointer") return POINTER;
  if (type.kind === "array") {
    const element = sizeAndAlignmentOf(type.element);
    return element && { size: element.size * (type.length ?? 0), align: element.align };
  }
  const declaration = declarationOf(type);
  if (declaration?.kind === "enum") return sizeAndAlignmentOf(declaration.integer);
  return declaration?.kind === "struct" || declaration?.kind === "union" ? declaration : undefined;
}

function option(key: string, value: number | boolean): OutputExpression {
  return { kind: "object", entries: [{ key, value: literal(value) }] };
}

export function spellingOf(written: CType): string {
  const type = resolveTypedefs(written);
  if (type.kind === "array") return spellingOf(type.element);
  return type.kind === "unknown" ? type.spelling : (declarationOf(type)?.name ?? type.kind);
}

function isRealignedAlias({ type, align }: Alias): boolean {
  return align !== undefined && align !== sizeAndAlignmentOf(type)?.align;
}

/** A system's `uint32_t` is just `u32`. A name is worth keeping if the user's header gave it. */
function isWorthNaming(declaration: Declaration): boolean {
  if (declaration.kind !== "alias") return !("isInline" in declaration && declaration.isInline);
  const type = resolveTypedefs(declaration.type);
  // Packing drops a typedef's alignment and keeps a field's, so each field says its own.
  if (type.kind !== "function" && isRealignedAlias(declaration)) return false;
  const isFunction =
    (type.kind === "pointer" ? resolveTypedefs(type.target) : type).kind === "function";
  return isFunction || (declaration.isNamed && !!sizeAndAlignmentOf(type));
}

export class Describer {
  readonly #context: Context;
  #isLazy = false;

  constructor(context: Context) {
    this.#context = context;
  }

  /** What a declaration is defined as. None for a typedef of `void`, or of an array without a length. */
  define(declaration: Declaration): OutputExpression | undefined {
    const wasLazy = this.#isLazy;
    this.#isLazy = false;
    const code = this.#definition(declaration);
    this.#isLazy = wasLazy;
    return code;
  }

  /** Refers to the types that a function or a variable uses, so that they are exported. */
  mention(type: CType): void {
    if (type.kind === "pointer") this.mention(type.target);
    else if (type.kind === "array") this.mention(type.element);
    else if (type.kind === "function") {
      for (const part of [...type.parameters, type.result]) this.mention(part);
    } else if (type.kind === "declared") {
      const { declaration } = type;
      if (isWorthNaming(declaration)) this.#context.refer(declaration, true);
      else if (declaration.kind === "alias") this.mention(declaration.type);
    }
  }

  /** A type in a place that is evaluated only once the whole module has been. */
  lazily(type: CType, where: string): OutputExpression {
    const wasLazy = this.#isLazy;
    this.#isLazy = true;
    const code = this.#type(type, where);
    this.#isLazy = wasLazy;
    return code;
  }

  /** A parameter or a result, with the options of `passed` if it needs any. */
  passed(code: OutputExpression, type: CType, options: OutputProperty[]): OutputExpression {
    const entries = [...options];
    if (hasZeroLengthEnd(type) && countScalars(type) < 2)
      entries.push({ key: "zeroLength", value: literal(true) });
    return entries.length ? this.#call("passed", code, { kind: "object", entries }) : code;
  }

  #definition(declaration: Declaration): OutputExpression | undefined {
    switch (declaration.kind) {
      case "struct":
      case "union":
        return this.#record(declaration);
      case "enum":
        return this.#enumeration(declaration);
      case "opaque":
        return this.#call("opaque", literal(declaration.name));
      case "alias":
        return this.#alias(declaration);
      case "constant": {
        const { value, isWide, isHexadecimal } = declaration;
        const digits = isHexadecimal && value > 0 ? `0x${value.toString(16)}` : `${value}`;
        return { kind: "literal", text: isWide ? `${digits}n` : digits };
      }
      case "value":
        return declaration.value === undefined ? undefined : codeOf(declaration.value);
      default:
        return undefined;
    }
  }

  #name(name: string): OutputExpression {
    return { kind: "name", binding: this.#context.library(name) };
  }

  #call(name: string, ...operands: OutputExpression[]): OutputExpression {
    return { kind: "call", callee: this.#context.library(name), operands };
  }

  #alias(alias: Alias): OutputExpression | undefined {
    const type = resolveTypedefs(alias.type);
    if (type.kind === "function") return this.#pointer(alias.type, false, alias.name);
    if (declarationOf(type)?.kind === "opaque") return this.#type(type, alias.name);
    if (type.kind === "void" || alias.size === undefined) return undefined;
    if (sizeAndAlignmentOf(type)?.size !== alias.size) return this.#bytes(type, alias, alias.name);
    const code = this.#type(alias.type, alias.name);
    return isRealignedAlias(alias) ? this.#call("aligned", code, literal(alias.align ?? 1)) : code;
  }

  #enumeration({ integer, members, isFlags, isOpen }: EnumDeclaration): OutputExpression {
    const entries = members.map((member): OutputProperty => {
      const binding = this.#context.refer(member, false);
      return { key: member.name, value: { kind: "name", binding } };
    });
    const base = this.#name(integer.name);
    if (integer.size > 4 && !isFlags) return base;
    const object: OutputExpression = { kind: "object", entries };
    if (isFlags) return this.#call("flags", base, object);
    return this.#call("enumeration", base, object, ...(isOpen ? [option("open", true)] : []));
  }

  /** For a type that has an extent. `where` names the field or the typedef for a warning. */
  #type(type: CType, where: string, isParameter = false): OutputExpression {
    if (type.kind === "scalar") return this.#name(type.name);
    if (type.kind === "pointer") {
      return this.#pointer(type.target, isParameter && !type.isConstant, where);
    }
    if (type.kind === "array") {
      const length = type.length ?? 0;
      const text = length ? this.#text(type.element, literal(length)) : undefined;
      return text ?? this.#call("array", this.#type(type.element, where), literal(length));
    }
    const { declaration } = type as CType & { kind: "declared" };
    if (isWorthNaming(declaration)) {
      return { kind: "name", binding: this.#context.refer(declaration, this.#isLazy) };
    }
    if (declaration.kind === "alias") return this.#type(declaration.type, where, isParameter);
    return this.#definition(declaration) as OutputExpression;
  }

  #text(character: CType, ...length: OutputExpression[]): OutputExpression | undefined {
    const encoding = encodingIn(character);
    if (encoding === "utf-8") return this.#call("chars", ...length);
    return encoding ? this.#call("text", literal(encoding), ...length) : undefined;
  }

  /** A `char *` that a function is given to fill holds no string yet, so it reads as an address. */
  #pointer(written: CType, isBuffer: boolean, where: string): OutputExpression {
    const target = resolveTypedefs(written);
    if (target.kind === "function") {
      // The typedef of a function stands for a pointer to it, as it does in a parameter.
      return written.kind === "declared"
        ? this.#type(written, where)
        : this.#function(target, where);
    }
    if (target.kind === "scalar" && target.encoding) {
      if (isBuffer) return this.#name("voidPointer");
      if (target.encoding === "utf-8") return this.#name("cstring");
    }
    const isKnown = sizeAndAlignmentOf(target) || declarationOf(target)?.kind === "opaque";
    if (!isKnown) return this.#name("voidPointer");
    const wasLazy = this.#isLazy;
    this.#isLazy = true;
    const result = this.#text(target) ?? this.#type(written, where);
    this.#isLazy = wasLazy;
    return this.#call("pointer", { kind: "thunk", result });
  }

  #function(type: CFunctionType, where: string): OutputExpression {
    const returns = resolveTypedefs(type.result).kind !== "void";
    for (const part of [...type.parameters, ...(returns ? [type.result] : [])]) {
      if (sizeAndAlignmentOf(part) && (this.#isLazy || !this.#needsOpen(part, new Set()))) continue;
      this.#context.warn(`${where} passes ${spellingOf(part)} by value, so it is only an address.`);
      return this.#name("voidPointer");
    }
    const items = type.parameters.map((parameter, index) => {
      const { length } = type.rules.get(index) ?? {};
      const options: OutputProperty[] =
        length === undefined ? [] : [{ key: "length", value: literal(length) }];
      const pointer = resolveTypedefs(parameter);
      if (options.length && pointer.kind === "pointer" && pointer.isConstant)
        options.push({ key: "const", value: literal(true) });
      return this.passed(this.#type(parameter, where, true), parameter, options);
    });
    // On wasm32, what `...` stands for is in memory, and its address is the last argument.
    if (type.isVariadic) items.push(this.#name("voidPointer"));
    const result = returns ? [this.passed(this.#type(type.result, where), type.result, [])] : [];
    return this.#call("functionPointer", { kind: "list", items }, ...result);
  }

  /** Whether it cannot be defined before something that is waiting for it. */
  #needsOpen(type: CType, seen: Set<Declaration>): boolean {
    const needs = (part: CType): boolean => this.#needsOpen(part, seen);
    if (type.kind === "array") return needs(type.element);
    if (type.kind === "function") return [...type.parameters, type.result].some(needs);
    if (type.kind === "pointer")
      return resolveTypedefs(type.target).kind === "function" && needs(type.target);
    if (type.kind !== "declared" || seen.has(type.declaration)) return false;
    const { declaration } = type;
    seen.add(declaration);
    if (this.#context.isOpen(declaration)) return true;
    if (declaration.kind === "alias") return needs(declaration.type);
    return "fields" in declaration && declaration.fields.some((field) => needs(field.type));
  }

  #bytes(type: CType, { size = 0, align = 1 }: Measured, where: string): OutputExpression {
    const spelling = spellingOf(type);
    this.#context.warn(`${where} is kept as ${size} opaque bytes: keyheap has no ${spelling}.`);
    return this.#opaqueRecord(where.replace(".", "_"), size, align);
  }

  #opaqueRecord(name: string, size: number, align: number): OutputExpression {
    const value = this.#call("array", this.#name("u8"), literal(size));
    const fields: OutputExpression = { kind: "object", entries: [{ key: "bytes", value }] };
    return this.#call("struct", literal(name), fields, option("align", align));
  }

  #record(record: RecordDeclaration): OutputExpression {
    const { name, fields, size, align, packing } = record;
    const members = fields.map((field) => ({ ...placedMemberOf(field), position: field.position }));
    const found = fitRecord({ isUnion: record.kind === "union", members, size, align, packing });
    const isWhole = fields.every(
      (field) => field.width === undefined || sizeAndAlignmentOf(field.type),
    );
    if (!found || !isWhole) {
      this.#context.warn(`${name} is kept as ${size} opaque bytes: keyheap cannot lay it out.`);
      return this.#opaqueRecord(name, size, align);
    }

    const taken = new Set(namesIn(record));
    const freeKey = (stem: string): string => {
      let count = 1;
      while (taken.has(`${stem}${count}`)) count++;
      taken.add(`${stem}${count}`);
      return `${stem}${count}`;
    };
    const entries = found.members.map((member, at): OutputProperty => {
      const field = fields[member.index ?? -1] as CField | undefined;
      const isLast = record.kind === "struct" && at === found.members.length - 1;
      let value = field ? this.#field(field, name, isLast) : this.#padding(member);
      if (member.isAnonymous && member.width !== 0) value = this.#call("anonymous", value);
      if (member.alignedTo) value = this.#call("aligned", value, literal(member.alignedTo));
      const stem = field && field.width === undefined ? declarationOf(field.type)?.kind : "padding";
      return { key: field?.name ?? freeKey(`${stem}`), value, comment: field?.comment };
    });
    const options: OutputProperty[] = [];
    if (found.packed) options.push({ key: "packed", value: literal(found.packed) });
    if (found.align) options.push({ key: "align", value: literal(found.align) });
    const objects = options.length ? [entries, options] : [entries];
    const operands = objects.map((list): OutputExpression => ({ kind: "object", entries: list }));
    return this.#call(record.kind, literal(name), ...operands);
  }

  #padding({ size, width }: Fitted): OutputExpression {
    return this.#call(width ? "bits" : "array", this.#name("u8"), literal(width ?? size));
  }

  #field(field: CField, owner: string, isLast: boolean): OutputExpression {
    const where = `${owner}.${field.name}`;
    const type = resolveTypedefs(field.type);
    if (field.width !== undefined) {
      return this.#call("bits", this.#type(field.type, where), literal(field.width));
    }
    if (!isDescribed(field)) return this.#bytes(type, field, where);
    const encoding = field.isUnterminated && type.kind === "array" && encodingIn(type.element);
    if (encoding && type.length) {
      const operands = [literal(encoding), literal(type.length), option("terminated", false)];
      return this.#call("text", ...operands);
    }
    if (type.kind !== "array" || type.length || !isLast) return this.#type(field.type, where);
    const count = field.countedBy ? [literal(field.countedBy)] : [];
    const element = (!count.length && this.#text(type.element)) || this.#type(type.element, where);
    return this.#call("flexible", element, ...count);
  }
}

function isDescribed({ type, size }: CField): boolean {
  const extent = sizeAndAlignmentOf(type);
  return !!extent && (size ?? extent.size) === extent.size;
}

function placedMemberOf(field: CField): Member {
  const { name, width, alignedTo, size = 0, align = 1 } = field;
  const extent = isDescribed(field) ? (sizeAndAlignmentOf(field.type) as Extent) : { size, align };
  const rule = width === undefined ? undefined : placeBits;
  return { size: extent.size, align: extent.align, width, alignedTo, isAnonymous: !name, rule };
}

/** With those of its anonymous members. */
function namesIn({ fields }: RecordDeclaration): string[] {
  return fields.flatMap(({ name, type }) => {
    const inner = name ? undefined : declarationOf(type);
    return inner && "fields" in inner ? namesIn(inner) : (name ?? []);
  });
}

/** Whether a struct, or one inside it, ends in `items[0]`, which is described as `items[]` is. */
function hasZeroLengthEnd(type: CType): boolean {
  const record = declarationOf(type);
  if (record?.kind !== "struct" && record?.kind !== "union") return false;
  const last =
    record.fields.length && resolveTypedefs(record.fields[record.fields.length - 1].type);
  const isOwn = record.kind === "struct" && last && last.kind === "array" && last.length === 0;
  return !!isOwn || record.fields.some((field) => hasZeroLengthEnd(field.type));
}

/** A struct with fewer than two is not passed by address. A true flexible member counts as many. */
function countScalars(written: CType): number {
  const type = resolveTypedefs(written);
  if (type.kind === "array") return (type.length ?? 2) * countScalars(type.element);
  const record = declarationOf(type);
  if (!record || !("fields" in record)) return 1;
  const named = record.fields.filter(({ name, width }) => name || width === undefined);
  return named.reduce((sum, field) => sum + countScalars(field.type), 0);
}
