import { createHeap, f64 } from "keyheap";
import { compileFilter, createRuntime, typed } from "keyheap/script";
import { afterEach, describe, expect, test, vi } from "vitest";
import { seeded } from "../support/random.js";
import { failure } from "../support/script.js";

const FIELDS = { size: "number", type: "string", state: ["docked", "flying"] } as const;

afterEach(() => vi.unstubAllGlobals());

describe("a filter that can never match", () => {
  test.each([
    ['state == "flyng"', 'state == "flyng"', 'one of "docked", "flying"'],
    ['size > 1 && !("Docked" != state)', '"Docked" != state', "state is never"],
    ['size == "12"', 'size == "12"', "It is a number"],
    ["size > 1 ? type == 3 : true", "type == 3", "It is a string"],
    ['type == "Mesh" && size > 1 && type == "Light"', 'type == "Light"', "use ||"],
    ["size > 100 && (type && 100 >= size)", "100 >= size", "earlier test of size"],
    ["size == 1 && size > 2 || size < 1 && size > 2.5", "size > 2.5", "No row can pass"],
  ])("%s is refused at %s", (source, place, advice) => {
    const error = failure(() => compileFilter(source, FIELDS));
    expect(error).toMatchObject({ code: "INVALID_VALUE", reason: expect.stringContaining(advice) });
    expect(source.slice(error.start, error.end)).toBe(place);
  });

  test("is never one that some row passes", () => {
    const random = seeded(7);
    const operators = ["==", "!=", "<", "<=", ">", ">="];
    const grow = (depth: number): string => {
      if (!depth) return `${"ab"[random(2)]} ${operators[random(6)]} ${random(4)}`;
      const joined = `${grow(random(depth))} ${random(4) ? "&&" : "||"} ${grow(depth - 1)}`;
      return [joined, joined, `(${joined})`, `!(${joined})`][random(4)];
    };
    const rows = Array.from({ length: 81 }, (_, index) => ({
      a: ((index % 9) - 1) / 2,
      b: (Math.floor(index / 9) - 1) / 2,
    }));
    let refused = 0;
    for (let round = 0; round < 1000; round++) {
      const source = grow(3);
      try {
        compileFilter(source, ["a", "b"]);
      } catch {
        refused++;
        expect(rows.filter(compileFilter(`!!(${source})`, ["a", "b"])), source).toEqual([]);
      }
    }
    expect(refused).toBeGreaterThan(30);
  });

  test("is not one that asks whether a field is absent", () => {
    expect(compileFilter("state == nil && size != nil", FIELDS)({ size: 1 })).toBe(true);
  });

  test("needs fields that are described in a known way", () => {
    expect(() => compileFilter("1", { size: "integer" } as never)).toThrow("The field size");
    expect(() => compileFilter("1", new Set(["size"]) as never)).toThrow("an array of names");
  });
});

test("a filter may be run by the getter of a row that it is judging", () => {
  const filter = compileFilter("a == 1 && b == 2", ["a", "b"]);
  const row = {
    get a() {
      return filter({ a: 0 }) ? 0 : 1;
    },
    b: 2,
  };
  expect(filter(row)).toBe(true);
});

describe("a runtime", () => {
  test("keeps time without performance", () => {
    vi.stubGlobal("performance", undefined);
    using runtime = createRuntime(createHeap(), { milliseconds: 5, steps: Infinity });
    expect(failure(() => runtime.evaluate("while (true) 1")).code).toBe("TIME_LIMIT");
  });

  test("takes a typed function, and gives an error, that work through a proxy", () => {
    using runtime = createRuntime(createHeap());
    runtime.load("my", {
      functions: {
        twice: new Proxy(
          typed([f64], f64, (x) => 2 * x),
          {},
        ),
      },
    });
    expect(runtime.evaluate("my::twice(4)")).toBe(8);
    expect(
      new Proxy(
        failure(() => runtime.evaluate("1 +")),
        {},
      ).source,
    ).toBe("1 +");
  });

  test("says that its stop flag has gone with a memory that grew", () => {
    const memory = new WebAssembly.Memory({ initial: 1 });
    using runtime = createRuntime(createHeap(), { stopFlag: new Int32Array(memory.buffer) });
    memory.grow(1);
    expect(() => runtime.evaluate("1")).toThrow(
      expect.objectContaining({ name: "HeapError", message: expect.stringContaining("stopFlag") }),
    );
  });

  test("refuses a library whose members are not in an object", () => {
    using runtime = createRuntime(createHeap());
    for (const functions of [null, new Map([["f", Math.abs]]), Math.PI]) {
      expect(() => runtime.load("my", { functions } as never)).toThrow("must be an object");
    }
    expect(runtime.unload("my")).toBe(false);
  });

  test("gives a run's result when a host function has unlocked the mutex", () => {
    const heap = createHeap({ shared: true });
    using runtime = createRuntime(heap, { lock: true });
    runtime.load("my", { functions: { unlock: () => heap.mutex.unlock() } });
    expect(runtime.evaluate("my::unlock(); 5")).toBe(5);
  });
});
