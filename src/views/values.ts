// Generates the source that writes a whole struct from an object literal, and that copies one out.

import { Code } from "../engine/code.js";
import type { Field, Type } from "../types/type.js";
import { MARK } from "../types/view.js";
import { unitOf, ViewKind, type ViewPlace } from "./kinds.js";
import { inUnits, leafOf, loadCode, storeCode, type ValueLocation } from "./leaves.js";

/** Code is written for at most this many leaves of a struct, at all depths together. */
const MOST_LEAVES = 512;

const leafCounts = /* @__PURE__ */ new WeakMap<Type, number>();

/** Returns how many leaves a type is made of, or infinity if it has any part that is not a leaf. */
function countLeaves(type: Type): number {
  const { kind, fields = [] } = type.definition;
  const count =
    leafCounts.get(type) ??
    (kind === "struct"
      ? fields.reduce((sum, field) => sum + leavesIn(field), 0)
      : leafOf(new Code(), type)
        ? 1
        : Number.POSITIVE_INFINITY);
  leafCounts.set(type, count);
  return count;
}

/** Whether a type is a struct of nothing but leaves, so that writing one needs nothing from a heap. */
export function isFlat(type: Type): boolean {
  return type.kind === "struct" && countLeaves(type) <= MOST_LEAVES;
}

/**
 * Counts a field's leaves. Every object inherits names such as `constructor`, so a field with such
 * a name takes the general path.
 */
function leavesIn({ name, union, type }: Field): number {
  return name in {} || union ? Number.POSITIVE_INFINITY : Math.max(countLeaves(type), 1);
}

/** Returns the fields of a struct for which code is written. */
function flatFields({ definition: { fields = [] } }: Type): Field[] {
  let room = MOST_LEAVES;
  return fields.filter((field) => {
    const fits = leavesIn(field) <= room;
    if (fits) room -= leavesIn(field);
    return fits;
  });
}

/**
 * For each field that the code reads: the index of its variable, and the same map for its own
 * fields.
 */
type Reads = Map<string, [index: number, inner: Reads]>;

/**
 * Returns a literal like `value`, with the `results` in place of the fields that have been read. The
 * general path gets this, so that a getter in the user's literal runs only once.
 */
function withResults(value: unknown, reads: Reads, results: unknown[]): unknown {
  let isRead = false;
  for (const [index] of reads.values()) isRead ||= results[index] !== undefined;
  if (!isRead) return value;
  const entries = Object.keys(value as object).map((key) => {
    const [index = -1, inner] = reads.get(key) ?? [];
    const result =
      results[index] === undefined ? (value as Record<string, unknown>)[key] : results[index];
    return [key, inner ? withResults(result, inner, results) : result];
  });
  return Object.fromEntries(entries);
}

/** The two pieces of source that write a value: one to check it, and one to store it. */
export interface Intake {
  /**
   * Reads `value` into local variables. It runs `giveUp` unless `value` is a literal whose fields
   * all fit.
   */
  checks: string;
  /** Writes the variables to `address` in `window`. */
  stores: string;
  /** Whether `stores` writes every byte, so that nothing needs zeroing first. */
  isWhole: boolean;
}

/**
 * Returns the source that writes a `whole`. `lastTest` must also pass, after the value has been
 * read.
 */
