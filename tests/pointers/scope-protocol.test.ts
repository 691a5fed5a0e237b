// Where a scope and a `DisposableStack` both have something, they agree.

import { createHeap, i32 } from "keyheap";
import { expect, test } from "vitest";
import { refused } from "../support/refusals.js";

test("own takes null and undefined, and nothing else that it could not dispose", () => {
  createHeap().scope((scope) => {
    expect([scope.own(null), scope.own(undefined)]).toEqual([null, undefined]);
    for (const wrong of [0, "", {}, { dispose: 1 }, { async [Symbol.asyncDispose]() {} }]) {
      refused("INVALID_VALUE", () => scope.own(wrong as never));
    }
  });
});

test("the method is the one that was there when it was owned, and is called on its object", () => {
  const callers: unknown[] = [];
  const thing = {
    dispose() {
      callers.push(this);
    },
  };
  createHeap().scope((scope) => {
    scope.own(thing).dispose = () => callers.push("the replacement");
  });
  expect(callers).toEqual([thing]);
});

test("disposing it again from a disposer does nothing", () => {
  const order: string[] = [];
  const scope = createHeap().scope();
  scope.own({ dispose: () => order.push("first") });
  scope.own({ dispose: () => [scope.dispose(), order.push("second")] });
  scope.dispose();
  expect(order).toEqual(["second", "first"]);
});

test("an async body's disposers are awaited one at a time", async () => {
  const order: string[] = [];
  const slow = (name: string) => ({
    async dispose() {
      order.push(`${name} begins`);
      await new Promise((resolve) => setTimeout(resolve));
      order.push(`${name} ends`);
    },
  });
  await createHeap().scope(async (scope) => [scope.own(slow("one")), scope.own(slow("two"))]);
  expect(order).toEqual(["two begins", "two ends", "one begins", "one ends"]);
});

test("an owner that was forgotten as empty is disposed once it is refilled", () => {
  const heap = createHeap();
  heap.scope((scope) => {
    const owner = scope.alloc(i32);
    owner.dispose();
    for (let count = 0; count < 500; count++) scope.alloc(i32);
    owner.reset(heap.alloc(i32));
  });
  expect(heap.dump()).toEqual([]);
});
