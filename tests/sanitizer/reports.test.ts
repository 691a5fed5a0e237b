// What the sanitizer says, and when, in published libraries and in guests.

import { HeapError, struct, u32 } from "keyheap";
import { instantiateEmscripten, instantiateGuest } from "keyheap/guest";
import { watch } from "keyheap/library";
import { assertNoLeaks } from "keyheap/testing";
import { describe, expect, test } from "vitest";
import { clang, EMSCRIPTEN_ON_THE_HEAP, emscripten, ON_THE_HEAP } from "../guests/toolchains.js";
import { load, siteMarked, watching } from "../library/support.js";
import { compileC, instantiate } from "../support/compile.js";
import { refused, thrownBy } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import {
  get,
  I32,
  instantiate as instantiateBytes,
  moduleOf,
  name,
  sized,
  withAllocator,
} from "../wasm/modules.js";

/** Checks a report's lines of JavaScript, by the marks at the ends of lines of this file. */
function expectLines(message: string, marks: Record<string, string>): void {
  const lines = [...message.matchAll(/^ {2}(\w+) +(.*)$/gm)].map(([, label, site]) => [
    label,
    site,
  ]);
  expect(lines).toEqual(
    Object.entries(marks).map(([label, mark]) => [
      label,
      expect.stringMatching(siteMarked(import.meta.url, mark)),
    ]),
  );
}

test("a use after free names the class and three lines, and every later check fails", async () => {
  const watcher = watching({ sanitize: true });
  const { library: box2d } = await load("box2d");
  const point = new box2d.b2Vec2(3, 4); // point
  box2d.destroy(point); // destroyed
  const message = refused("USE_AFTER_FREE", () => point.get_y()); // read
  expect(message).toMatch(
    /^USE_AFTER_FREE in box2d-wasm: read of 4 bytes at offset 4 of a b2Vec2 \(8 bytes\)\n/,
  );
  expectLines(message, { used: "read", freed: "destroyed", allocated: "point" });
  for (const check of [watcher.verify, watcher.dump, watcher.report, watcher.stats])
    expect(refused("USE_AFTER_FREE", () => check.call(watcher))).toBe(message);
  expect(() => assertNoLeaks(watcher, () => {})).toThrow(message);
});

test.each([
  ["past a block", 24, "OUT_OF_BOUNDS", "just past the end of a block (24 bytes)"],
  ["before a block", -1, "OUT_OF_BOUNDS", "at offset -1, before the start of a block (24 bytes)"],
  ["to a freed block", 5, "USE_AFTER_FREE", "at offset 5 of a block (24 bytes)"],
] as const)("JavaScript's write %s shows at the next check", async (_, offset, code, where) => {
  const watcher = watching({ sanitize: true });
  const { library: box2d } = await load("box2d");
  const address = box2d._malloc(24);
  if (code === "USE_AFTER_FREE") box2d._free(address);
  watcher.verify();
  box2d.HEAPU8[address + offset] = 1;
  expect(refused(code, () => watcher.verify())).toContain(`an earlier write ${where}`);
  if (code === "OUT_OF_BOUNDS") refused(code, () => box2d._free(address));
});

test("a second free is still told as one when the block's record has been reused", async () => {
  watching({ sanitize: true });
  const { library: box2d } = await load("box2d");
  // Its neighbours stay, and it is too small for the blocks that push it out of the quarantine.
  const [, address] = [0, 1, 2].map(() => box2d._malloc(8));
  box2d._free(address);
  for (let count = 0; count < 1500; count++) box2d._free(box2d._malloc(10_000));
  expect(refused("DOUBLE_FREE", () => box2d._free(address))).toContain("freed long ago");
});

test("a Rust program's own dlmalloc is checked, beside that of the standard library", async () => {
  const watcher = watching({ sanitize: true });
  const { library: loro } = await load("loro");
  const document = new loro.LoroDoc();
  for (let count = 0; count < 200; count++) document.getText("text").insert(0, "abc");
  expect(document.toJSON()).toEqual({ text: "abc".repeat(200) });
  const counter = new loro.LoroCounter(); // made in Rust
  const stale = Object.assign(Object.create(loro.LoroCounter.prototype), counter);
  counter.free(); // dropped in Rust
  document.free();
  watcher.verify();
  const message = refused("USE_AFTER_FREE", () => stale.value); // stale counter
  expectLines(message, {
    used: "stale counter",
    freed: "dropped in Rust",
    allocated: "made in Rust",
  });
});

