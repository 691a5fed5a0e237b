import { createHeap } from "keyheap";
import { createRuntime, type RuntimeOptions } from "keyheap/script";
import { describe, expect, test } from "vitest";
import { failure } from "../support/script.js";

function setUp(options?: RuntimeOptions) {
  const heap = createHeap();
  const runtime = createRuntime(heap, options);
  const logged: unknown[] = [];
  runtime.load("host", { functions: { log: (value: unknown) => void logged.push(value) } });
  return { heap, runtime, logged };
}

describe("a module", () => {
  test("shows the host its global functions and not its private ones", () => {
    const { runtime } = setUp();
    runtime.compile("f(x) = x + 1; :::ff(x, y) = f(x) + y; :short() = 4");
    expect(runtime.get("ff")?.(1, 1)).toBe(3);
    expect(runtime.get("short")?.()).toBe(4);
    for (const name of ["f", "", "length", "math::sqrt", "\ud800", "x".repeat(100_000)]) {
      expect(runtime.get(name)).toBeUndefined();
    }
  });

  test("prefers its own function to a global one, and a global one to a built-in one", () => {
    const { runtime } = setUp();
    runtime.compile(":::f() = 'global'; :::length(x) = -1");
    expect(runtime.evaluate("f() = 'private'; f()")).toBe("private");
    expect(runtime.evaluate("f() + text(length(''))")).toBe("global-1");
  });

  test("has its global functions in the key index until it is disposed", () => {
    const { heap, runtime } = setUp();
    const module = runtime.compile("f() = 1; :::g() = f(); g()");
    const g = runtime.get("g");
    expect(heap.dump()).toMatchObject([
      { type: "ScriptFunction", key: expect.stringMatching(/^g@/) },
    ]);
    expect(module.run()).toBe(1);
    module.dispose();
    module.dispose();
    expect(heap.dump()).toEqual([]);
    expect(runtime.get("g")).toBeUndefined();
    expect(failure(() => g?.()).code).toBe("DISPOSED");
    expect(failure(() => module.run()).code).toBe("DISPOSED");
  });

  test("that calls a disposed function fails until the name is defined again", () => {
    const { runtime } = setUp();
    const first = runtime.compile(":::rate() = 1");
    const user = runtime.compile("rate() * 10");
    first.dispose();
    expect(failure(() => user.run()).code).toBe("UNKNOWN_NAME");
    const second = runtime.compile(":::rate(x) = x");
    expect(failure(() => user.run()).code).toBe("ARGUMENT_COUNT");
    second.dispose();
    runtime.compile(":::rate() = 2");
    expect(user.run()).toBe(20);
  });

  test.each([
    [":::a() = 1; :::b() = (", "SYNTAX"],
    [":::a() = 1; :::b() = nothing", "UNKNOWN_NAME"],
    [":::a() = 1; :::taken() = 2", "DUPLICATE_NAME"],
    ["#MODULE# :::a() = 1 #END# :::a() = 2", "DUPLICATE_NAME"],
    [":::a() = 1; !!! compile(':::b() = 2'); !!! 1 / 0", "DIVISION_BY_ZERO"],
    [":::a() = 1; !!! while (true) {}", "STEP_LIMIT"],
  ])("%j fails with %s and leaves nothing defined", (source, code) => {
    const { heap, runtime } = setUp({ steps: 10_000 });
    runtime.compile(":::taken() = 1");
    const before = heap.dump();
    expect(failure(() => runtime.compile(source)).code).toBe(code);
    expect(heap.dump()).toEqual(before);
    expect([runtime.get("a"), runtime.get("taken")?.()]).toEqual([undefined, 1]);
  });

  test("runs !!! while it compiles, and its other expressions in order on each run", () => {
    const { runtime, logged } = setUp();
    const module = runtime.compile(
      "host::log(1); !!! host::log(later()); #MODULE# host::log(2) #END# later() = 'now'; 3",
    );
    expect(logged).toEqual(["now"]);
    expect([module.run(), module.run()]).toEqual([3, 3]);
    expect(logged).toEqual(["now", 1, 2, 1, 2]);
  });

  test("is the one that an error points into, whichever module called it", () => {
    const { runtime } = setUp();
    runtime.compile(":::half(x) = x.size / 2");
    const { source, start, end } = failure(() => runtime.evaluate("1 + half(1)"));
    expect(source.slice(start, end)).toBe("x.size");
  });

  test("runs no !!! if it has a syntax error", () => {
    const { runtime, logged } = setUp();
    expect(failure(() => runtime.compile("!!! host::log(1); )")).code).toBe("SYNTAX");
    expect(logged).toEqual([]);
  });

  test("shares only global functions with its sub-modules", () => {
    const { runtime } = setUp();
    const source = "f() = 1; #MODULE# f() = 20; :::inner() = f() #END# f() + inner()";
    expect(runtime.evaluate(source)).toBe(21);
    expect(runtime.get("inner")).toBeUndefined();
    for (const refused of ["f() = 1; #MODULE# f() #END#", "#MODULE# f() = 1 #END# f()"]) {
      expect(failure(() => runtime.compile(refused)).code).toBe("UNKNOWN_NAME");
    }
  });
});

