import { array, createHeap, f64, owned, struct } from "keyheap";
import { createRuntime, type RuntimeOptions } from "keyheap/script";
import { describe, expect, test } from "vitest";
import { failure } from "../support/script.js";

const Link = struct("Link", { next: owned(() => Link), payload: array(f64, 16) });
const NEVER = Number.POSITIVE_INFINITY;

/** The clock is off unless a test is about it, so that a busy machine changes no outcome. */
function setUp(options?: RuntimeOptions, heap = createHeap()) {
  const runtime = createRuntime(heap, { milliseconds: NEVER, ...options });
  runtime.load("lib", { structs: { Link } });
  return { heap, runtime };
}

describe("the default budgets", () => {
  const deepCall = `${"1 + (".repeat(90)}f()${")".repeat(90)}`;
  test.each([
    ["an endless loop", "let l = lib::Link(); while (true) {}", "STEP_LIMIT"],
    ["a recursion that branches", "f(n) = n ? f(n - 1) + f(n - 1) : 0; f(99)", "STEP_LIMIT"],
    ["endless errors", "while (true) try 1 / 0 catch 0", "STEP_LIMIT"],
    ["endless compiling", "while (true) evaluate('1 + 1 + 1 + 1')", "STEP_LIMIT"],
    ["endless recursion", "f(l) = f(lib::Link()); f(nil)", "DEPTH_LIMIT"],
    ["recursion from deep in an expression", `f() = ${deepCall}; f()`, "DEPTH_LIMIT"],
    ["recursion through evaluate", ":::f() = evaluate('f()'); f()", "DEPTH_LIMIT"],
    ["recursion through !!!", ":::f() = compile('!!! f()'); f()", "DEPTH_LIMIT"],
    ["recursion through call", "f() = call('call', 'f'); f()", "DEPTH_LIMIT"],
    ["endless allocation", "let l = nil; while (true) l = lib::Link(l)", "MEMORY_LIMIT"],
    ["a string that doubles", "let s = 'x'; while (true) s += s", "MEMORY_LIMIT"],
    [
      "many large strings",
      "f(s) = f(upper(s)); let s = 'x'; for (i in 0..17) s += s; f(s)",
      "MEMORY_LIMIT",
    ],
    [
      "endless definitions",
      "for (i in 0..9999999) compile(':::f' + text(i) + '() = 1')",
      "MEMORY_LIMIT",
    ],
    [
      "searches that are slow if done naively",
      "let s = 'a'; for (i in 0..19) s += s; while (true) contains(s + s + s, s + 'b' + s)",
      "STEP_LIMIT",
    ],
  ])("stop %s, and leave the table as it was", (_, source, code) => {
    const { heap, runtime } = setUp();
    using _kept = heap.alloc(Link);
    const before = heap.dump();
    const error = failure(() => runtime.evaluate(source));
    expect([error.code, error.reason]).toEqual([code, expect.stringContaining("was stopped")]);
    expect(heap.dump()).toEqual(before);
    heap.verify();
    expect(runtime.evaluate("lib::Link().payload[0] + length('a' + 'b')")).toBe(2);
  });

  test("allow a million turns of a loop, deep recursion, and a string built bit by bit", () => {
    const { runtime } = setUp();
    expect(runtime.evaluate("let s = 0; for (i in 0..1000000) s += i; s")).toBe(499_999_500_000);
    expect(runtime.evaluate("f(n) = if (n == 0) 0 else n + f(n - 1); f(990)")).toBe(490_545);
    expect(runtime.evaluate("let s = ''; for (i in 0..50000) s += 'ab'; length(s)")).toBe(100_000);
  });
});

describe("the monitor", () => {
  test("stops a run at the depth that it is given", () => {
    const { runtime } = setUp({ depth: 10 });
    runtime.compile(":::f(n) = n == 1 || f(n - 1)");
    expect(runtime.get("f")?.(10)).toBe(true);
    expect(failure(() => runtime.get("f")?.(11)).code).toBe("DEPTH_LIMIT");
  });

  test("stops a run when its time is up", () => {
    const { runtime } = setUp({ steps: NEVER, milliseconds: 5 });
    expect(failure(() => runtime.evaluate("while (true) {}")).code).toBe("TIME_LIMIT");
  });

  test("still guards the stack and the length of strings with its budgets off", () => {
    const { runtime } = setUp({ steps: NEVER, depth: NEVER, bytes: NEVER });
    expect(failure(() => runtime.evaluate("f() = f(); f()")).code).toBe("DEPTH_LIMIT");
    expect(failure(() => runtime.evaluate("let s = 'x'; while (true) s += s")).code).toBe(
      "MEMORY_LIMIT",
    );
  });

  test("gives each run a new budget, but all the !!! of a source one", () => {
    const { runtime } = setUp({ steps: 1000 });
    const work = "for (i in 0..200) i;";
    for (let round = 0; round < 10; round++) runtime.compile(`!!! ${work}`);
    expect(failure(() => runtime.compile(`!!! ${work}`.repeat(10))).code).toBe("STEP_LIMIT");
  });

  test("cannot be caught by a script, or swallowed by a host function", () => {
    const { runtime } = setUp({ steps: 10_000 });
    const reached: string[] = [];
    const functions = {
      note: (text: string) => void reached.push(text),
      swallow: () => void failure(() => runtime.evaluate("while (true) {}")),
    };
    runtime.load("host", { functions });
    for (const body of ["while (true) {}", "host::swallow()"]) {
      const source = `try { ${body} } catch host::note('handler'); host::note('after')`;
      expect(failure(() => runtime.evaluate(source)).code).toBe("STEP_LIMIT");
    }
    expect(reached).toEqual([]);
  });

  test("counts recursion that goes through the host", () => {
    const { runtime } = setUp();
    runtime.load("host", { functions: { again: () => runtime.get("f")?.() } });
    runtime.compile(":::f() = try host::again() catch 0");
    expect(failure(() => runtime.get("f")?.()).code).toBe("DEPTH_LIMIT");
  });

  test("stops runs for as long as the flag is set", () => {
    const stopFlag = new Int32Array(1);
    const { runtime } = setUp({ stopFlag, steps: NEVER });
    runtime.load("host", { functions: { stop: () => Atomics.store(stopFlag, 0, 1) } });
    expect(failure(() => runtime.evaluate("host::stop(); while (1) {}")).code).toBe("INTERRUPTED");
    expect(failure(() => runtime.evaluate("1")).code).toBe("INTERRUPTED");
    stopFlag[0] = 0;
    expect(runtime.evaluate("1")).toBe(1);
  });

  test("frees a run's blocks when the heap runs out first", () => {
    const { heap, runtime } = setUp({}, createHeap({ maxBytes: 1 << 20 }));
    const error = failure(() => runtime.evaluate("let l = nil; while (true) l = lib::Link(l)"));
    expect(error).toMatchObject({ code: "HEAP", cause: { code: "OUT_OF_MEMORY" } });
    expect(heap.dump()).toEqual([]);
  });

  test("takes the mutex of a shared heap once for nested runs, and gives it back on failure", () => {
    const { heap, runtime } = setUp({ lock: true }, createHeap({ shared: true }));
    runtime.load("host", { functions: { nested: () => runtime.evaluate("2") } });
    expect(runtime.evaluate("host::nested() + 1")).toBe(3);
    expect(failure(() => runtime.evaluate("1 / 0")).code).toBe("DIVISION_BY_ZERO");
    expect(heap.mutex.tryLock()).toBe(true);
    expect(failure(() => runtime.evaluate("1")).code).toBe("HEAP");
    heap.mutex.unlock();
  });
});
