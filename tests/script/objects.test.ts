import {
  array,
  bool,
  chars,
  createHeap,
  enumeration,
  f32,
  f64,
  i32,
  i64,
  owned,
  pointer,
  struct,
  toObject,
  u8,
  u32,
  u64,
  union,
} from "keyheap";
import { compileFilter, createRuntime, type Library, math, typed } from "keyheap/script";
import { describe, expect, test } from "vitest";
import { failure } from "../support/script.js";

const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
const Body = struct("Body", {
  position: Vec3,
  mass: f64,
  id: u64,
  level: u8,
  awake: bool,
  name: chars(8),
  phase: enumeration(u8, ["solid", "liquid"]),
  samples: array(i32, 3),
  "odd name": u8,
});
const Link = struct("Link", { value: i32, next: owned(() => Link), target: pointer(() => Vec3) });

const geometry: Library = {
  structs: { Vec3, Body, Link },
  constants: { gravity: 9.81 },
  functions: { norm: typed([Vec3], f64, (v) => Math.hypot(v.x, v.y, v.z)) },
  operators: {
    "+": typed([Vec3, Vec3], Vec3, (a, b) => ({ x: a.x + b.x, y: a.y + b.y, z: a.z + b.z })),
    "-": typed([Vec3], Vec3, (v) => ({ x: -v.x, y: -v.y, z: -v.z })),
    "*": [
      typed([Vec3, f64], Vec3, (v, k) => ({ x: v.x * k, y: v.y * k, z: v.z * k })),
      typed([Vec3, Vec3], f64, (a, b) => a.x * b.x + a.y * b.y + a.z * b.z),
    ],
    "==": typed([Vec3, Vec3], bool, (a, b) => a.x === b.x && a.y === b.y && a.z === b.z),
  },
};

function setUp() {
  const heap = createHeap();
  const runtime = createRuntime(heap, { milliseconds: Number.POSITIVE_INFINITY });
  runtime.load("g", geometry);
  /** Runs `body` with the arguments `a` and `b`. */
  const run = (body: string, a?: object, b?: object): unknown => {
    using _module = runtime.compile(`:::main(a, b) = { ${body} }`);
    return runtime.get("main")?.(a, b);
  };
  return { heap, runtime, run };
}

describe("an object of the host's", () => {
  test("has fields of every kind that a script reads and writes", () => {
    const { heap, run } = setUp();
    using body = heap.alloc(Body, { mass: 1e10, id: 2n ** 64n - 2n, samples: [1, 2, 3] });
    run(
      `a.mass *= a.mass; a.id += 1; a.position.y = 0.5; a.awake = !a.awake; a.name = "é" + a.name;
       a.phase = "liquid"; a["odd name"] = length(a.samples); a.samples[0] = 4;
       for (sample in a.samples) a.level += sample`,
      body,
    );
    expect(toObject(body.value)).toEqual({
      position: { x: 0, y: 0.5, z: 0 },
      mass: 1e20,
      id: 2n ** 64n - 1n,
      level: 9,
      awake: true,
      name: "é",
      phase: "liquid",
      samples: [4, 2, 3],
      "odd name": 3,
    });
  });

  test("comes back as a view, and is only borrowed", () => {
    const { heap, run } = setUp();
    using body = heap.alloc(Body).share();
    (run("a.position", body) as { x: number }).x = 7;
    expect(run("a.position.x", body.value)).toBe(7);
    expect(run("a == b", body, body.value)).toBe(true);
    expect(body.useCount).toBe(1);
  });

  test.each([
    ["a.level = 300", "HEAP", "Body.level"],
    ["a.level = 1.5", "HEAP", "Body.level"],
    ["a.name = 'far too long'", "HEAP", "at most 7 bytes"],
    ["a.samples[3]", "HEAP", "Index 3"],
    ["a.samples[-1] = 0", "HEAP", "Index -1"],
    ["a.samples[0.5]", "TYPE_MISMATCH", "An index"],
    ["a.samples.typedArray", "TYPE_MISMATCH", "An index"],
    ["a.position = a", "TYPE_MISMATCH", "of type Vec3"],
    ["a.mass = nil", "TYPE_MISMATCH", "of type f64"],
    ["a.mas", "UNKNOWN_NAME", "It has position, mass"],
    ["a.constructor", "UNKNOWN_NAME", "no field"],
    ["a.__proto__ = a", "UNKNOWN_NAME", "no field"],
    ["a.toJSON", "UNKNOWN_NAME", "no field"],
    ["b.x", "TYPE_MISMATCH", "nil"],
  ])("refuses %s with %s", (source, code, message) => {
    const { heap, run } = setUp();
    using body = heap.alloc(Body);
    expect(failure(() => run(source, body))).toMatchObject({
      code,
      message: expect.stringContaining(message),
    });
  });

  test("cannot be used once it is freed, even in the middle of a run", () => {
    const { heap, runtime, run } = setUp();
    const vector = heap.alloc(Vec3);
    runtime.load("host", { functions: { free: () => vector.dispose() } });
    expect(failure(() => run("a.x = 1; host::free(); a.x", vector))).toMatchObject({
      code: "HEAP",
      cause: { code: "USE_AFTER_FREE" },
    });
  });

  test("may be pointed at, and its children may be changed but not replaced", () => {
    const { heap, run } = setUp();
    using link = heap.alloc(Link, { next: heap.alloc(Link) });
    using vector = heap.alloc(Vec3);
    run("a.target = b; a.target.x = 2; a.next.value = 3", link, vector);
    expect([vector.value.x, link.value.next?.value]).toEqual([2, 3]);
    for (const source of ["a.next = nil", "a.next = g::Link()", "g::Link(1, a)"]) {
      expect(failure(() => run(source, link)).code).toBe("TYPE_MISMATCH");
    }
    expect(heap.dump()).toHaveLength(3);
  });

  test.each([
    "a.link.target = 4096",
    "a.link.target = g::Vec3()",
    "g::Link(0, nil, 4096)",
    "a.either.number = 4096; a.either.target.x",
    "a.targets = a.numbers",
  ])("gives no way to point at other memory: %s", (source) => {
    const { heap, run } = setUp();
    const target = pointer(() => Vec3);
    const Mixed = struct("Mixed", {
      link: Link,
      either: union("Either", { number: u32, target }),
      targets: array(target, 1),
      numbers: array(u32, 1),
    });
    using mixed = heap.alloc(Mixed);
    expect(failure(() => run(source, mixed)).code).toBe("TYPE_MISMATCH");
  });

  test("can be a filter's row", () => {
    const { heap } = setUp();
    using body = heap.alloc(Body, { position: { x: 2 }, id: 7 });
    expect(compileFilter("position.x > 1 && id == 7", ["position", "id"])(body.value)).toBe(true);
  });
});