describe("a script that compiles source", () => {
  test("can evaluate it, and catch its compile errors", () => {
    const { heap, runtime } = setUp();
    expect(runtime.evaluate("evaluate(':::f(x) = x * 2; f(' + text(21) + ')')")).toBe(42);
    expect(runtime.evaluate("try evaluate('1 +') catch (message, code) code")).toBe("SYNTAX");
    expect(heap.dump()).toEqual([]);
  });

  test("can use in later items what a !!! compiled", () => {
    const { runtime } = setUp();
    expect(runtime.evaluate("!!! compile(':::made() = 5'); made() + 1")).toBe(6);
  });

  test("keeps the new functions as long as its own module", () => {
    const { heap, runtime } = setUp();
    const module = runtime.compile(":::add(s) = { compile(s); call('made', 2) }");
    expect(runtime.get("add")?.(":::made(x) = x + 1")).toBe(3);
    expect(runtime.get("made")?.(5)).toBe(6);
    module.dispose();
    expect(heap.dump()).toEqual([]);
  });

  test("loses the new functions if that run fails", () => {
    const { runtime } = setUp();
    runtime.compile(":::add() = { compile(':::made() = 1'); call('missing') }");
    expect(failure(() => runtime.get("add")?.()).code).toBe("UNKNOWN_NAME");
    expect(runtime.get("made")).toBeUndefined();
  });

  test("cannot pile up functions over many runs", () => {
    const { heap, runtime } = setUp({ bytes: 20_000 });
    runtime.compile(":::add(n) = compile(':::f' + text(n) + '() = 1')");
    const error = failure(() => {
      for (let count = 0; count < 1000; count++) runtime.get("add")?.(count);
    });
    expect(error.code).toBe("MEMORY_LIMIT");
    expect(heap.dump().length).toBeLessThan(30);
    expect(runtime.evaluate("evaluate('1')")).toBe(1);
  });
});

describe("a runtime", () => {
  test("does not see the functions of another on the same heap", () => {
    const { heap, runtime } = setUp();
    using other = createRuntime(heap);
    runtime.compile(":::f() = 1; :::g() = 1");
    other.compile(":::f() = 2");
    expect([runtime.get("f")?.(), other.get("f")?.(), other.get("g")]).toEqual([1, 2, undefined]);
  });

  test("takes its modules with it", () => {
    const { heap, runtime } = setUp();
    runtime.compile(":::f() = 1; !!! compile(':::g() = 1')");
    runtime.dispose();
    expect(heap.dump()).toEqual([]);
    expect(failure(() => runtime.compile("1")).code).toBe("DISPOSED");
  });

  test("can be disposed after its heap", () => {
    const { heap, runtime } = setUp();
    runtime.compile(":::f() = 1");
    expect(heap.dispose()).toHaveLength(1);
    expect(() => runtime.dispose()).not.toThrow();
  });

  test("checks the count and the kinds of a function's arguments", () => {
    const { runtime } = setUp();
    runtime.compile(":::same(x) = x");
    const same = runtime.get("same");
    expect([5n, 2n ** 63n, undefined, -0].map((value) => same?.(value))).toEqual([
      5,
      2n ** 63n,
      null,
      -0,
    ]);
    expect(failure(() => same?.()).code).toBe("ARGUMENT_COUNT");
    expect(failure(() => same?.(2n ** 64n)).code).toBe("OVERFLOW");
    for (const value of [{}, [1], Math.abs]) {
      expect(failure(() => same?.(value)).code).toBe("TYPE_MISMATCH");
    }
  });

  test.each<[object, string]>([
    [{ step: 1 }, "An option of createRuntime"],
    [{ steps: 0 }, "The option steps"],
    [{ bytes: Number.NaN }, "The option bytes"],
    [{ depth: "9" }, "The option depth"],
    [{ stopFlag: [0] }, "The option stopFlag"],
    [{ lock: 1 }, "The option lock"],
  ])("refuses the options %j", (options, message) => {
    expect(() => setUp(options)).toThrow(message);
  });

  test("needs a heap, and source that is a string", () => {
    expect(() => createRuntime({} as never)).toThrow("must be a heap");
    expect(() => setUp().runtime.compile(undefined as never)).toThrow("must be a string");
  });
});
