import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { chars, createHeap, type Heap } from "keyheap";
import { beforeAll, describe, expect, test } from "vitest";
import { compileC, instantiate } from "../support/compile.js";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { Point } from "./attached.js";
import { type GuestAllocator, interleave } from "./interleave.js";

interface Importing extends GuestAllocator {
  duplicate(text: number): number;
  describe(number: number): number;
  copyLocale(): number;
  makePoint(x: number): number;
  consumePoint(address: number): number;
  find(type: number, key: number): number;
  failsWithEnomem(size: number): number;
  makeName(length: number): number;
  poke(block: number, index: number): void;
}

const RESERVE = 2 * 65536;
const FLAGS = [
  ...["-Wall", "-Wextra", "-Werror"],
  `-I${fileURLToPath(new URL("../../guest", import.meta.url))}`,
  `-Wl,--import-memory,--initial-memory=${RESERVE}`,
];

function start<Exports = Importing>(
  binary: Uint8Array<ArrayBuffer>,
  debug = false,
): { heap: Heap; guest: Exports } {
  const heap = createHeap({ reserve: RESERVE, maxBytes: 2 ** 27, debug });
  const guest = instantiate<Exports>(binary, {
    env: { memory: heap.memory },
    keyheap: { ...heap.allocator, lookup: heap.keys.lookup },
    // printf links these in, and nothing here calls them.
    wasi_snapshot_preview1: new Proxy({}, { get: () => () => expect.unreachable() }),
  });
  return { heap, guest };
}

describe.skipIf(!findTool("clang"))("a C guest that imports the heap", () => {
  let binary: Uint8Array<ArrayBuffer>;
  let named: Uint8Array<ArrayBuffer>;
  beforeAll(async () => {
    const source = readFileSync(new URL("fixtures/importing.c", import.meta.url), "utf8");
    binary = await compileC(source, FLAGS);
    // When it optimises, clang runs wasm-opt, which drops the names of functions.
    named = await compileC(source, ["-O0", ...FLAGS]);
  });

  test("host and guest allocate at random, and every byte survives", () => {
    const { heap, guest } = start(binary);
    interleave(heap, guest, 5);
    expect(heap.dispose()).toEqual([]);
  });

  test("what libc allocates is in the table, and the host can own it", () => {
    const { heap, guest } = start(binary);
    using text = heap.allocString("größe");
    const made = [guest.duplicate(text.address), guest.describe(42), guest.copyLocale()];
    expect(new Set(heap.dump().map(({ address }) => address))).toEqual(
      new Set([text.address, ...made]),
    );
    using copy = heap.adopt(chars(), made[0]);
    using description = heap.adopt(chars(), made[1]);
    expect([copy.value, description.value]).toEqual(["größe", "number 42"]);
  });

  test("ownership passes to the host and back", () => {
    const { heap, guest } = start(binary);
    const point = heap.adopt(Point, guest.makePoint(2));
    expect(heap.dump()).toMatchObject([{ type: "Point" }]);
    point.value.x *= 3;
    expect(guest.consumePoint(point.release())).toBe(6);
    expect(heap.dump()).toEqual([]);
  });

  test("its double free and its wild free are caught, and the heap stays whole", () => {
    const { heap, guest } = start(binary);
    const address = guest.makePoint(1);
    guest.release(address);
    expect(() => guest.release(address)).toThrow(expect.objectContaining({ code: "DOUBLE_FREE" }));
    expect(() => guest.release(1024)).toThrow(expect.objectContaining({ code: "INVALID_ADDRESS" }));
    heap.verify();
  });

  test("a block that it frees under its owner can no longer be used", () => {
    const { heap, guest } = start(binary);
    const point = heap.alloc(Point);
    guest.release(point.address);
    expect(() => point.value.x).toThrow(expect.objectContaining({ code: "USE_AFTER_FREE" }));
  });

  test("in debug mode its one-byte overrun is reported with the function that allocated", () => {
    const { guest } = start(named, true);
    const name = guest.makeName(13);
    guest.poke(name, 13);
    expect(refused("CORRUPTED", () => guest.release(name))).toMatch(
      /^Overrun: byte 13 of the 13-byte block .* allocated at \S*makeName /,
    );
  });

  test("in debug mode its write after free is reported with both functions", () => {
    const { heap, guest } = start(named, true);
    const name = guest.makeName(13);
    guest.release(name);
    guest.poke(name, 2);
    expect(refused("CORRUPTED", () => heap.verify())).toMatch(
      /^Write after free: byte 2 .* allocated at \S*makeName .* freed at \S*release /,
    );
  });

  test("it finds a block by its key", () => {
    const { heap, guest } = start(binary);
    const origin = heap.alloc(Point);
    const { address } = origin;
    heap.keys.set("origin", origin);
    const find = (key: string): number =>
      guest.find(heap.pool(Point).id, heap.allocString(key).address);
    expect([find("origin"), find("other")]).toEqual([address, 0]);
  });

  test("its malloc returns NULL and sets errno when the heap is full", () => {
    expect(start(binary).guest.failsWithEnomem(2 ** 28)).toBe(1);
  });

  test("the header serves C++ too", async () => {
    const source = `#define KEYHEAP_REPLACE_MALLOC
      #include "keyheap.h"
      #include <string.h>
      __attribute__((export_name("greet"))) char *greet() { return strdup("hello"); }`;
    const { heap, guest } = start<{ greet(): number }>(await compileC(source, ["-xc++", ...FLAGS]));
    expect(heap.adopt(chars(), guest.greet()).value).toBe("hello");
  });
});
