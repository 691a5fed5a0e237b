// Makes the model from the tree, the answers to the probes, and the record layouts.

import { readCType, scalar, type TypeScope } from "./c-types.js";
import { SourceFile } from "./comments.js";
import type { Layouts, RecordLayout } from "./layouts.js";
import {
  type Alias,
  type CField,
  type CFunctionType,
  type Constant,
  type CType,
  type Declaration,
  type EnumDeclaration,
  type FunctionDeclaration,
  pointeeOf,
  type RecordDeclaration,
  resolveTypedefs,
} from "./model.js";
import { parameterNamesIn } from "./parameter-names.js";
import { Answers, type ClangQuestions, type QuestionKey, questionNameOf } from "./probes.js";
import { surveyHeader, type Tagged } from "./survey.js";
import { childrenOf, constantIn, hasChild, type Node, partsOf, written } from "./tree.js";
import type { ClangReply, Unit } from "./unit.js";

type CommonParts = Pick<Declaration, "name" | "comment" | "isNamed" | "place" | "startsGroup">;

/** A constant that is written like this is a pattern of bits, and reads best in hexadecimal. */
const BITS = /\b0[xb]|<</i;

export function readDeclarations(
  unit: Unit,
  probes: ClangQuestions,
  reply: ClangReply,
): Declaration[] {
  return new DeclarationReader(unit, probes, reply).declarations;
}

class DeclarationReader implements TypeScope {
  readonly declarations: Declaration[] = [];
  readonly isCharSigned: boolean;
  readonly #unit: Unit;
  readonly #answers: Answers;
  readonly #withFunctions: boolean;
  readonly #sources = new Map<string, SourceFile>();
  /** By `typedef NAME`, by `tag NAME`, and for what has no name by clang's id. */
  readonly #known = new Map<string, Declaration>();

  constructor(unit: Unit, probes: ClangQuestions, reply: ClangReply) {
    const { tree, layouts } = reply;
    this.isCharSigned = !unit.macros.has("__CHAR_UNSIGNED__");
    this.#unit = unit;
    this.#withFunctions = probes.withFunctions;
    this.#answers = new Answers(reply, probes);
    const { definitions, declarations, typedefs, uses } = surveyHeader(tree);

    // Types refer to each other in any order, so all get their declarations before any its fields.
    const placed = new Map<Tagged, RecordLayout | undefined>();
    for (const tagged of declarations) this.#declare(tagged, { kind: "opaque" });
    for (const [rank, tagged] of definitions.entries()) {
      if (tagged.node.kind === "EnumDecl") this.#readEnum(tagged, `tagged_${rank}`);
      else placed.set(tagged, this.#readRecord(tagged, `tagged_${rank}`, layouts, placed));
    }
    for (const [rank, typedef] of typedefs.entries()) this.#readTypedef(typedef, `typedef_${rank}`);
    for (const [rank, tagged] of definitions.entries()) {
      const layout = placed.get(tagged);
      if (layout) this.#readFields(tagged, rank, layout);
    }
    for (const [rank, use] of uses.entries()) this.#readUse(use, `use_${rank}`);
    this.#readMacros();
  }

  find({ kind, decl }: Node): Declaration | undefined {
    const { name, id } = decl as Node;
    if (kind === "TypedefType") return this.#known.get(`typedef ${name}`);
    const key = name ? `tag ${name}` : id;
    // A tag that first appears among a function's parameters is in no list of the tree.
    if (name && !this.#known.has(key)) {
      const common: CommonParts = { name, comment: [], isNamed: false, place: [0, 0] };
      this.#add({ ...common, kind: "opaque", tag: name }, key);
    }
    return this.#known.get(key);
  }

  #add(declaration: Declaration, key?: string): void {
    this.declarations.push(declaration);
    if (key) this.#known.set(key, declaration);
  }

  #source(file: string): SourceFile {
    if (!this.#sources.has(file)) this.#sources.set(file, new SourceFile(file));
    return this.#sources.get(file) as SourceFile;
  }

