// The TypeScript types of a bound function's parameters and result. They follow what src/calls does.

import type { OutputExpression, OutputName } from "./code.js";
import { type Context, type Describer, sizeAndAlignmentOf } from "./describe.js";
import {
  type CFunctionType,
  type CType,
  declarationOf,
  encodingIn,
  type FunctionDeclaration,
  functionIn,
  pointeeOf,
  RESULT,
  resolveTypedefs,
  typeAt,
} from "./model.js";

/** TypeScript in which the names are settled later. */
export type Text = (string | OutputName)[];

/** What a pointer leads to, as far as that decides what JavaScript gets for it. */
function categoryOf(target: CType): "text" | "opaque" | "data" | "unknown" {
  if (encodingIn(target)) return "text";
  if (declarationOf(target)?.kind === "opaque") return "opaque";
  return sizeAndAlignmentOf(target) ? "data" : "unknown";
}

/** Tells apart the integers that a header has given different names. */
function integerKeyOf(type: CType): unknown {
  return type.kind === "declared" ? type.declaration : type.kind === "scalar" && type.name;
}

export class Typist {
  readonly #context: Context;
  readonly #describer: Describer;
  /** The types of the integers that some function returns an owner of. */
  readonly #ownedIntegers = new Set<unknown>();

  constructor(context: Context, describer: Describer, all: FunctionDeclaration[]) {
    this.#context = context;
    this.#describer = describer;
    for (const { type } of all) {
      for (const [index, { owned, isOut }] of type.rules) {
        const thing = isOut ? (pointeeOf(typeAt(type, index)) as CType) : typeAt(type, index);
        if (!owned || resolveTypedefs(thing).kind !== "scalar") continue;
        this.#ownedIntegers
          .add(integerKeyOf(thing))
          .add(integerKeyOf(owned.type.parameters.at(-1) as CType));
      }
    }
  }

