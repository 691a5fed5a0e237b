// The filter over blocks, for `--where` and the inspector. It differs from a plain filter in two
// ways. A site may be written as briefly as a report shows it, and an expression that is only a
// value, and so tests nothing, is refused.

import type { Row } from "../report/model.js";
import { FILTER_FIELDS } from "../report/where.js";
import { makeBuiltin } from "./builtins.js";
import { raise } from "./error.js";
import { compileInDialect } from "./filter.js";
import type { Expression, Infix } from "./syntax.js";
import type { RunValue } from "./values.js";

/**
 * The operators whose result is seldom 0, and so nearly always counts as true. `%` and `&` are left
 * out, since `size % 16` and `size & 15` do test something.
 */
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
  raise("INVALID_VALUE", `This is a value and not a condition. ${advice}`, node.span);
}

function decoded(url: string): string {
  try {
    return decodeURIComponent(url);
  } catch {
    return url;
  }
}

/**
 * Returns a site and each of its suffixes that starts after a folder, with and without URL escapes.
 */
function endsOf(site: string): string[] {
  return [...new Set([site, decoded(site)])].flatMap((form) => [
    form,
    ...Array.from(form.matchAll(/[/\\]/g), ({ index }) => form.slice(index + 1)),
  ]);
}

/** Whether `text` is a site without some of its folders, and perhaps without its column or line. */
function namesSite(site: string, text: string): boolean {
  return endsOf(site).some(
    (end) => end.startsWith(text) && /^(:\d+){0,2}$/.test(end.slice(text.length)),
  );
}

const beginsSite = (site: string, text: string): boolean =>
  endsOf(site).some((end) => end.startsWith(text));

/**
 * Returns a built-in function of a site and a text. If the site passes `test` it gives the text, so
 * that comparing its result with the text succeeds. Otherwise it gives the site.
 */
function siteMatcher(test: (site: string, text: string) => boolean) {
  // Results are cached, since even a million blocks have only a few sites.
  const known = new Map<RunValue, Map<RunValue, boolean>>();
  return makeBuiltin(2, 2, ([site, text]) => {
    if (typeof site !== "string") return site;
    const results = known.get(text) ?? new Map<RunValue, boolean>();
    if (!results.has(site)) known.set(text, results.set(site, test(site, text as string)));
    return results.get(site) ? text : site;
  });
}

/**
 * If `field` is `site` and `other` is a string, returns a call of the matcher `name` in its place.
 */
function viaMatcher(name: string, field: Expression, other: Expression | undefined): Expression {
  const isText = other?.kind === "literal" && typeof other.value === "string";
  if (field.kind !== "name" || field.name !== "site" || !isText) return withShortSites(field);
  const { span } = field;
  return { kind: "call", span, callee: { kind: "name", span, name }, operands: [field, other] };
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
      const operands = node.operands.map((operand) => viaMatcher("site begins", operand, text));
      return { ...node, operands };
    }
    case "chain": {
      const { first, links } = node;
      const isEquality = links[0].operator === "==" || links[0].operator === "!=";
      return {
        ...node,
        first: viaMatcher("site is", first, isEquality ? links[0].operand : undefined),
        links: links.map((link, index) => ({
          ...link,
          operand: viaMatcher("site is", link.operand, isEquality && !index ? first : undefined),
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
      ["site is", siteMatcher(namesSite)],
      ["site begins", siteMatcher(beginsSite)],
    ]),
  });
}
