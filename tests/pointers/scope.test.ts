import { createHeap, i32, struct } from "keyheap";
import { beforeEach, expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused, thrownBy } from "../support/refusals.js";

let log: unknown[];
beforeEach(() => {
  log = [];
});

const Item = struct(
  "Item",
  { id: i32 },
  {
    destroy({ id }) {
      log.push(id);
      if (id < 0) throw new Error(`destructor ${id}`);
    },
  },
);

inEveryMode((newHeap) => {
  test("when its body throws, a scope destroys all it holds, last first, and the error arrives", () => {
    const heap = newHeap();
    const failure = new Error("body");
    const run = (ids: number[]) =>
      heap.scope((scope) => {
        for (const id of ids) scope.alloc(Item, { id });
        throw failure;
      });
    expect(thrownBy(() => run([1, 2, 3]))).toBe(failure);
    const { errors } = thrownBy(() => run([4, -5, 6])) as AggregateError;
    expect(errors.map((error) => error.message)).toEqual(["body", "destructor -5"]);
    expect([log, heap.dump()]).toEqual([[3, 2, 1, 6, -5, 4], []]);
  });

  test("a scope holds every kind of thing, and a result can be moved out of it", () => {
    const heap = newHeap();
    const result = heap.scope((scope) => {
      scope.allocString("text");
      scope.allocArray(i32, 4);
      scope.adopt(i32, heap.allocator.malloc(4));
      scope.track({ free: () => log.push("tracked") }, { type: "Foreign" });
      scope.own({ dispose: () => log.push("disposable") });
      scope.own(heap.alloc(Item, { id: 1 }).share());
      scope.own(heap.empty(Item)).reset(heap.alloc(Item, { id: 2 }));
      return scope.alloc(Item, { id: 3 }).move();
    });
    expect(log).toEqual([2, 1, "disposable", "tracked"]);
    expect(heap.dump()).toMatchObject([{ address: result.address }]);
  });

  test("an async scope ends when its promise settles", async () => {
    const heap = newHeap();
    const run = (fails: boolean) =>
      heap.scope(async (scope) => {
        const item = scope.alloc(Item, { id: 1 });
        await new Promise((resolve) => setTimeout(resolve));
        if (fails) throw new Error("late");
        return item.value.id;
      });
    expect(await run(false)).toBe(1);
    await expect(run(true)).rejects.toThrow("late");
    expect([log, heap.dump()]).toEqual([[1, 1], []]);
  });

  test("a scope that has ended takes nothing more", () => {
    const heap = newHeap();
    const outer = heap.scope();
    {
      using scope = outer;
      scope.alloc(Item, { id: 1 });
      refused("WRONG_HEAP", () => scope.own(newHeap().alloc(Item)));
      refused("INVALID_VALUE", () => scope.own(5 as never));
    }
    outer.dispose();
    const spare = heap.alloc(Item);
    refused("USE_AFTER_FREE", () => outer.alloc(Item));
    refused("USE_AFTER_FREE", () => outer.own(spare));
    expect([log, heap.dump().length]).toEqual([[1], 1]);
  });

  test("a long-lived scope still disposes what it holds among much that has left it", () => {
    const heap = newHeap();
    heap.scope((scope) => {
      for (let id = 0; id < 1000; id++) {
        const owner = scope.alloc(i32);
        if (id % 10) owner.dispose();
      }
      expect(heap.dump()).toHaveLength(100);
    });
    expect(heap.dump()).toEqual([]);
  });
});

test("10,000 scoped allocations in one task keep memory flat", () => {
  const heap = createHeap();
  const before = heap.memory.buffer.byteLength;
  for (let id = 0; id < 10_000; id++) {
    heap.scope((scope) => [scope.alloc(Item, { id }), scope.allocArray(i32, 1000)]);
  }
  expect(heap.memory.buffer.byteLength).toBe(before);
});
