import { createHeap, i32, owned, struct } from "keyheap";
import { compileFilter, createRuntime, ScriptError, typed } from "keyheap/script";
import { expect, test } from "vitest";
import { seeded } from "../support/random.js";
import { failure } from "../support/script.js";

type Random = ReturnType<typeof seeded>;

function pick<Item>(random: Random, items: readonly Item[]): Item {
  return items[random(items.length)];
}

const COMPILE_CODES = /^(SYNTAX|TOO_LARGE|TOO_DEEP|UNKNOWN_NAME|DUPLICATE_NAME|ARGUMENT_COUNT)$/;

const Link = struct("Link", { value: i32, next: owned(() => Link) });

function setUp() {
  const heap = createHeap();
  const runtime = createRuntime(heap, { steps: 5000, milliseconds: Number.POSITIVE_INFINITY });
  const add = typed([Link, Link], Link, (a, b) => ({ value: (a.value + b.value) | 0 }));
  runtime.load("lib", { structs: { Link }, operators: { "+": add } });
  return { heap, runtime };
}

/** The code of the error that `action` throws, or "result". */
function outcomeOf(source: string, action: () => unknown): string {
  try {
    action();
    return "result";
  } catch (error) {
    // HOST is how a fault of the runtime's own would show, since no host function here throws.
    const isSound = error instanceof ScriptError && error.code !== "HOST";
    if (isSound && error.start <= error.end && error.message.endsWith("^")) return error.code;
    throw new Error(`${JSON.stringify(source)} threw ${error}`, { cause: error });
  }
}

function randomProgram(random: Random): string {
  const variable = (): string => pick(random, ["a", "b"]);
  const value = (depth: number): string => {
    const inner = (): string => value(depth - 1);
    if (depth <= 0) return pick(random, ["a", "b", "1", "2.5", "'s'", "nil", "lib::Link(1)"]);
    return pick(random, [
      () => `(${inner()} ${pick(random, ["+", "+", "*", "==", "<", "&&", "??"])} ${inner()})`,
      () => `lib::Link(2, ${inner()})`,
      () => `${variable()}.next`,
      () => `f(${inner()}, ${inner()})`,
      () => `(try ${inner()} catch (m) ${inner()})`,
      () => `({ ${statement(depth - 1)}; ${inner()} })`,
      () => value(0),
    ])();
  };
  const statement = (depth: number): string =>
    pick(random, [
      () => `${variable()} = ${value(depth)}`,
      () => `try ${variable()}.next = ${value(depth)} catch 0`,
      () => `for (i in 0..3) { ${statement(depth - 1)}; if (${value(0)}) continue }`,
      () => `if (${value(depth - 1)}) { ${statement(depth - 1)} }`,
    ])();
  const body = (): string => `${statement(2)}; ${statement(2)}; ${value(2)}`;
  return `:::f(a, b) = { ${body()} } let a = lib::Link(); let b = lib::Link(); ${body()}`;
}

const FRAGMENTS = [
  ..."( ) { } [ ] , ; . .. : :: ::: ? = == += ! - ^ ~ << && ?? ' \" \\ /* */ // # 0x 1e".split(" "),
  ..."#MODULE# #END# let if else while for in break continue return try catch".split(" "),
  ..."f a math::pi text 1 0.5 99999999999999999999 nil 变量 😀 \\u{110000}".split(" "),
  ...["\r\n", "\ufeff", "\0", "\ud800", "\u2028", " "],
];

test("any text either compiles or gives a compile error inside that text", () => {
  const random = seeded(7);
  const { heap, runtime } = setUp();
  const seen = new Set<string>();
  for (let round = 0; round < 6000; round++) {
    let source = round % 2 ? randomProgram(random) : "";
    for (let edits = 1 + random(source ? 2 : 8); edits > 0; edits--) {
      const at = random(source.length + 1);
      source = source.slice(0, at) + pick(random, FRAGMENTS) + source.slice(at + random(3));
    }
    // `!!!` would run the text, and so could fail in other ways.
    source = source.replace(/!{3,}/g, "!");
    for (const compile of [
      () => runtime.compile(source).dispose(),
      () => compileFilter(source, ["a"]),
    ]) {
      const outcome = outcomeOf(source, compile);
      seen.add(outcome);
      if (outcome === "result") continue;
      expect(outcome, source).toMatch(COMPILE_CODES);
      expect(failure(compile).end, source).toBeLessThanOrEqual(source.length);
    }
  }
  expect([...seen]).toEqual(expect.arrayContaining(["result", "SYNTAX", "UNKNOWN_NAME"]));
  expect(heap.dump()).toEqual([]);
});

test("random programs over temporaries end in a result or an error, and leave no block", () => {
  const random = seeded(8);
  const { heap, runtime } = setUp();
  const seen = new Set<string>();
  for (let round = 0; round < 2500; round++) {
    const source = randomProgram(random);
    seen.add(outcomeOf(source, () => runtime.evaluate(source)));
    expect(heap.stats().liveBlocks, source).toBe(0);
  }
  expect([...seen].sort()).toEqual(["HEAP", "STEP_LIMIT", "TYPE_MISMATCH", "result"]);
  heap.verify();
});