export function intakeOf(code: Code, whole: Type, giveUp: string, lastTest = "true"): Intake {
  const $ = code.constant.bind(code);
  const unit = unitOf(whole);
  const results: string[] = [];
  let stores = `const at = ${inUnits("address", unit)};`;
  let bytes = 0;

  const take = (type: Type, offset: number, value: string, reads: Reads): string => {
    const leaf = leafOf(code, type);
    if (leaf) {
      const spot = { base: "at", unit, offset };
      const zero = ["i64", "u64"].includes(leaf.raw.name) ? "0n" : 0;
      const raw = leaf.encode
        ? `(${value} === undefined ? ${zero} : ${leaf.encode(value)})`
        : `(${value} ?? ${zero})`;
      stores += `${leaf.store?.(spot, raw) ?? storeCode(leaf.raw, spot, raw)};`;
      if (!leaf.store) bytes += type.size;
      return `if (!(${leaf.accepts(value)})) break refused;`;
    }
    if (type.kind !== "struct") return "break refused;";
    const fields = flatFields(type);
    // A literal that has a field for which there is no code is refused before any of it is read.
    const others = type.definition.fields?.filter((field) => !fields.includes(field)) ?? [];
    const hasOther = others.map(({ name }) => (name in {} ? "" : `|| ${$(name)} in ${value}`));
    const takeField = ({ name, type: member, offset: inside }: Field): string => {
      const [result, inner] = [`result${results.length}`, new Map()];
      reads.set(name, [results.push(result) - 1, inner]);
      return `if ((${result} = ${value}[${$(name)}]) !== undefined) {
        ${value}Unread--;
        ${take(member, offset + inside, result, inner)}
      }`;
    };
    return `
      if (typeof ${value} !== "object" || ${value} === null || ${$(MARK)} in ${value}
        || ${$(Object.getPrototypeOf)}(${value}) !== ${$(Object.prototype)} ${hasOther.join("")}) break refused;
      let ${value}Unread = 0;
      for (const key in ${value}) ${value}Unread++;
      ${fields.map(takeField).join("")}
      if (${value}Unread !== 0) break refused;`;
  };

  const reads: Reads = new Map();
  const taking = take(whole, 0, "value", reads);
  const replay = (value: unknown, ...read: unknown[]): unknown => withResults(value, reads, read);
  const checks = `
    ${results.map((result) => `let ${result};`).join("")}
    if (value !== undefined) taken: {
      refused: { ${taking} if (${lastTest}) break taken; }
      value = ${$(replay)}(${["value", ...results]});
      ${giveUp};
    }`;
  return { checks, stores, isWhole: bytes === whole.size };
}

/** What an assigner returns when it has done its work. */
export const ASSIGNED: unique symbol = Symbol("assigned");

/** Replaces a struct with a literal. For any other value it changes nothing, and returns the value. */
type Assigner = (value: unknown, ...place: ViewPlace) => unknown;

/** Returns a type's assigner, or nothing if only the general path can replace its values. */
export function assignerOf(type: Type): Assigner | undefined {
  if (type.kind !== "struct" || type.holdsResources) return undefined;
  // An assigner makes no view, so the one that is cached for this kind serves all kinds.
  return type.memo.cached(ViewKind.CachedStamp, "assign", () => compileAssigner(type));
}

function compileAssigner(type: Type): Assigner {
  const code = new Code();
  const { checks, stores, isWhole } = intakeOf(
    code,
    type,
    "return value",
    "window.holds(slot, stamp)",
  );
  return code.run(`
    return function assign(value, window, address, slot, stamp) {
      if (value === undefined) return value;
      ${checks}
      ${isWhole ? "" : `window.u8.fill(0, address, address + ${type.size});`}
      ${stores}
      return ${code.constant(ASSIGNED)};
    };`);
}

/**
 * Returns the source that makes a plain copy of a struct of leaves. That code returns nothing if
 * the copy would need to keep its original bytes.
 */
export function copyingOf(code: Code, whole: Type, start: ValueLocation): string | undefined {
  const copy = (type: Type, offset: number, name: string): string => {
    const leaf = leafOf(code, type);
    if (leaf) {
      return `
        const raw = ${leaf.load?.({ ...start, offset }) ?? loadCode(leaf.raw, { ...start, offset })};
        ${leaf.isExact ? `if (!(${leaf.isExact("raw")})) return;` : ""}
        const ${name} = ${leaf.decode?.("raw") ?? "raw"};`;
    }
    // An object literal would need the names in its source. This constructor makes the same object.
    function Plain(): void {}
    Plain.prototype = Object.prototype;
    const part = `${name}_`;
    const fields = flatFields(type).map(
      (field) => `{
        ${copy(field.type, offset + field.offset, part)}
        ${name}[${code.constant(field.name)}] = ${part};
      }`,
    );
    return `const ${name} = new ${code.constant(Plain)}(); ${fields.join("")}`;
  };
  return isFlat(whole) ? `${copy(whole, 0, "copy")} return copy;` : undefined;
}