describe("a temporary", () => {
  test("comes of overloaded operators, and reaches the host as plain data", () => {
    const { heap, run } = setUp();
    using a = heap.alloc(Vec3, { x: 1, y: 2, z: 3 });
    using b = heap.alloc(Vec3, { x: 1, y: 1 });
    expect(run("a + b * 2", a, b)).toStrictEqual({ x: 3, y: 4, z: 3 });
    expect(run("-a * b", a, b)).toBe(-3);
    expect(run("b == g::Vec3(1, 1) && a != b && a != nil", a, b)).toBe(true);
    run("a.x = 5; let c = g::Body(a); c.position += b; a.y = c.position.x", a, b);
    expect(a.value.y).toBe(6);
    expect(failure(() => run("2 * a", a)).reason).toContain("the integer 2 and an object of type");
    expect(heap.dump()).toHaveLength(2);
  });

  test("goes back to its pool as a loop or a recursion goes on", () => {
    const { heap, runtime } = setUp();
    let most = 0;
    const sample = (): void => {
      most = Math.max(most, heap.stats().liveBlocks);
    };
    runtime.load("host", { functions: { sample } });
    const result = runtime.evaluate(`
      tree(n) = if (n == 0) { host::sample(); g::Vec3(1) } else tree(n - 1) + tree(n - 1);
      let sum = g::Vec3();
      for (i in 0..5000) { sum = sum + g::Vec3(0, 1) * 2; if (i % 500) continue; host::sample() }
      sum + tree(8)`);
    expect(result).toEqual({ x: 256, y: 10_000, z: 0 });
    expect(most).toBeLessThan(15);
    expect(heap.dump()).toEqual([]);
  });

  test.each<[string, number]>([
    ["part() = g::Body(g::Vec3(4)).position; let p = part(); g::Body(); p.x", 4],
    ["child() = g::Link(1, g::Link(2)).next; let c = child(); g::Link(); c.value", 2],
    ["let v = g::Vec3(1); (v + { for (i in 0..3) v = g::Vec3(10); v }).x", 11],
    ["grow(l) = { l.next = g::Link(8); 0 } let l = g::Link(); grow(l); l.next.value", 8],
    ["let l = nil; for (i in 0..100) l = g::Link(i, l); l.next.next.value", 97],
    ["let v = nil; for (i in 0..3) try { v = g::Vec3(i); fail('') } catch 0; v.x", 2],
  ])("lives as long as it is in use: %s", (source, expected) => {
    const { heap, runtime } = setUp();
    expect(runtime.evaluate(source)).toBe(expected);
    expect(heap.dump()).toEqual([]);
  });

  test.each([
    "let l = g::Link(); l.next = l",
    "let l = g::Link(); let m = g::Link(1, l); l.next = m",
    "let l = g::Link(); g::Link(1, l); g::Link(2, l)",
    "g::Link(0.5, g::Link())",
  ])("keeps one owner: %s is refused and leaks nothing", (source) => {
    const { heap, runtime } = setUp();
    expect(failure(() => runtime.evaluate(source)).code).toBe("HEAP");
    expect(heap.dump()).toEqual([]);
    heap.verify();
  });

  test("is destroyed once, and freed even if another's destructor throws", () => {
    const { heap, runtime } = setUp();
    const destroyed: number[] = [];
    const destroy = ({ id }: { id: number }): void => {
      destroyed.push(id);
      if (id === 2) throw new Error("two");
    };
    runtime.load("host", { structs: { Noisy: struct("Noisy", { id: i32 }, { destroy }) } });
    const three = "host::Noisy(1); host::Noisy(2); host::Noisy(3)";
    expect(failure(() => runtime.evaluate(`${three}; 0`))).toMatchObject({ reason: "two" });
    expect(failure(() => runtime.evaluate(`${three}; 1 / 0`)).code).toBe("DIVISION_BY_ZERO");
    expect(destroyed).toEqual([3, 2, 1, 3, 2, 1]);
    expect(heap.dump()).toEqual([]);
  });
});

