import { describe, expect, it } from "vitest";
import { createHeap, f32, findLeaks, owned, struct } from "../../src/index.js";
import { assertNoLeaks, type LeakMatchers, toHaveNoLeaks } from "../../src/testing/index.js";

declare module "vitest" {
  interface Matchers<T> extends LeakMatchers<T> {}
}
expect.extend({ toHaveNoLeaks });

const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
const Body = struct("Body", { position: owned(() => Vec3) });

function errorOf(run: () => unknown): Error {
  try {
    run();
  } catch (error) {
    return error as Error;
  }
  throw new Error("Nothing was thrown.");
}

describe("assertNoLeaks", () => {
  it("returns the body's result, and minds no block from before", () => {
    const heap = createHeap();
    heap.alloc(Vec3);
    const x = assertNoLeaks(heap, () => {
      using vector = heap.alloc(Vec3, { x: 3 });
      return vector.value.x;
    });
    expect(x).toBe(3);
  });

  it("fails with the report: the root, its child and the site", () => {
    const heap = createHeap({ debug: true });
    const error = errorOf(() =>
      assertNoLeaks(heap, () => {
        heap.alloc(Body).value.position = heap.alloc(Vec3).asChild();
      }),
    );
    expect(error.name).toBe("LeakError");
    expect(error.message).toContain("2 live blocks, 16 B: 1 root and 1 owned");
    expect(error.message).toMatch(/Body +an owner .*assert-no-leaks\.test\.ts.*\n.*└ Vec3/);
    expect(error).toHaveProperty("report", findLeaks(heap.snapshot()));
  });

  it("sees a leak that takes the place of a block that the body freed", () => {
    const heap = createHeap();
    const old = heap.alloc(Vec3);
    const swap = (): void => {
      old.dispose();
      heap.alloc(Vec3);
    };
    expect(() => assertNoLeaks(heap, swap)).toThrow(/1 live block/);
  });

  it("sees a guest's malloc and a tracked object", () => {
    const heap = createHeap();
    expect(() => assertNoLeaks(heap, () => heap.allocator.malloc(40))).toThrow(/malloc/);
    expect(() => assertNoLeaks(heap, () => heap.track({ delete() {} }, { type: "Mat" }))).toThrow(
      /Mat/,
    );
  });

  it("waits for an async body", async () => {
    const heap = createHeap();
    const clean = assertNoLeaks(heap, async () => {
      using vector = heap.alloc(Vec3, { x: 3 });
      await Promise.resolve();
      return vector.value.x;
    });
    await expect(clean).resolves.toBe(3);
    const leaky = assertNoLeaks(heap, async () => {
      await Promise.resolve();
      heap.alloc(Vec3);
    });
    await expect(leaky).rejects.toThrow(/Vec3/);
  });

  it("lets the body's own error through", async () => {
    const heap = createHeap();
    const fault = new Error("from the body");
    const body = (): never => {
      heap.alloc(Vec3);
      throw fault;
    };
    expect(errorOf(() => assertNoLeaks(heap, body))).toBe(fault);
    await expect(assertNoLeaks(heap, async () => body())).rejects.toBe(fault);
  });

  it("counts only what passes `where`", () => {
    const heap = createHeap();
    const cache = (): void => void heap.keys.set("origin", heap.alloc(Vec3), { replace: true });
    expect(() => assertNoLeaks(heap, cache)).toThrow(/"origin"/);
    expect(() =>
      assertNoLeaks(heap, cache, { where: ({ holder }) => holder !== "key" }),
    ).not.toThrow();
  });

  it("names an argument that is wrong", () => {
    expect(() => assertNoLeaks((() => {}) as never, () => {})).toThrow(/must be a keyheap heap/);
    expect(() => assertNoLeaks(createHeap(), Promise.resolve() as never)).toThrow(
      /must be a function/,
    );
  });
});

describe("toHaveNoLeaks", () => {
  it("passes for an empty heap, and otherwise prints the report", () => {
    const heap = createHeap();
    expect(heap).toHaveNoLeaks();
    expect(() => expect(heap).not.toHaveNoLeaks()).toThrow("Expected a leak, but found none.");
    heap.alloc(Vec3);
    expect(heap).not.toHaveNoLeaks();
    expect(() => expect(heap).toHaveNoLeaks()).toThrow(/12 B +1 +Vec3/);
    expect(heap).toHaveNoLeaks({ since: heap.mark() });
  });

  it("does not pass by a mistake in its arguments, even negated", () => {
    const heap = createHeap();
    expect(() => expect({}).not.toHaveNoLeaks()).toThrow(/must be a keyheap heap/);
    expect(() => expect(heap).toHaveNoLeaks(heap.mark() as never)).toThrow(/must be an object/);
    expect(() => expect(heap).toHaveNoLeaks({ after: 1 } as never)).toThrow(/since or where/);
  });
});
