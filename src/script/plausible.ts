// Finds the mistakes that make a filter quietly match nothing, or everything.

import { show } from "../types/error.js";
import { raise, type SourceSpan, spanning } from "./error.js";
import type { ChainLink, Expression, Infix } from "./syntax.js";
import { describeValue, exact, isNumeric, type RunValue } from "./values.js";

/** What a field holds when it is not nil: any number, any string, or one of these strings. */
export type Domain = "number" | "string" | readonly string[];

/**
 * A comparison of a field with a value. One that was written with the value first is turned round.
 */
interface Comparison {
  field: string;
  operator: Infix;
  value: RunValue;
  span: SourceSpan;
}

const MIRRORED: Partial<Record<Infix, Infix>> = {
  "==": "==",
  "!=": "!=",
  "<": ">",
  "<=": ">=",
  ">": "<",
  ">=": "<=",
};

function comparisonOf(
  left: Expression,
  { operator, operand: right }: ChainLink,
): Comparison | undefined {
  const mirrored = MIRRORED[operator];
  const span = spanning(left.span, right.span);
  if (!mirrored) return undefined;
  if (left.kind === "name" && right.kind === "literal") {
    return { field: left.name, operator, value: right.value, span };
  }
  if (left.kind === "literal" && right.kind === "name") {
    return { field: right.name, operator: mirrored, value: left.value, span };
  }
  return undefined;
}

function checkDomain({ field, operator, value, span }: Comparison, domain: Domain): void {
  if (value === null || (operator !== "==" && operator !== "!=")) return;
  const isPossible =
    domain === "number"
      ? isNumeric(value)
      : typeof value === "string" && (domain === "string" || domain.includes(value));
  if (isPossible) return;
  const wanted =
    typeof domain === "string" ? `a ${domain}` : `one of ${domain.map(show).join(", ")}`;
  raise("INVALID_VALUE", `${field} is never ${describeValue(value)}. It is ${wanted}.`, span);
}

/** The tightest lower and upper bounds on one field, among comparisons that must all hold. */
class Bounds {
  #lower: Comparison | undefined;
  #upper: Comparison | undefined;

  /** Returns false if no value can now pass. */
  add(comparison: Comparison): boolean {
    const { operator } = comparison;
    if (operator === "!=") return true;
    if (operator[0] !== "<" && !(compareBounds(this.#lower, comparison) > 0))
      this.#lower = comparison;
    if (operator[0] !== ">" && !(compareBounds(this.#upper, comparison) < 0))
      this.#upper = comparison;
    const gap = compareBounds(this.#lower, this.#upper);
    return !(gap > 0 || (gap === 0 && this.#isStrict));
  }

  get #isStrict(): boolean {
    return this.#lower?.operator === ">" || this.#upper?.operator === "<";
  }
}

/** Compares the values of two comparisons. Returns -1, 0 or 1, or NaN if they have no order. */
function compareBounds(first: Comparison | undefined, second: Comparison | undefined): number {
  const [left, right] = [first?.value ?? null, second?.value ?? null];
  const sign = <T>(a: T, b: T): number => (a < b ? -1 : +(a > b));
  if (isNumeric(left) && isNumeric(right)) return sign(exact(left), exact(right));
  return typeof left === "string" && typeof right === "string" ? sign(left, right) : Number.NaN;
}

/**
 * What is known about an expression: the comparisons that must hold for it to be true, and the one
 * that makes it impossible, if any.
 */
interface Facts {
  required: Comparison[];
  impossible?: Comparison;
}

function findContradiction({ required, impossible }: Facts): Comparison | undefined {
  const bounds = new Map<string, Bounds>();
  return (
    impossible ??
    required.find((comparison) => {
      const known = bounds.get(comparison.field) ?? new Bounds();
      bounds.set(comparison.field, known);
      return !known.add(comparison);
    })
  );
}

function examine(expression: Expression, domains: ReadonlyMap<string, Domain>): Facts {
  if (expression.kind !== "chain") {
    for (const part of operandsOf(expression)) examine(part, domains);
    return { required: [] };
  }
  let facts = examine(expression.first, domains);
  for (const [index, link] of expression.links.entries()) {
    const next = examine(link.operand, domains);
    if (link.operator === "&&") {
      for (const comparison of next.required) facts.required.push(comparison);
      facts.impossible ??= next.impossible;
    } else if (link.operator === "||") {
      facts = { required: [], impossible: findContradiction(facts) && findContradiction(next) };
    } else {
      const comparison = index ? undefined : comparisonOf(expression.first, link);
      const domain = comparison && domains.get(comparison.field);
      if (domain) checkDomain(comparison, domain);
      facts = { required: comparison ? [comparison] : [] };
    }
  }
  return facts;
}

function operandsOf(expression: Expression): Expression[] {
  if (expression.kind === "prefix") return [expression.operand];
  if (expression.kind === "call") return expression.operands;
  if (expression.kind !== "if") return [];
  const { condition, whenTrue, whenFalse } = expression;
  return whenFalse ? [condition, whenTrue, whenFalse] : [condition, whenTrue];
}

/** Refuses a comparison with a value that its field never has, and a filter that no row can pass. */
export function checkPlausible(filter: Expression, domains: ReadonlyMap<string, Domain>): void {
  const clash = findContradiction(examine(filter, domains));
  if (!clash) return;
  const reason = `No row can pass: this contradicts an earlier test of ${clash.field}. For either of them, use ||.`;
  raise("INVALID_VALUE", reason, clash.span);
}
