// A program is a list of JavaScript expressions. This file runs one, and prints one as a script.

import { inspect, isDeepStrictEqual } from "node:util";
import type { Library } from "./builds.js";
import { HELPERS } from "./helpers.js";

export interface Program {
  /** The index in `RELEASES` of the first release that has everything the program uses. */
  firstRelease: number;
  /** Each is an expression, and may start with `name = ` to define a variable. */
  steps: string[];
}

export interface Outcome {
  /** A refusal is an error with a code. Any other error is a crash, or the program's own. */
  kind: "returned" | "refused" | "threw";
  /** The value or the error's code, and then whatever destructors and callbacks reported. */
  text: string;
  /** An error's message. Builds need not agree on it, but a correction may look at it. */
  message?: string;
  /** How many blocks a refused step left alive, having allocated them for its arguments. */
  leftBlocks?: number;
}

export type Runner = (library: Library, codegen: boolean) => Outcome[];

const NODE_UTILITIES = { inspect, isDeepStrictEqual };
/** Addresses differ between builds, so under these keys only 0 is told from other numbers. */
const ADDRESS_KEY = /^(ptr\d*|address)$/;
/** These steps destroy blocks in the order of their addresses. */
const DESTROYS_IN_ANY_ORDER = /\.clear\(\)|\.reclaim\(|\b(heap|other|joined)\.dispose\(\)/;

const ALLOCATES_ARGUMENTS = /\(.*\balloc/;

export function variableOf(step: string): string | undefined {
  return /^(\w+) = /.exec(step)?.[1];
}

export function wordsOf(code: string): Set<string> {
  return new Set(code.match(/(?<![.\w"])[A-Za-z]\w*/g));
}

/** Writes a value as text that is the same wherever in memory its blocks are. */
function describe(value: unknown, isAddress = false, above: unknown[] = []): string {
  if (typeof value === "number") {
    if (isAddress && value) return "<address>";
    return Object.is(value, -0) ? "-0" : String(value);
  }
  if (typeof value === "bigint") return `${value}n`;
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value === "function") return "<function>";
  if (typeof value !== "object" || value === null) return String(value);
  // Shared blocks can own each other, and then so do their copies.
  if (above.includes(value)) return "<cycle>";
  const path = [...above, value];
  if (Array.isArray(value))
    return `[${value.map((item) => describe(item, isAddress, path)).join(", ")}]`;
  if (ArrayBuffer.isView(value)) return `${value.constructor.name}(${value})`;
  if (value instanceof Set) {
    return `{${Array.from(value, ([item]) => describe(item, isAddress, path))
      .sort()
      .join(", ")}}`;
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) return "<object>";
  const entries = Object.entries(value).map(
    ([key, item]) => `${key}: ${describe(item, ADDRESS_KEY.test(key), path)}`,
  );
  return `{ ${entries.join(", ")} }`;
}

function outcomeOf(step: () => unknown, definesVariable: boolean): Outcome {
  try {
    const value = step();
    return { kind: "returned", text: definesVariable && value ? "<defined>" : describe(value) };
  } catch (error) {
    const nameOf = (thrown): string =>
      thrown.errors?.map(nameOf).sort().join(" and ") ?? thrown.code ?? thrown.name;
    return { kind: error.code ? "refused" : "threw", text: nameOf(error), message: error.message };
  }
}

/** The declarations that the steps need, and every name that the two of them mention. */
function preludeOf(steps: string[]): { lines: string[]; words: Set<string> } {
  const words = wordsOf(steps.join("\n"));
  const lines: string[] = [];
  for (const [name, code] of Object.entries(HELPERS).reverse()) {
    if (!words.has(name)) continue;
    lines.unshift(`const ${name} = ${code};`);
    for (const word of wordsOf(code)) words.add(word);
  }
  const variables = new Set(steps.flatMap((step) => variableOf(step) ?? []));
  if (variables.size) lines.push(`let ${[...variables].join(", ")};`);
  return { lines, words };
}

/** `exported` has the names of the main entry's exports. */
export function compile({ steps }: Program, exported: string[]): Runner {
  const { lines, words } = preludeOf([...steps, "events"]);
  const start = new Function(
    `{ ${exported.filter((name) => words.has(name))} }, { ${Object.keys(NODE_UTILITIES)} }, codegen`,
    `return (() => {
      "use strict";
      ${lines.join("\n")}
      const countBlocks = () => { try { return heap.stats().liveBlocks; } catch { return 0; } };
      return [events, countBlocks, ${steps.map((step) => `() => (${step})`).join(",\n")}];
    })();`,
  );
  const definesVariable = steps.map((step) => variableOf(step) !== undefined);
  const allocatesArguments = steps.map((step) => ALLOCATES_ARGUMENTS.test(step));
  return (library, codegen) => {
    const [events, countBlocks, ...actions] = start(library, NODE_UTILITIES, codegen);
    return actions.map((action, index) => {
      const before = allocatesArguments[index] ? countBlocks() : undefined;
      const outcome = outcomeOf(action, definesVariable[index]);
      if (before !== undefined && outcome.kind !== "returned")
        outcome.leftBlocks = countBlocks() - before;
      // How much of an argument is read before it is refused is not promised.
      const counts = (event: unknown): boolean => event !== "getter" || outcome.kind === "returned";
      const reports = events
        .splice(0)
        .filter(counts)
        .map((event) => describe(event));
      if (!reports.length) return outcome;
      if (DESTROYS_IN_ANY_ORDER.test(steps[index])) reports.sort();
      return { ...outcome, text: `${outcome.text}, after ${reports.join(", ")}` };
    });
  };
}

/** A module that runs the steps and prints the outcome of the last. */
export function scriptOf({ steps }: Program, exported: string[], codegen: boolean): string {
  const { lines, words } = preludeOf(steps);
  const importOf = (names: string[], from: string): string[] => {
    const used = names.filter((name) => words.has(name));
    return used.length ? [`import { ${used.join(", ")} } from "${from}";`] : [];
  };
  return [
    ...importOf(Object.keys(NODE_UTILITIES), "node:util"),
    ...importOf(exported, "keyheap"),
    `const codegen = ${codegen};`,
    ...lines,
    ...steps.slice(0, -1).map((step) => `try { ${step}; } catch {}`),
    `console.dir(${steps.at(-1)}, { depth: null });`,
    ...(words.has("events") ? ["console.dir(events, { depth: null });"] : []),
  ].join("\n");
}