describe("a library", () => {
  test("is out of reach once unloaded, also for code that was compiled with it", () => {
    const { runtime } = setUp();
    const module = runtime.compile("g::gravity + math::sqrt(g::norm(g::Vec3(0, 4)))");
    expect([runtime.unload("math"), runtime.unload("math")]).toEqual([true, false]);
    expect(failure(() => module.run()).reason).toContain("math::sqrt");
    expect(setUp().runtime.evaluate("math::sqrt(4)")).toBe(2);
    runtime.load("math", math);
    expect(module.run()).toBe(11.81);
    runtime.unload("g");
    expect(failure(() => module.run()).reason).toContain("g::gravity");
  });

  test("has the arguments and results of its typed functions checked", () => {
    const { runtime } = setUp();
    const functions = {
      repeat: typed([chars(), u8], chars(), (text, count) => text.repeat(count)),
      twice: typed([i64], i64, (value) => value * 2n),
      wrong: typed([], Vec3, () => ({ w: 1 }) as never),
    };
    runtime.load("host", { functions });
    expect(runtime.evaluate("host::repeat('ab', host::twice(1))")).toBe("abab");
    const reasons = ["repeat(1, 1)", "repeat('', 256)", "twice(2 ^ 62)", "wrong()"].map(
      (call) => failure(() => runtime.evaluate(`host::${call}`)).reason,
    );
    expect(reasons).toEqual([
      expect.stringContaining("Argument 1 of host::repeat must be of type string"),
      expect.stringContaining("Argument 2 of host::repeat must be an integer from 0 to 255"),
      expect.stringContaining("The result of host::twice"),
      expect.stringContaining('Vec3 has no field "w"'),
    ]);
  });

  test("hands the run what it returns as an Owned, and nothing that is not a value", () => {
    const { heap, runtime } = setUp();
    const functions = {
      list: () => heap.allocArray(i32, [1, 2, 3]),
      greeting: () => heap.allocString("hello"),
      same: (value: unknown) => value,
      global: () => globalThis,
    };
    runtime.load("host", { functions });
    expect(runtime.evaluate("host::list()")).toEqual([1, 2, 3]);
    expect(runtime.evaluate("host::greeting()")).toBe("hello");
    expect(runtime.evaluate("f() = host::same(g::Vec3(6)); f().x")).toBe(6);
    expect(failure(() => runtime.evaluate("host::global()")).code).toBe("TYPE_MISMATCH");
    expect(heap.dump()).toEqual([]);
  });

  test("throws errors that a script can catch, and that keep their cause if it does not", () => {
    const { runtime } = setUp();
    const cause = new Error("no luck");
    const explode = (): never => {
      throw cause;
    };
    runtime.load("host", { functions: { explode } });
    expect(runtime.evaluate("try host::explode() catch (message) message")).toBe("no luck");
    const error = failure(() => runtime.evaluate("1 + host::explode()"));
    expect(error).toMatchObject({ code: "HOST", cause, start: 4, end: 19 });
  });

  test.each<[string, object, string]>([
    ["g", {}, "unload the library"],
    ["a b", {}, "A namespace"],
    ["x", { function: {} }, "An option of the library x"],
    ["x", { functions: { while: Math.abs } }, "A name in x"],
    ["x", { functions: { f: 1 } }, "x::f must be a function"],
    ["x", { functions: { f: Math.abs }, constants: { f: 1 } }, "used once"],
    ["x", { constants: { c: {} } }, "x::c must be a number"],
    ["x", { structs: { S: f32 } }, "a struct or a union"],
    ["x", { operators: { "+": Math.max } }, "made by typed()"],
    ["x", { operators: { "&&": [] } }, "An operator must be one of"],
    ["x", { operators: { "+": typed([f64, f64], f64, Math.max) } }, "at least one struct"],
    ["x", { operators: { "+": typed([Vec3], f64, () => 0) } }, "count of parameters"],
  ])("named %j with %j is refused", (namespace, library, message) => {
    const { runtime } = setUp();
    expect(() => runtime.load(namespace, library)).toThrow(message);
    expect(runtime.unload("x")).toBe(false);
  });
});
