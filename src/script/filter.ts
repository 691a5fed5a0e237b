import { formatKey } from "../report/text.js";
import { isRecord } from "../types/arguments.js";
import { refuse, show } from "../types/error.js";
import { isView } from "../types/view.js";
import { BUILTINS } from "./builtins.js";
import { raise, type SourceSpan } from "./error.js";
import { ExpressionCompiler } from "./expressions.js";
import type { Callable, CallFrame, Closure } from "./machine.js";
import { MATH } from "./math.js";
import { DEFAULT_LIMITS, Monitor } from "./monitor.js";
import { parseExpression } from "./parser.js";
import { checkPlausible, type Domain } from "./plausible.js";
import type { Expression } from "./syntax.js";
import { fromNumber, HeapObject, integer, isTrue, type RunValue } from "./values.js";

/** A filter has no loops or recursion, so its length bounds its time. */
const LIMITS = {
  ...DEFAULT_LIMITS,
  steps: Number.POSITIVE_INFINITY,
  milliseconds: Number.POSITIVE_INFINITY,
};

function isByteList(value: unknown): value is ArrayLike<number> {
  // The class is tested by name, since a test runner may make the array in another realm.
  if (ArrayBuffer.isView(value)) return (value as Uint8Array)[Symbol.toStringTag] === "Uint8Array";
  return Array.isArray(value) && value.every((byte) => Number.isInteger(byte) && !(byte >>> 8));
}

function fromRow(value: unknown, name: string, span: SourceSpan): RunValue {
  if (value === undefined || value === null) return null;
  if (typeof value === "boolean") return value;
  if (typeof value === "bigint") return integer(value, span);
  if (isView(value)) return new HeapObject(value, undefined);
  if (isByteList(value)) return formatKey(Array.from(value));
  raise("TYPE_MISMATCH", `The field ${name} is ${show(value)}, which a filter cannot read.`, span);
}

class FilterCompiler extends ExpressionCompiler {
  row: Record<string, unknown> = {};
  readonly #fields: ReadonlySet<string>;
  readonly #functions: ReadonlyMap<string, Callable>;

  constructor(
    fields: readonly string[],
    functions: ReadonlyMap<string, Callable>,
    monitor: Monitor,
  ) {
    // Arithmetic on a field that the row lacks gives nil, and `<` or `>` with nil is false.
    super({ monitor, overload: (_, operands) => (operands.includes(null) ? null : undefined) });
    this.#fields = new Set(fields);
    this.#functions = functions;
  }

  protected override variable(name: string, span: SourceSpan): Closure | undefined {
    if (!this.#fields.has(name)) return undefined;
    const read: Closure = () => {
      const value = this.row[name];
      if (typeof value === "string") return value;
      return typeof value === "number" ? fromNumber(value) : fromRow(value, name, span);
    };
    if (!(name in Object.prototype)) return read;
    // Every plain object inherits names such as `constructor`, which are not fields of the row.
    return (frame) => (isView(this.row) || Object.hasOwn(this.row, name) ? read(frame) : null);
  }

  protected override find(name: string): Callable | undefined {
    const [first, second] = name.split("::");
    return first === "math" ? MATH.get(second) : (BUILTINS.get(name) ?? this.#functions.get(name));
  }

  protected override advice(name: string, isCall: boolean): string {
    if (name.startsWith("math::")) return `math has ${[...MATH.keys()].join(", ")}.`;
    if (isCall) return `The functions are ${[...BUILTINS.keys()].join(", ")}.`;
    return `The fields are ${[...this.#fields].join(", ")}. A string needs quotes: "${name}".`;
  }

  protected override construct({ kind, span }: Expression): Closure {
    if (kind === "assign") raise("SYNTAX", "A filter cannot assign. To compare, use ==.", span);
    raise("SYNTAX", "A filter is one expression, with no blocks, loops or jumps.", span);
  }
}

/**
 * The fields that a filter may use. This is a list of their names, or an object that says what each
 * one holds: `"number"`, `"string"`, or a list of the strings that it can be.
 */
export type FilterFields = readonly string[] | Readonly<Record<string, Domain>>;

function isNames(value: unknown): value is readonly string[] {
  return Array.isArray(value) && value.every((name) => typeof name === "string");
}

function domainsOf(fields: FilterFields): Map<string, Domain> {
  if (isNames(fields)) return new Map();
  if (!isRecord(fields)) {
    refuse("The fields of a filter", "an array of names, or an object", fields);
  }
  for (const [name, domain] of Object.entries(fields)) {
    if (domain === "number" || domain === "string" || isNames(domain)) continue;
    refuse(`The field ${name}`, '"number", "string" or an array of strings', domain);
  }
  return new Map(Object.entries(fields));
}

/**
 * Compiles an expression over the `fields` of a row, such as `type == "Mesh" && size > 1024`. It
 * needs no heap. A field that a row lacks is nil.
 *
 * @throws {ScriptError} if `source` does not compile, or can never match. The test that it returns
 * throws one too if a row's values do not suit the expression, as with `size > "big"`.
 */
export function compileFilter(source: string, fields: FilterFields): (row: object) => boolean {
  if (typeof source !== "string") refuse("The source of a filter", "a string", source);
  return compileInDialect(source, fields, { rewrite: (tree) => tree, functions: new Map() });
}

/** How one kind of filter differs from the plain language. */
export interface FilterDialect {
  /**
   * Returns the tree to run in place of the one that was written. It may throw to refuse the
   * filter.
   */
  rewrite(tree: Expression): Expression;
  /** What a rewritten tree may call, besides the built-in functions. */
  functions: ReadonlyMap<string, Callable>;
}

export function compileInDialect(
  source: string,
  fields: FilterFields,
  { rewrite, functions }: FilterDialect,
): (row: object) => boolean {
  const domains = domainsOf(fields);
  const monitor = new Monitor(LIMITS);
  const compiler = new FilterCompiler(
    isNames(fields) ? fields : [...domains.keys()],
    functions,
    monitor,
  );
  const expression = parseExpression(source);
  const code = compiler.value(rewrite(expression));
  checkPlausible(expression, domains);
  const frame: CallFrame = [];
  return (row) => {
    if (typeof row !== "object" || row === null) refuse("A row", "an object", row);
    // A row's getter may run this filter on another row.
    const outer = compiler.row;
    compiler.row = row as Record<string, unknown>;
    monitor.reset();
    try {
      return isTrue(code(frame));
    } finally {
      compiler.row = outer;
    }
  };
}
