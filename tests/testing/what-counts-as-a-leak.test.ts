// A report invents no leak and misses none, and its sites are the user's.

import {
  allocInGuest,
  attachHeap,
  callback,
  createHeap,
  cstrings,
  flexible,
  functionPointer,
  i32,
  struct,
  text,
} from "keyheap";
import { assertNoLeaks } from "keyheap/testing";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";

inEveryMode((newHeap) => {
  test("a block that is older than the check is no leak, whatever is done with it", () => {
    const heap = newHeap();
    const numbers = heap.allocArray(i32, 4);
    const other = heap.alloc(i32);
    assertNoLeaks(heap, () => {
      for (const length of [3, 1000, 100_000, 4]) numbers.resize(length);
      heap.keys.set("key", heap.adopt(i32, other.release()));
      heap.keys.take(i32, "key")?.share();
    });
  });

  test("a new block is a leak, also in the place of an older one", () => {
    const heap = newHeap();
    const older = heap.allocArray(i32, 1000);
    const body = (): void => {
      older.dispose();
      heap.allocArray(i32, 4).resize(1000);
    };
    expect(() => assertNoLeaks(heap, body)).toThrow("1 live block");
  });
});

test.each([{ debug: true, onLostOwner() {} }, { sampleSites: 1 }])(
  "C's other types and a token have the caller's site, with %o",
  (options) => {
    const { memory, allocator } = createHeap();
    const table = new WebAssembly.Table({ element: "anyfunc", initial: 1 });
    const heap = attachHeap({
      memory,
      table,
      malloc: allocator.malloc,
      free: allocator.free,
      ...options,
    });
    const Handler = functionPointer([]);
    heap.alloc(struct("Packet", { items: flexible(i32) }), { items: 2 });
    heap.alloc(text("utf-16"), "text");
    heap.alloc(cstrings, ["text"]);
    callback(heap, Handler, () => {});
    heap.alloc(struct("Listener", { handler: Handler })).value.handler = () => {};
    heap.allocArray(Handler, 1).value.set(0, () => {});
    allocInGuest(heap, i32);
    heap.alloc(i32).share().transfer();
    const rows = heap.dump();
    expect(rows).toHaveLength(11);
    expect(rows.filter(({ site }) => !site?.includes("what-counts-as-a-leak.test.ts"))).toEqual([]);
  },
);
