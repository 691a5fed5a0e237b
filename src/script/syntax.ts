// The tree that the parser makes and the compiler reads.

import type { Site } from "./error.js";
import type { Value } from "./values.js";

export type Arithmetic = "+" | "-" | "*" | "/" | "%" | "^" | "&" | "|" | "<<" | ">>";
export type Ordering = "<" | "<=" | ">" | ">=";
export type Infix = Arithmetic | Ordering | "==" | "!=" | "&&" | "||" | "??";

/** A library's member has its namespace in `name`, as in `math::sqrt`. */
export interface Name {
  kind: "name";
  site: Site;
  name: string;
}

/** `a.b` is `a["b"]`. */
export interface Member {
  kind: "member";
  site: Site;
  object: Expression;
  key: Expression;
}

export interface Link {
  site: Site;
  operator: Infix;
  operand: Expression;
}

interface Shapes {
  literal: { value: Value };
  call: { callee: Name; operands: Expression[] };
  prefix: { operator: "-" | "!" | "~"; operand: Expression };
  /** Folded from the left. It is a list, so that a sum of any length is no deeper than its terms. */
  chain: { first: Expression; links: Link[] };
  if: { condition: Expression; whenTrue: Expression; whenFalse?: Expression };
  block: { statements: Expression[] };
  let: { variable: Name; value: Expression };
  assign: { target: Name | Member; operator?: Arithmetic; value: Expression };
  while: { condition: Expression; body: Expression };
  /** Over the integers from `first` up to `limit`, or without a limit over the array `first`. */
  for: { variable: Name; first: Expression; limit?: Expression; body: Expression };
  try: { body: Expression; variables: Name[]; handler: Expression };
  jump: { keyword: "break" | "continue" | "return"; value?: Expression };
}

export type Node<Kind extends keyof Shapes> = { kind: Kind; site: Site } & Shapes[Kind];

export type Expression = Name | Member | { [Kind in keyof Shapes]: Node<Kind> }[keyof Shapes];

export interface Definition {
  kind: "definition";
  name: Name;
  isGlobal: boolean;
  parameters: Name[];
  body: Expression;
}

export type Item =
  | Definition
  | { kind: "immediate" | "statement"; body: Expression }
  | { kind: "module"; site: Site; items: Item[] };
