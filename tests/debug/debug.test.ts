import { createHeap, i32, owned, struct, u8 } from "keyheap";
import { expect, test } from "vitest";
import { siteIn } from "../../src/core/sites.js";
import { refused } from "../support/refusals.js";

const Item = struct("Item", { id: i32, next: owned(() => Item) });
const debugHeap = () => createHeap({ debug: true, onLostOwner() {} });

/** `file:line` of its caller, as this engine and its source maps give it. */
function here(): string {
  const frames = new Error().stack.split("\n").filter((line) => /:\d+:\d+\)?$/.test(line));
  return /([^\s(@]+:\d+):\d+\)?$/.exec(frames[1])[1];
}

test("every way to allocate records the line of the user's own call", () => {
  const heap = debugHeap();
  using scope = heap.scope();
  const { malloc, calloc, realloc, aligned_alloc } = heap.allocator;
  const sites = [
    [heap.alloc(Item).address, here()],
    [heap.alloc(Item, { id: 1 }).move().address, here()],
    [heap.allocArray(u8, 3).address, here()],
    [heap.allocString("a").address, here()],
    [heap.track({ free() {} }, { type: "Thing" }).address, here()],
    [scope.alloc(Item).address, here()],
    [scope.allocString("b").address, here()],
    [scope.adopt(i32, malloc(4)).address, here()],
    [calloc(1, 4), here()],
    [realloc(malloc(1), 400), here()],
    [aligned_alloc(64, 4), here()],
  ];
  const rows = heap.dump().map(({ address, site }) => [address, site.replace(/:\d+$/, "")]);
  expect(rows).toEqual(sites.toSorted(([a], [b]) => Number(a) - Number(b)));
});

test("errors say where a block was allocated, and where it was freed or moved", () => {
  const heap = debugHeap();
  const [owner, allocated] = [heap.alloc(Item), here()];
  const { value: view, address } = owner;
  const [next, moved] = [owner.move(), here()];
  const [, freed] = [next.dispose(), here()];
  expect(refused("USE_AFTER_MOVE", () => owner.value)).toContain(`moved at ${moved}:`);
  const messages = [
    refused("USE_AFTER_FREE", () => view.id),
    refused("USE_AFTER_FREE", () => next.value),
    refused("DOUBLE_FREE", () => heap.allocator.free(address)),
  ];
  for (const message of messages) {
    expect(message).toContain(`allocated at ${allocated}:`);
    expect(message).toContain(`freed at ${freed}:`);
  }
});

test("a block that dies with its parent, its key or its scope names the line that caused it", () => {
  const heap = debugHeap();
  const [parent, keyed, scope] = [
    heap.alloc(Item, { next: heap.alloc(Item) }),
    heap.alloc(Item),
    heap.scope(),
  ];
  const views = [parent.value.next, keyed.value, scope.alloc(Item).value, parent.value];
  heap.keys.set("a", keyed);
  const lines = [
    [Reflect.set(parent.value, "next", null), here()][1],
    [heap.keys.delete(Item, "a"), here()][1],
    [scope.dispose(), here()][1],
    [heap.pool(Item).clear(), here()][1],
  ];
  for (const [index, view] of views.entries()) {
    expect(refused("USE_AFTER_FREE", () => view.id)).toContain(`freed at ${lines[index]}:`);
  }
});

test("a one-byte overrun is reported by verify and by free, with the block's site", () => {
  for (const size of [0, 5, 16, 1000, 70_000]) {
    const heap = debugHeap();
    const [address, site] = [heap.allocator.malloc(size), here()];
    new Uint8Array(heap.memory.buffer)[address + size] = 0;
    expect(refused("CORRUPTED", () => heap.verify())).toContain(site);
    expect(refused("CORRUPTED", () => heap.allocator.free(address))).toMatch(`byte ${size} of`);
    heap.verify();
    expect(heap.dump()).toEqual([]);
  }
});