  /** The parameters that JavaScript gives, and what the call returns. See `Signature`. */
  method(type: CFunctionType, names: string[]): { given: [string, Text][]; returned: Text } {
    const given: [string, Text][] = [];
    const outs: Text[] = [];
    for (const [index, parameter] of type.parameters.entries()) {
      const name = names[index];
      const counted = [...type.rules].filter(([, { length }]) => length === index);
      const isOfArgument = counted.some(([at, { isOut }]) => at !== RESULT && !isOut);
      const pointer = resolveTypedefs(parameter);
      if (isOfArgument && pointer.kind === "pointer" && !pointer.isConstant) {
        outs.push([`${name}: `, ...this.#returned(pointer.target)]);
      } else if (counted.length) {
        const isOfBuffer = counted.some(([at]) => at !== RESULT && isBuffer(type, at));
        if (!isOfArgument && (isOfBuffer || pointer.kind !== "pointer"))
          given.push([name, ["number"]]);
      } else if (type.rules.get(index)?.isOut) {
        outs.push([`${name}: `, ...this.#out(type, index)]);
      } else given.push([name, this.#argument(parameter)]);
    }
    const isVoid = resolveTypedefs(type.result).kind === "void";
    const result = isVoid ? ["void"] : this.#received(type, RESULT, type.result);
    if (!outs.length) return { given, returned: result };
    const fields = [...(isVoid ? [] : [["result: ", ...result]]), ...outs];
    const list = fields.flatMap((field, index) => (index ? ["; ", ...field] : field));
    return { given, returned: ["{ ", ...list, " }"] };
  }

  #generic(name: string, ...operand: Text): Text {
    return [this.#context.libraryType(name), "<", ...operand, ">"];
  }

  /** The TypeScript type of the keyheap type that `code` makes. */
  #typeOfCode(code: OutputExpression): Text {
    if (code.kind === "name")
      return code.binding.isTypeName ? [code.binding] : ["typeof ", code.binding];
    if (code.kind === "thunk") return ["() => ", ...this.#typeOfCode(code.result)];
    const maker = code.kind === "call" ? code.callee.wanted : "";
    if (maker === "chars" || maker === "text") return [this.#context.libraryType("CharsType")];
    if (code.kind !== "call" || (maker !== "pointer" && maker !== "array"))
      return [this.#context.libraryType("Type")];
    const name = maker === "array" ? "ArrayType" : "PointerType";
    return this.#generic(name, ...this.#typeOfCode(code.operands[0]));
  }

  #typeOf(type: CType): Text {
    return this.#typeOfCode(this.#describer.lazily(type, "A parameter"));
  }

  #targetOf(target: CType): Text {
    const category = categoryOf(target);
    if (category === "text") return [this.#context.libraryType("CharsType")];
    return category === "unknown" ? this.#generic("OpaqueType", '"void"') : this.#typeOf(target);
  }

  #argument(written: CType): Text {
    const type = resolveTypedefs(written);
    if (type.kind === "pointer" && !functionIn(type))
      return this.#generic("PointerTo", ...this.#targetOf(type.target));
    if (type.kind !== "scalar") return this.#generic("Argument", ...this.#typeOf(written));
    const plain =
      type.name === "bool" ? "boolean" : /^[iu]64/.test(type.name) ? "bigint | number" : "number";
    if (!this.#ownedIntegers.has(integerKeyOf(written))) return [plain];
    return [`${plain} | `, ...this.#generic("Owned", ...this.#typeOf(written))];
  }

  /** What is borrowed, or is a copy. */
  #returned(written: CType): Text {
    const type = resolveTypedefs(written);
    if (type.kind === "scalar")
      return [type.name === "bool" ? "boolean" : /^[iu]64/.test(type.name) ? "bigint" : "number"];
    if (type.kind !== "pointer" || functionIn(type))
      return this.#generic("Returned", ...this.#typeOf(written));
    const category = categoryOf(type.target);
    if (category === "text") return ["string | null"];
    if (category === "unknown") return ["number"];
    const kind = category === "opaque" ? "Handle" : "View";
    return [...this.#generic(kind, ...this.#typeOf(type.target)), " | null"];
  }

  /** A `thing` that is the result, or that C has written to an out-parameter. */
  #received(type: CFunctionType, index: number, thing: CType): Text {
    const { owned, length } = type.rules.get(index) ?? {};
    const target = pointeeOf(thing);
    if (target && length !== undefined)
      return [...this.#generic("Elements", ...this.#targetOf(target)), " | null"];
    if (!owned) return this.#returned(thing);
    if (!target) return this.#generic("Owned", ...this.#typeOf(thing));
    const category = categoryOf(target);
    if (category === "text") return ["string | null"];
    // The owner of a `void *` has its address for a value, and that of a scalar has a view.
    const isRecord = category === "opaque" || "fields" in (declarationOf(target) ?? {});
    const value =
      category === "data" && !isRecord
        ? this.#generic("View", ...this.#typeOf(target))
        : ["number"];
    const held = isRecord ? this.#typeOf(target) : this.#generic("ForeignType", ...value);
    return [...this.#generic("Owned", ...held), " | null"];
  }

  #out(type: CFunctionType, index: number): Text {
    const target = pointeeOf(type.parameters[index]) as CType;
    if (isBuffer(type, index)) return this.#generic("Elements", ...this.#targetOf(target));
    return this.#received(type, index, target);
  }
}

/** Whether an out-parameter is room for C to fill, and not a place for one value or pointer. */
function isBuffer(type: CFunctionType, index: number): boolean {
  const { length } = type.rules.get(index) ?? {};
  const pointer = resolveTypedefs(type.parameters[index]);
  if (pointer.kind !== "pointer") return false;
  if (length === undefined) return pointer.elements !== undefined;
  return !(pointeeOf(type.parameters[length]) && pointeeOf(pointer.target));
}
