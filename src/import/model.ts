// What the headers declare, as plain data. It knows neither clang's tree nor TypeScript.

export type CType =
  | { kind: "void" }
  | { kind: "scalar"; name: string; size: number /** For a character. */; encoding?: string }
  | {
      kind: "pointer";
      target: CType;
      isConstant: boolean;
      /** For a parameter that is written as an array, its length. */
      elements?: number;
    }
  | { kind: "array"; element: CType; length?: number }
  | CFunctionType
  | { kind: "declared"; declaration: Declaration }
  | { kind: "unknown"; spelling: string };

/** What `--as` has said of a parameter or a result. */
export interface Rules {
  /** The index of the parameter that is its length. */
  length?: number;
  isOut?: boolean;
  isTaken?: boolean;
  /** The function that frees it. */
  owned?: FunctionDeclaration;
  /** The index of the parameter that `owned` needs too. */
  context?: number;
  /** Whether its function is one that frees it. */
  isFreed?: boolean;
}

export interface CFunctionType {
  kind: "function";
  parameters: CType[];
  result: CType;
  isVariadic: boolean;
  /** Those of the parameters, as far as the header gives them. */
  names: (string | undefined)[];
  /** As C writes the result's type, and then each parameter's. */
  spellings: string[];
  /** By the parameter's index, or `RESULT`. */
  rules: Map<number, Rules>;
}

/** The index that stands for a function's result among those of its parameters. */
export const RESULT = -1;

interface DeclarationBase {
  /** The name in C. For a type that has none, one made from where it is used. */
  name: string;
  comment: string[];
  /** Whether one of the headers that were named declares it. */
  isNamed: boolean;
  /** Its file's rank and its offset, by which the output follows the headers' order. */
  place: [file: number, offset: number];
  /** Whether the header sets it apart from what is before it. */
  startsGroup?: boolean;
}

export interface CField {
  /** Absent for an anonymous struct or union, and for a bit-field that only pads. */
  name?: string;
  type: CType;
  comment: string[];
  /** In bits. */
  position: number;
  /** Absent where C has no `sizeof`: for a bit-field, and for a flexible or anonymous member. */
  size?: number;
  /** Of its type. */
  align?: number;
  width?: number;
  alignedTo?: number;
  /** The field that `counted_by` names. */
  countedBy?: string;
  /** Whether its text may fill it, with no NUL. */
  isUnterminated?: boolean;
}

export interface RecordDeclaration extends DeclarationBase {
  kind: "struct" | "union";
  tag?: string;
  /** Whether it has neither tag nor typedef, and is the type of a field. */
  isInline: boolean;
  /** Which packing the header asks for. Clang does not tell the number of a `#pragma pack`. */
  packing?: "attribute" | "pragma";
  fields: CField[];
  size: number;
  align: number;
}

export interface OpaqueDeclaration extends DeclarationBase {
  kind: "opaque";
  tag?: string;
}

export interface EnumDeclaration extends DeclarationBase {
  kind: "enum";
  tag?: string;
  isInline: boolean;
  isFlags: boolean;
  /** Whether it takes numbers that are no member's. */
  isOpen: boolean;
  integer: CType & { kind: "scalar" };
  members: Constant[];
}

export interface Alias extends DeclarationBase {
  kind: "alias";
  type: CType;
  size?: number;
  align?: number;
}

export interface Constant extends DeclarationBase {
  kind: "constant";
  value: bigint;
  /** Whether its C type has 64 bits. */
  isWide: boolean;
  isHexadecimal: boolean;
}

/** A function or a variable. It is not exported, but the types that it uses are. */
export interface UseDeclaration extends DeclarationBase {
  kind: "use";
  type: CType;
}

/** Only `--functions` reads these. */
export interface FunctionDeclaration extends DeclarationBase {
  kind: "function";
  type: CFunctionType;
  /** The name that the linker knows. Absent for a function that is `static`. */
  symbol?: string;
  /** Whether an attribute in the header exports or imports it, so that it needs no wrapper. */
  isLinked: boolean;
  isOmitted?: boolean;
}

export type ConstantValue =
  | number
  | bigint
  | boolean
  | string
  | null
  | ConstantValue[]
  | { fields: [string, ConstantValue][] };

/** A constant that is not an integer. Only `--functions` reads these. */
export interface ValueDeclaration extends DeclarationBase {
  kind: "value";
  type: CType;
  isMacro: boolean;
  /** Absent until it has been read, and for one that holds an address. */
  value?: ConstantValue;
}

export type Declaration =
  | RecordDeclaration
  | OpaqueDeclaration
  | EnumDeclaration
  | Alias
  | Constant
  | UseDeclaration
  | FunctionDeclaration
  | ValueDeclaration;

/** The type under any typedefs. */
export function resolveTypedefs(type: CType): CType {
  const isAlias = type.kind === "declared" && type.declaration.kind === "alias";
  return isAlias ? resolveTypedefs((type.declaration as Alias).type) : type;
}

export function declarationOf(type: CType): Declaration | undefined {
  const resolved = resolveTypedefs(type);
  return resolved.kind === "declared" ? resolved.declaration : undefined;
}

/** Set if the type is a character. */
export function encodingIn(type: CType): string | undefined {
  const resolved = resolveTypedefs(type);
  return resolved.kind === "scalar" ? resolved.encoding : undefined;
}

/** The function that a type is, or points to. */
export function functionIn(written: CType): CFunctionType | undefined {
  const type = resolveTypedefs(written);
  const target = type.kind === "pointer" ? resolveTypedefs(type.target) : type;
  return target.kind === "function" ? target : undefined;
}

/** What a type points to, if it is a pointer. */
export function pointeeOf(written: CType): CType | undefined {
  const type = resolveTypedefs(written);
  return type.kind === "pointer" ? type.target : undefined;
}

/** The type of a parameter, or of the `RESULT`. */
export function typeAt({ parameters, result }: CFunctionType, index: number): CType {
  return index === RESULT ? result : parameters[index];
}