test("Emscripten's stackAlloc cannot pass the end of the stack", async () => {
  watching({ sanitize: true });
  const { library: sql } = await load("sqlJs");
  const level = sql.stackSave();
  sql.stackAlloc(5_000_000);
  sql.stackRestore(level);
  const message = refused("STACK_OVERFLOW", () => sql.stackAlloc(5_300_000)); // too much
  expect(message).toContain("needs 5.1 MiB of a stack of 5.0 MiB");
  expectLines(message, { used: "too much" });
});

describe("a library's own refusal of a deleted object says where it was deleted", () => {
  test("in embind", async () => {
    const watcher = watching({ sanitize: true });
    const { library: yoga } = await load("yoga");
    const node = yoga.Node.create(); // node
    node.delete(); // deleted node
    expect(node.isDeleted()).toBe(true);
    const error = thrownBy(() => node.getChildCount()); // counted
    expect(error).toMatchObject({ name: "BindingError", code: "USE_AFTER_FREE" });
    expectLines(error.message, { used: "counted", freed: "deleted node", allocated: "node" });
    expect(Object.getOwnPropertyDescriptor(Error.prototype, "name").value).toBe("Error");
    // No memory was touched, so a program that catches the refusal may go on.
    watcher.verify();
  });

  test("in embind, where a clone keeps the object and no destructor runs", async () => {
    watching({ sanitize: true });
    const { library: yoga } = await load("yoga");
    const node = yoga.Node.create(); // cloned
    const clone = node.clone();
    node.delete(); // one of two
    clone.getChildCount();
    const { message } = thrownBy(() => node.getChildCount()); // first handle
    expectLines(message, { used: "first handle", freed: "one of two", allocated: "cloned" });
  });

  test("in wasm-bindgen", async () => {
    watching({ sanitize: true });
    const { library: rapier } = await load("rapier");
    const { raw } = new rapier.IntegrationParameters(); // settings
    raw.free(); // freed settings
    const { message } = thrownBy(() => raw.dt); // step
    expect(message).toMatch(/^null pointer passed to rust\nUSE_AFTER_FREE/);
    expectLines(message, { used: "step", freed: "freed settings", allocated: "settings" });
  });
});

describe("a module that cannot be sanitized runs unchanged, and is named with the reason", () => {
  const identity = { parameters: [I32], results: [I32], code: get(0) };

  test.each([
    ["is a threaded build", withAllocator({ identity }, { memories: [[3, 2, 2]] })],
    [
      "has no allocator that keyheap knows",
      moduleOf(
        [1, [[0x60, 1, I32, 1, I32]]],
        [3, [0]],
        [5, [[0, 1]]],
        [
          7,
          [
            [name("memory"), 2, 0],
            [name("identity"), 0, 0],
          ],
        ],
        [10, [sized([0, get(0), 0x0b])]],
      ),
    ],
  ])("it %s", (reason, bytes) => {
    const watcher = watching({ sanitize: true });
    expect(instantiateBytes(bytes).identity(7)).toBe(7);
    expect(watcher.guests[0].sanitized).toBe(false);
    expect(watcher.guests[0].notSanitized).toContain(`is not sanitized: it ${reason}`);
    expect(refused("NOT_WATCHED", () => watcher.verify())).toContain(reason);
  });

  test("it has a function that would be too large, and is still watched", () => {
    const watcher = watching({ sanitize: true });
    const sum = [get(0), get(0), 0x6a, 0x28, 2, 0, 0x1a];
    const crowded = { parameters: [I32], locals: Array(49_999).fill(I32), code: sum };
    instantiateBytes(withAllocator({ crowded })).malloc(8);
    expect(watcher.guests[0].notSanitized).toContain("too large for the engine");
    expect(watcher.dump()).toHaveLength(1);
  });
});

test("sanitize is off unless it is asked for, and then verify refuses", () => {
  const watcher = watching();
  instantiateBytes(withAllocator({}));
  expect(watcher.guests[0]).toMatchObject({ sanitized: false, notSanitized: undefined });
  expect(refused("NOT_WATCHED", () => watcher.verify())).toContain("sanitize: true");
  refused("INVALID_VALUE", () => watch({ sanitize: "yes" as never }));
});

const NOTES = `#include <stdlib.h>
#define EXPORT(name) __attribute__((export_name(#name))) name
char *EXPORT(open_note)(void) { return malloc(20); }
void EXPORT(close_note)(char *note) { free(note); }
static int letter_at(char *note, int at) { return note[at]; }
int EXPORT(read_note)(char *note, int at) { return letter_at(note, at); }`;