test("random programs that move nothing never meet a temporary that was freed", () => {
  const random = seeded(10);
  const { runtime } = setUp();
  const seen = new Set<string>();
  for (let round = 0; round < 2500; round++) {
    const source = randomProgram(random)
      .replaceAll(".next =", " =")
      .replaceAll(".next", ".value")
      .replaceAll("lib::Link(2, ", "(lib::Link(2) + ")
      .replaceAll("catch (m)", "catch (m, code) if (code == 'HEAP') fail(m) else");
    seen.add(outcomeOf(source, () => runtime.evaluate(source)));
  }
  expect([...seen].sort()).toEqual(["STEP_LIMIT", "TYPE_MISMATCH", "result"]);
});

/** In the reference an integer is always a `bigint` and a real a `number`. A string is an error. */
type Expected = bigint | number | string;

function inRange(value: bigint): Expected {
  return value >= -(2n ** 63n) && value < 2n ** 64n ? value : "OVERFLOW";
}

function onIntegers(operator: string, a: bigint, b: bigint): Expected {
  if ((operator === "/" || operator === "%") && b === 0n) return "DIVISION_BY_ZERO";
  if (operator.length === 2 && (b < 0n || b > 63n)) return "INVALID_VALUE";
  if (operator === "/") return Number(a) / Number(b);
  const results: Record<string, () => bigint> = {
    "+": () => a + b,
    "-": () => a - b,
    "*": () => a * b,
    "%": () => a % b,
    "&": () => a & b,
    "|": () => a | b,
    "<<": () => a << b,
    ">>": () => a >> b,
  };
  return inRange(results[operator]());
}

function reference(operator: string, left: Expected, right: Expected): Expected {
  if (typeof left === "string") return left;
  if (typeof right === "string") return right;
  if (typeof left === "bigint" && typeof right === "bigint")
    return onIntegers(operator, left, right);
  const [a, b] = [Number(left), Number(right)];
  return (
    { "+": a + b, "-": a - b, "*": a * b, "/": a / b, "%": a % b }[operator] ?? "TYPE_MISMATCH"
  );
}

const LEVELS = [["|"], ["&"], ["<<", ">>"], ["+", "-"], ["*", "/", "%"]];

interface Term {
  source: string;
  expected: Expected;
  /** The index in LEVELS of its loosest operator. */
  level: number;
}

function randomTerm(random: Random, depth: number): Term {
  const atom = (source: string, expected: Expected): Term => ({ source, expected, level: 9 });
  const within = (term: Term, level: number): string =>
    term.level < level ? `(${term.source})` : term.source;
  if (depth === 0 || random(8) === 0) {
    if (random(5) === 0) {
      const real = pick(random, [0, 0.5, 1, 3, 0.1, 2 ** 53, 1e10, 1e300]);
      return atom(real.toExponential(), real);
    }
    const near = 1n << BigInt(pick(random, [1, 1, 1, 2, 5, 26, 31, 32, 52, 53, 62, 63]));
    const integer = near + BigInt(random(5) - 2);
    return atom(String(integer), integer);
  }
  const left = randomTerm(random, depth - 1);
  if (random(6) === 0) {
    const { expected } = left;
    const negated = typeof expected === "bigint" ? inRange(-expected) : -expected;
    return atom(`-${within(left, 9)}`, typeof expected === "string" ? expected : negated);
  }
  const right = randomTerm(random, random(depth));
  const level = pick(random, [0, 1, 2, 3, 3, 3, 3, 3, 4, 4, 4, 4]);
  const operator = pick(random, LEVELS[level]);
  const source = `${within(left, level)} ${operator} ${within(right, level + 1)}`;
  return { source, expected: reference(operator, left.expected, right.expected), level };
}

test("random arithmetic agrees with a reference in value, in kind and in its errors", () => {
  const random = seeded(9);
  const { runtime } = setUp();
  const kinds: Record<string, number> = { bigint: 0, number: 0, string: 0 };
  for (let round = 0; round < 10_000; round++) {
    const { source, expected } = randomTerm(random, 1 + random(5));
    const isSmall = typeof expected === "bigint" && Number.isSafeInteger(Number(expected));
    const kind = { bigint: "integer", number: "real" }[typeof expected as string] ?? "string";
    const attempt = `let x = try ${source} catch (message, code) code`;
    expect([runtime.evaluate(attempt), runtime.evaluate(`${attempt}; typeOf(x)`)], source).toEqual([
      isSmall ? Number(expected) : expected,
      kind,
    ]);
    kinds[typeof expected]++;
  }
  expect(Math.min(...Object.values(kinds))).toBeGreaterThan(1500);
});
