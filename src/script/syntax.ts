// The tree that the parser makes and the compiler reads.

import type { SourceSpan } from "./error.js";
import type { RunValue } from "./values.js";

export type Arithmetic = "+" | "-" | "*" | "/" | "%" | "^" | "&" | "|" | "<<" | ">>";
export type Ordering = "<" | "<=" | ">" | ">=";
export type Infix = Arithmetic | Ordering | "==" | "!=" | "&&" | "||" | "??";

/** A library's member has its namespace in `name`, as in `math::sqrt`. */
export interface Name {
  kind: "name";
  span: SourceSpan;
  name: string;
}

/** `a.b` is `a["b"]`. */
export interface MemberAccess {
  kind: "member";
  span: SourceSpan;
  object: Expression;
  key: Expression;
}

export interface ChainLink {
  span: SourceSpan;
  operator: Infix;
  operand: Expression;
}

interface NodeParts {
  literal: { value: RunValue };
  call: { callee: Name; operands: Expression[] };
  prefix: { operator: "-" | "!" | "~"; operand: Expression };
  /**
   * Binary operators that are applied from left to right. They form a list, so that a long sum does
   * not make the tree deep.
   */
  chain: { first: Expression; links: ChainLink[] };
  if: { condition: Expression; whenTrue: Expression; whenFalse?: Expression };
  block: { statements: Expression[] };
  let: { variable: Name; value: Expression };
  assign: { target: Name | MemberAccess; operator?: Arithmetic; value: Expression };
  while: { condition: Expression; body: Expression };
  /**
   * A loop over the integers from `first` up to `limit`. Without a limit it is over the array
   * `first`.
   */
  for: { variable: Name; first: Expression; limit?: Expression; body: Expression };
  try: { body: Expression; variables: Name[]; handler: Expression };
  jump: { keyword: "break" | "continue" | "return"; value?: Expression };
}

export type SyntaxNode<Kind extends keyof NodeParts> = {
  kind: Kind;
  span: SourceSpan;
} & NodeParts[Kind];

export type Expression =
  Name | MemberAccess | { [Kind in keyof NodeParts]: SyntaxNode<Kind> }[keyof NodeParts];

export interface FunctionDefinition {
  kind: "definition";
  name: Name;
  isGlobal: boolean;
  parameters: Name[];
  body: Expression;
}

export type ModuleItem =
  | FunctionDefinition
  | { kind: "immediate" | "statement"; body: Expression }
  | { kind: "module"; span: SourceSpan; items: ModuleItem[] };