test("a write after free is reported by verify, and at the latest when the quarantine lets go", () => {
  const heap = debugHeap();
  const { malloc, free } = heap.allocator;
  const [address, site] = [malloc(24), here()];
  free(address);
  new Uint8Array(heap.memory.buffer)[address + 23] = 1;
  expect(refused("CORRUPTED", () => heap.verify())).toContain(site);
  const message = refused("CORRUPTED", () => {
    for (let count = 0; count < 5000; count++) free(malloc(8));
  });
  expect(message).toContain("Write after free");
  heap.verify();
});

test("the quarantine is bounded", () => {
  const heap = debugHeap();
  for (let count = 0; count < 500; count++) heap.allocArray(u8, 100_000).dispose();
  expect(heap.stats().totalBytes).toBeLessThan(2 << 20);
});

test("sampling records about one site in n, from the host and from malloc, and a plain heap none", () => {
  const count = (heap) => {
    for (let round = 0; round < 10_000; round++) heap.alloc(Item);
    for (let round = 0; round < 10_000; round++) heap.allocator.malloc(8);
    const rows = heap.dump().filter((row) => row.site?.includes("debug.test.ts"));
    return ["Item", "malloc"].map((type) => rows.filter((row) => row.type === type).length);
  };
  for (const sampled of count(createHeap({ sampleSites: 20 })))
    expect(Math.abs(sampled - 500)).toBeLessThan(150);
  expect(count(createHeap())).toEqual([0, 0]);
});

test.each([
  [
    "V8",
    "Error\n    at inner (/lib.js:1:1)\n    at Game.tick (/a (b)/game.js:10:5)",
    "/a (b)/game.js:10:5",
  ],
  [
    "V8, no name",
    "Error\n    at inner (/lib.js:1:1)\n    at C:\\game\\main.js:3:7",
    "C:\\game\\main.js:3:7",
  ],
  [
    "V8, a built-in",
    "Error\n    at inner (/lib.js:1:1)\n    at Array.map (<anonymous>)\n    at f (/a.js:2:3)",
    "/a.js:2:3",
  ],
  [
    "V8, wasm",
    "Error\n    at f (/lib.js:1:1)\n    at m.strdup (wasm://wasm/1a:wasm-function[2]:0x10)\n    at m.load (wasm://wasm/1a:wasm-function[3]:0x2f)",
    "m.load (wasm-function[3]:0x2f)",
  ],
  [
    "Firefox",
    "inner@http://h/lib.js:1:1\ntick/<@http://h/@app/game.js?v=1:10:5\n",
    "http://h/@app/game.js?v=1:10:5",
  ],
  [
    "Firefox, wasm",
    "inner@http://h/lib.js:1:1\nload@http://h/g.wasm:wasm-function[3]:0x2f\n",
    "load (wasm-function[3]:0x2f)",
  ],
  [
    "Safari",
    "inner@http://h/lib.js:1:1\nforEach@[native code]\nglobal code@http://h/game.js:10:5",
    "http://h/game.js:10:5",
  ],
  ["Safari, no name", "inner@http://h/lib.js:1:1\nhttp://h/game.js:10:5", "http://h/game.js:10:5"],
  [
    "Safari, wasm",
    "inner@http://h/lib.js:1:1\n<?>.wasm-function[load]@[wasm code]",
    "wasm-function[load]",
  ],
])("a site is read from a stack of %s", (_engine, stack, site) => {
  expect(siteIn(stack, 1)).toBe(site);
});

test("a write just before a block is reported, as one just after it is", () => {
  const heap = createHeap({ debug: true });
  const { malloc, free } = heap.allocator;
  const [first, second] = [malloc(10), malloc(10)];
  free(first);
  new Uint8Array(heap.memory.buffer)[second - 1] = 0;
  expect(refused("CORRUPTED", () => free(second))).toContain(
    "Underrun: byte -1 of the 10-byte block",
  );
});