describe.skipIf(!findTool("clang"))("in a module with names", () => {
  const functionsIn = (message: string): string[] =>
    [...message.matchAll(/^ +in (?:\S*\.)?(\w+)/gm)].map(([, name]) => name);

  test("a report has the wasm functions too", async () => {
    const bytes = await compileC(NOTES, ["-O0"]);
    watching({ sanitize: true });
    const { open_note, close_note, read_note } = instantiate(bytes);
    const note = open_note();
    close_note(note);
    const message = refused("USE_AFTER_FREE", () => read_note(note, 3));
    expect(functionsIn(message)).toEqual(["letter_at", "read_note", "close_note", "open_note"]);
  });

  test("a guest on a heap is checked against the host's blocks too", async () => {
    const bytes = await clang(NOTES, ["-mexec-model=reactor", "-g", ...ON_THE_HEAP]);
    const { heap, exports, sanitized } = await instantiateGuest(bytes, { sanitize: true });
    expect(sanitized).toBe(true);
    const counter = heap.alloc(struct("Counter", { count: u32 }), { count: 9 }); // counter
    const { address } = counter;
    expect(exports.read_note(address, 0)).toBe(9);
    expect(refused("OUT_OF_BOUNDS", () => exports.read_note(address, 4))).toContain(
      "just past the end of a Counter (4 bytes)",
    );
    counter.dispose(); // disposed
    const message = refused("USE_AFTER_FREE", () => exports.read_note(address, 0)); // stale
    expectLines(message, { used: "stale", freed: "disposed", allocated: "counter" });
    expect(functionsIn(message)).toEqual(["letter_at", "read_note"]);
    // Where the machine has a symbolizer, the place is that in the source.
    expect(message).toMatch(/in (\S*\.)?letter_at( \(.*guest\.c:5\b.*)?$/m);
    refused("OUT_OF_BOUNDS", () => heap.verify());
  });

  test("the host's stray write on such a heap has the sanitizer's code", async () => {
    const bytes = await clang(NOTES, ["-mexec-model=reactor", ...ON_THE_HEAP]);
    const { heap, exports } = await instantiateGuest(bytes, { sanitize: true });
    const note = exports.open_note();
    new Uint8Array(heap.memory.buffer)[note + 20] = 0;
    expect(refused("OUT_OF_BOUNDS", () => exports.close_note(note))).toContain("an earlier write");
    await expect(instantiateGuest(bytes, { sanitize: true, debug: false })).rejects.toThrow(
      HeapError,
    );
    expect((await instantiateGuest(bytes)).sanitized).toBe(false);
  });
});

describe.skipIf(!findTool("em++"))("with Emscripten", () => {
  test("a guest on a heap is stopped in a long memcpy, which JavaScript does for it", async () => {
    const source = `#include <stdlib.h>
      #include <string.h>
      extern "C" char *duplicate(int size, int count) {
        return (char *)memcpy(malloc(count), calloc(size, 1), count);
      }`;
    const flags = [...EMSCRIPTEN_ON_THE_HEAP, "-sEXPORTED_FUNCTIONS=_duplicate", "--no-entry"];
    const { binary, factory } = await emscripten(source, flags);
    const { module, sanitized } = await instantiateEmscripten(binary, factory, { sanitize: true });
    expect(sanitized).toBe(true);
    module._duplicate(9000, 9000);
    const message = refused("OUT_OF_BOUNDS", () => module._duplicate(9000, 9001)); // copied
    expect(message).toContain("read of 9,001 bytes at the start of a block (9,000 bytes)");
    expectLines(message, { used: "copied", allocated: "copied" });
  });
});

test("a side module's accesses are checked against its main module's blocks", () => {
  const watcher = watching({ sanitize: true });
  const { memory, malloc } = instantiateBytes(withAllocator({}));
  const side = moduleOf(
    [1, [[0x60, 1, I32, 1, I32]]],
    [2, [[name("env"), name("memory"), 2, 0, 1]]],
    [3, [0]],
    [7, [[name("peek"), 0, 0]]],
    [10, [sized([0, get(0), 0x2d, 0, 0, 0x0b])]],
  );
  const { peek } = new WebAssembly.Instance(new WebAssembly.Module(side), { env: { memory } })
    .exports;
  const block = malloc(3);
  expect(peek(block + 2)).toBe(0);
  refused("OUT_OF_BOUNDS", () => peek(block + 3));
  expect(watcher.guests).toHaveLength(1);
});
