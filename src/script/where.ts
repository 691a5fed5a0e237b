// The filter over blocks, for `--where` and the inspector. It differs from a plain filter in two
// ways: a site may be written as briefly as a report shows it, and a mere value is refused.

import type { Row } from "../report/model.js";
import { FILTER_FIELDS } from "../report/where.js";
import { builtin } from "./builtins.js";
import { raise } from "./error.js";
import { compileInDialect } from "./filter.js";
import type { Expression, Infix } from "./syntax.js";
import type { Value } from "./values.js";

/** The results of these are seldom 0, which is false. `size % 16` and `size & 15` do test something. */
const ARITHMETIC: Infix[] = ["+", "-", "*", "/", "^", "|", "<<", ">>"];
/** The built-in functions that give text, which is true for every block. */
const VALUE_FUNCTIONS = ["lower", "upper", "slice", "text", "typeOf"];

function checkCondition(node: Expression): void {
  const operator = node.kind === "chain" ? node.links.at(-1)?.operator : undefined;
  if (node.kind === "prefix" && node.operator === "!") checkCondition(node.operand);
  if (node.kind === "chain" && (operator === "&&" || operator === "||")) {
    // A chain is folded from the left, so all but its last link is the left operand.
    let end = node.links.length;
    for (; end && /^(&&|\|\|)$/.test(node.links[end - 1].operator); end--) {
      checkCondition(node.links[end - 1].operand);
    }
    checkCondition(end ? { ...node, links: node.links.slice(0, end) } : node.first);
  }
  const isValue =
    (node.kind === "literal" && typeof node.value !== "boolean") ||
    (node.kind === "prefix" && node.operator !== "!") ||
    (node.kind === "call" && VALUE_FUNCTIONS.includes(node.callee.name)) ||
    (operator !== undefined && ARITHMETIC.includes(operator));
  if (!isValue) return;
  const advice = 'Compare it with something, as in type == "Mesh" or size > 1024.';
  raise("INVALID_VALUE", `This is a value and not a condition. ${advice}`, node.site);
}

function decoded(url: string): string {
  try {
    return decodeURIComponent(url);
  } catch {
    return url;
  }
}

/** A site, and each end of it that starts after a folder. A URL's escapes may be written either way. */
function endsOf(site: string): string[] {
  return [...new Set([site, decoded(site)])].flatMap((form) => [
    form,
    ...Array.from(form.matchAll(/[/\\]/g), ({ index }) => form.slice(index + 1)),
  ]);
}

/** Whether `text` is a site without some of its folders, and perhaps without its column or line. */
function names(site: string, text: string): boolean {
  return endsOf(site).some(
    (end) => end.startsWith(text) && /^(:\d+){0,2}$/.test(end.slice(text.length)),
  );
}

const begins = (site: string, text: string): boolean =>
  endsOf(site).some((end) => end.startsWith(text));

/** A function that gives the text if the site passes `test`, so that comparing the two succeeds. */
function standIn(test: (site: string, text: string) => boolean) {
  // A million blocks have only a few sites.
  const known = new Map<Value, Map<Value, boolean>>();
  return builtin(2, 2, ([site, text]) => {
    if (typeof site !== "string") return site;
    const results = known.get(text) ?? new Map<Value, boolean>();
    if (!results.has(site)) known.set(text, results.set(site, test(site, text as string)));
    return results.get(site) ? text : site;
  });
}

/** If `field` is the site and `other` is text, a call of a stand-in to compare in its place. */
function viaStandIn(name: string, field: Expression, other: Expression | undefined): Expression {
  const isText = other?.kind === "literal" && typeof other.value === "string";
  if (field.kind !== "name" || field.name !== "site" || !isText) return withShortSites(field);
  const { site } = field;
  return { kind: "call", site, callee: { kind: "name", site, name }, operands: [field, other] };
}

function withShortSites(node: Expression): Expression {
  switch (node.kind) {
    case "prefix":
      return { ...node, operand: withShortSites(node.operand) };
    case "if":
      return {
        ...node,
        condition: withShortSites(node.condition),
        whenTrue: withShortSites(node.whenTrue),
        whenFalse: node.whenFalse && withShortSites(node.whenFalse),
      };
    case "call": {
      const text = node.callee.name === "startsWith" ? node.operands[1] : undefined;
      const operands = node.operands.map((operand) => viaStandIn("site begins", operand, text));
      return { ...node, operands };
    }
    case "chain": {
      const { first, links } = node;
      const isEquality = links[0].operator === "==" || links[0].operator === "!=";
      return {
        ...node,
        first: viaStandIn("site is", first, isEquality ? links[0].operand : undefined),
        links: links.map((link, index) => ({
          ...link,
          operand: viaStandIn("site is", link.operand, isEquality && !index ? first : undefined),
        })),
      };
    }
    default:
      return node;
  }
}

/** @throws {ScriptError} as `compileFilter` does, and for an expression that is no condition. */
export function compileWhere(source: string): (block: Row) => boolean {
  return compileInDialect(source, FILTER_FIELDS, {
    rewrite(tree) {
      checkCondition(tree);
      return withShortSites(tree);
    },
    // A user cannot call these, since their names have a space.
    functions: new Map([
      ["site is", standIn(names)],
      ["site begins", standIn(begins)],
    ]),
  });
}
