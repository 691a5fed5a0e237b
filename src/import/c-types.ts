// Turns a type of clang's tree into one of the model.

import { type CType, type Declaration, resolveTypedefs } from "./model.js";
import { type Node, partsOf } from "./tree.js";

const BUILT_IN: Record<string, string> = {
  _Bool: "bool",
  bool: "bool",
  "signed char": "i8",
  "unsigned char": "u8",
  short: "i16",
  "unsigned short": "u16",
  int: "i32",
  "unsigned int": "u32",
  long: "i32",
  "unsigned long": "u32",
  "long long": "i64",
  "unsigned long long": "u64",
  _Float16: "f16",
  __fp16: "f16",
  float: "f32",
  double: "f64",
};

/** C has these only as typedefs of integers. */
const WIDE_CHARACTERS = new Set(["wchar_t", "char16_t", "char32_t"]);

/** Each of these is another way to write its last part. */
const SUGAR =
  /^(?:Qual|Paren|Elaborated|Attributed|BTFTagAttributed|CountAttributed|MacroQualified|TypeOf|TypeOfExpr|Decayed|Adjusted|Atomic|Typedef|PredefinedSugar|Auto)Type$/;

export interface TypeScope {
  isCharSigned: boolean;
  /** The typedef, struct, union or enum that a type refers to, if it has a declaration of its own. */
  find(type: Node): Declaration | undefined;
}

export function scalar(name: string): CType & { kind: "scalar" } {
  return { kind: "scalar", name, size: Number(name.slice(1)) / 8 || 1 };
}

function isConstQualified(node: Node): boolean {
  if (node.qualifiers?.includes("const")) return true;
  return SUGAR.test(node.kind) && partsOf(node).slice(-1).some(isConstQualified);
}

export function readCType(node: Node, scope: TypeScope): CType {
  const parts = partsOf(node);
  const spelling = node.type?.qualType ?? node.kind;
  const read = (part: Node): CType => readCType(part, scope);
  if (node.kind === "TypedefType" && WIDE_CHARACTERS.has(node.decl?.name ?? "")) {
    let integer = read(parts[0]);
    while (integer.kind === "declared" && integer.declaration.kind === "alias") {
      integer = integer.declaration.type;
    }
    return integer.kind === "scalar"
      ? { ...integer, encoding: `utf-${8 * integer.size}` }
      : integer;
  }
  const declaration = node.decl && scope.find(node);
  if (declaration) return { kind: "declared", declaration };
  if (node.kind === "DecayedType" && parts.length > 1) {
    const [written, pointer] = [resolveTypedefs(read(parts[0])), read(parts[parts.length - 1])];
    const elements = written.kind === "array" ? written.length : undefined;
    return elements && pointer.kind === "pointer" ? { ...pointer, elements } : pointer;
  }
  if (SUGAR.test(node.kind) && parts.length) return read(parts[parts.length - 1]);

  switch (node.kind) {
    case "BuiltinType":
      if (spelling === "void") return { kind: "void" };
      if (spelling === "char") {
        return { ...scalar(scope.isCharSigned ? "i8" : "u8"), encoding: "utf-8" };
      }
      if (Object.hasOwn(BUILT_IN, spelling)) return scalar(BUILT_IN[spelling]);
      break;
    case "VectorType":
    case "ExtVectorType":
      return { kind: "unknown", spelling: `vector of ${parts[0].type?.qualType}` };
    case "PointerType":
      return { kind: "pointer", target: read(parts[0]), isConstant: isConstQualified(parts[0]) };
    case "ConstantArrayType":
    case "IncompleteArrayType":
      return { kind: "array", element: read(parts[0]), length: node.size };
    case "FunctionProtoType":
    case "FunctionNoProtoType": {
      const [result, ...parameters] = parts.map(read);
      const spellings = parts.map((part) => `${part.type?.qualType}`);
      const isVariadic = !!node.variadic;
      return {
        kind: "function",
        parameters,
        result,
        isVariadic,
        names: [],
        spellings,
        rules: new Map(),
      };
    }
  }
  return { kind: "unknown", spelling };
}