  #at(name: string, file: string, start: number, end: number): CommonParts {
    return {
      name,
      comment: this.#source(file).commentsAround(start, end),
      isNamed: this.#unit.isNamed(file),
      place: [this.#unit.files.indexOf(file), start],
      startsGroup: this.#source(file).startsGroup(start),
    };
  }

  #common({ name = "", range }: Node): CommonParts {
    const [{ file = "", offset: start = 0 }, end] = [written(range?.begin), written(range?.end)];
    return this.#at(name, file, start, (end.offset ?? 0) + (end.tokLen ?? 0));
  }

  /** Reads the type of a declaration. Clang's tree lacks the names of a callback's parameters. */
  #typeOf(probed: Node, declarer: Node): CType {
    const type = readCType(probed, this);
    const callback = type.kind === "pointer" ? type.target : type;
    if (callback.kind === "function") this.#nameParameters(callback, declarer);
    return type;
  }

  #nameParameters(type: CFunctionType, { range }: Node): void {
    const [begin, end] = [written(range?.begin), written(range?.end)];
    const source = this.#source(begin.file ?? "");
    const text = source.textBetween(begin.offset ?? 0, (end.offset ?? 0) + (end.tokLen ?? 0));
    type.names = parameterNamesIn(text, type.spellings.slice(1));
  }

  #nameOf({ node, typedef, parent, field }: Tagged): string {
    const name = typedef?.name || node.name;
    if (name || !field) return name ?? "";
    if (!parent) return `${field.name}_${node.tagUsed ?? "enum"}`;
    const rank = childrenOf(parent.node, "FieldDecl")
      .filter((one) => !one.name && !one.isBitfield)
      .indexOf(field);
    return `${this.#nameOf(parent)}_${field.name ?? `${node.tagUsed}${rank + 1}`}`;
  }

  #declare(tagged: Tagged, details: object): Declaration {
    const { node, typedef } = tagged;
    const own = this.#common(node);
    const other = typedef && this.#common(typedef);
    const declaration = {
      ...own,
      name: this.#nameOf(tagged),
      tag: node.name,
      comment: own.comment.length ? own.comment : (other?.comment ?? []),
      isNamed: own.isNamed || !!other?.isNamed,
      isInline: !!tagged.isInline,
      ...details,
    } as Declaration;
    this.#add(declaration, node.name ? `tag ${node.name}` : node.id);
    if (typedef) this.#known.set(`typedef ${typedef.name}`, declaration);
    return declaration;
  }

  #readEnum(tagged: Tagged, key: QuestionKey): void {
    let value = -1n;
    let isHexadecimal = false;
    const members = childrenOf(tagged.node, "EnumConstantDecl").map((member): Constant => {
      value = constantIn(member) ?? value + 1n;
      const common = this.#common(member);
      const { begin } = member.range ?? {};
      const text = this.#source(written(begin).file ?? "").lineFrom(written(begin).offset ?? 0);
      if (text.includes("=")) isHexadecimal = BITS.test(text);
      return { ...common, kind: "constant", value, isWide: false, isHexadecimal };
    });
    const isSigned = this.#answers.value(key) ?? members.some((member) => member.value < 0);
    const wrap = isSigned ? BigInt.asIntN : BigInt.asUintN;
    const fits = (size: number): boolean =>
      members.every((member) => wrap(8 * size, member.value) === member.value);
    const sizes = hasChild(tagged.node, "PackedAttr") ? [1, 2, 4] : [4];
    const size = this.#answers.extent(key).size ?? sizes.find(fits) ?? 8;
    for (const member of members) {
      member.isWide = size === 8;
      member.value = wrap(8 * size, member.value);
      this.#add(member, `constant ${member.name}`);
    }
    const integer = scalar(`${isSigned ? "i" : "u"}${8 * size}`);
    const isFlags = hasChild(tagged.node, "FlagEnumAttr");
    const isOpen = mayBeCombined(members);
    const details: Partial<EnumDeclaration> = { kind: "enum", integer, members, isFlags, isOpen };
    if (this.#nameOf(tagged)) this.#declare(tagged, details);
  }

  #readRecord(
    tagged: Tagged,
    key: QuestionKey,
    layouts: Layouts,
    placed: Map<Tagged, RecordLayout | undefined>,
  ): RecordLayout | undefined {
    const { node, parent, field } = tagged;
    const index = parent && childrenOf(parent.node, "FieldDecl").indexOf(field as Node);
    const row = parent && placed.get(parent)?.members[index as number];
    const layout = layouts.wrappedBy(questionNameOf(key, "layout")) ?? (row && layouts.of(row));
    // What an unnamed record is reached through may be more than the record, as `_Atomic` is.
    if (layout?.members.length !== childrenOf(node, "FieldDecl").length) return undefined;
    // An alignment on a typedef does not round the size up, as one on a record does.
    const size = this.#answers.extent(key).size ?? layout.size;
    let { align } = layout;
    while (size % align) align /= 2;
    const isPragma = hasChild(node, "MaxFieldAlignmentAttr");
    const packing = hasChild(node, "PackedAttr") ? "attribute" : isPragma ? "pragma" : undefined;
    this.#declare(tagged, { kind: node.tagUsed, fields: [], size, align, packing });
    return layout;
  }

  #readTypedef(typedef: Node, key: QuestionKey): void {
    if (this.#known.has(`typedef ${typedef.name}`)) return;
    const type = this.#typeOf(partsOf(typedef)[0], typedef);
    const alias: Alias = {
      ...this.#common(typedef),
      ...this.#answers.extent(key),
      kind: "alias",
      type,
    };
    this.#add(alias, `typedef ${typedef.name}`);
  }

  #readFields({ node }: Tagged, rank: number, layout: RecordLayout): void {
    const record = this.#known.get(node.name ? `tag ${node.name}` : node.id) as RecordDeclaration;
    record.fields = childrenOf(node, "FieldDecl").map((field, index): CField => {
      const key: QuestionKey = `field_${rank}_${index}`;
      const probed = this.#answers.type(key);
      // No probe can name the type of an anonymous member, or an unnamed enum of a bit-field.
      const inner = probed ? undefined : innerTypeOf(field, node);
      const declaration = inner && this.#known.get(inner.id);
      const unknown: CType = { kind: "unknown", spelling: `${field.type?.qualType}` };
      const asked = childrenOf(field, "AlignedAttr").map((attribute) =>
        Number(constantIn(attribute) ?? 0),
      );
      return {
        name: field.name || undefined,
        type: probed
          ? this.#typeOf(probed, field)
          : declaration
            ? { kind: "declared", declaration }
            : unknown,
        comment: this.#common(field).comment,
        position: layout.members[index].position - layout.position,
        ...this.#answers.extent(key),
        width: field.isBitfield ? Number(constantIn(field)) : undefined,
        alignedTo: Math.max(0, ...asked) || undefined,
        isUnterminated: hasChild(field, "NonStringAttr"),
        countedBy: /__counted_by\((\w+)\)/.exec(field.type?.qualType ?? "")?.[1],
      };
    });
  }

  #readUse(use: Node, key: QuestionKey): void {
    const [type, value] = [this.#answers.type(key), this.#answers.value(key)];
    if (type) this.#add({ ...this.#common(use), kind: "use", type: readCType(type, this) });
    if (type && this.#withFunctions && use.kind === "FunctionDecl") this.#readFunction(use, type);
    if (type && value === undefined && this.#answers.value(key, "constant"))
      this.#add({
        ...this.#common(use),
        kind: "value",
        type: readCType(type, this),
        isMacro: false,
      });
    // Only a variable that is `const` has a value that clang will tell.
    if (value === undefined) return;
    const { file = "", offset = 0 } = written(use.loc);
    const text = this.#source(file).lineFrom(offset);
    this.#add(this.#constant(this.#common(use), key, value, text), `constant ${use.name}`);
  }

  #readFunction(node: Node, probed: Node): void {
    const read = resolveTypedefs(readCType(probed, this));
    if (read.kind !== "function") return;
    // A function that is declared through a typedef must not share that typedef's rules.
    const type: CFunctionType = { ...read, parameters: [...read.parameters], rules: new Map() };
    this.#nameParameters(type, node);
    for (const [index, parameter] of childrenOf(node, "ParmVarDecl").entries()) {
      if (index >= type.parameters.length) break;
      type.names[index] = parameter.name || type.names[index];
      const callback = pointeeOf(type.parameters[index]);
      const isInline = type.parameters[index].kind === "pointer" && callback?.kind === "function";
      if (isInline) this.#nameParameters(callback, parameter);
    }
    const isLinked = (node.inner ?? []).some(({ kind }) => /^WebAssembly\w+NameAttr$/.test(kind));
    const symbol = node.storageClass === "static" ? undefined : (node.mangledName ?? node.name);
    const declaration: FunctionDeclaration = {
      ...this.#common(node),
      kind: "function",
      type,
      symbol,
      isLinked,
    };
    const earlier = this.#known.get(`function ${node.name}`) as FunctionDeclaration | undefined;
    if (!earlier) {
      this.#add(declaration, `function ${node.name}`);
      return;
    }
    // A function may be declared again, or declared and then defined.
    earlier.isNamed ||= declaration.isNamed;
    earlier.isLinked ||= isLinked;
    if (!earlier.comment.length) earlier.comment = declaration.comment;
    type.names = type.parameters.map((_, index) => earlier.type.names[index] ?? type.names[index]);
    earlier.type = type;
  }

  #constant(common: CommonParts, key: QuestionKey, value: bigint, text: string): Constant {
    const isWide = (this.#answers.extent(key).size ?? 0) > 4;
    return { ...common, kind: "constant", value, isWide, isHexadecimal: BITS.test(text) };
  }

  #readMacros(): void {
    for (const [rank, { name, text, file, line }] of [...this.#unit.macros.values()].entries()) {
      const value = this.#answers.value(`macro_${rank}`);
      const type = this.#answers.type(`macro_${rank}`);
      // `#define RED RED` only tells the preprocessor of an enumerator.
      if (text === name && (value === undefined || this.#known.has(`constant ${name}`))) continue;
      if (value === undefined && !type) continue;
      const [start, end] = this.#source(file).findDefinition(name, line);
      if (this.#source(file).isGuard(name, start)) continue;
      const common = this.#at(name, file, start, end);
      if (value !== undefined) this.#add(this.#constant(common, `macro_${rank}`, value, text));
      else if (type)
        this.#add({ ...common, kind: "value", type: readCType(type, this), isMacro: true });
    }
  }
}

/**
 * Whether C programs are likely to join the members with `|`: most are single bits, and they are
 * more than a count from 0. Only `flag_enum` is certain, so this changes what is taken, not what is read.
 */
function mayBeCombined(members: Constant[]): boolean {
  const values = new Set(members.map(({ value }) => BigInt.asUintN(32, value)).filter(Boolean));
  const bits = [...values].filter((value) => !(value & (value - 1n))).length;
  const isCount = [...values].every((value) => value <= values.size);
  const isWrittenAsBits = members.some(({ isHexadecimal }) => isHexadecimal);
  return isCount || bits < 3
    ? bits > 1 && isWrittenAsBits && values.size <= bits + 1
    : 2 * bits >= values.size;
}

/** The unnamed type that was last defined before `field`. */
function innerTypeOf(field: Node, { inner = [] }: Node): Node | undefined {
  if (!/\((?:unnamed|anonymous) /.test(`${field.type?.qualType}`)) return undefined;
  const before = inner.slice(0, inner.indexOf(field));
  return before.findLast(({ kind, name }) => /^(Record|Enum)Decl$/.test(kind) && !name);
}
