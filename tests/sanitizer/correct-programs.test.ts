// A correct program gives the same results under the sanitizer, and no error.

import { readFileSync } from "node:fs";
import { instantiateGuest } from "keyheap/guest";
import { watch } from "keyheap/library";
import { beforeAll, describe, expect, test } from "vitest";
import { clang, emscripten, ON_THE_HEAP } from "../guests/toolchains.js";
import { load, watching } from "../library/support.js";
import { compileC, instantiate } from "../support/compile.js";
import { findTool } from "../support/tools.js";

const CHURN = readFileSync(new URL("churn.c", import.meta.url), "utf8");
const MEBIBYTE = 1 << 20;

/** An allocator with headers of its own, which only the names of its functions give away. */
const CUSTOM_ALLOCATOR = `
#define OWN __attribute__((noinline))
static char arena[1 << 25] __attribute__((aligned(16))), *next = arena;
static void *unused[4096];
OWN static void *take(size_t alignment, size_t size) {
  size = (size + 15) & -16;
  void **list = size < sizeof unused / 4 * 16 && alignment <= 16 ? &unused[size / 16] : 0;
  if (list && *list) { void *block = *list; *list = *(void **)block; return block; }
  size_t *block = (size_t *)(((size_t)next + 16 + alignment - 1) & -alignment);
  next = (char *)block + size;
  block[-1] = size;
  return block;
}
OWN void *malloc(size_t size) { return take(16, size); }
OWN size_t malloc_usable_size(void *block) { return ((size_t *)block)[-1]; }
OWN void free(void *block) {
  if (!block || ((size_t *)block)[-1] >= sizeof unused / 4 * 16) return;
  void **list = &unused[((size_t *)block)[-1] / 16];
  *(void **)block = *list;
  *list = block;
}
OWN void *calloc(size_t count, size_t size) { return memset(take(16, count * size), 0, count * size); }
OWN int posix_memalign(void **out, size_t alignment, size_t size) { return !(*out = take(alignment, size)); }
OWN void *realloc(void *block, size_t size) {
  size_t old = block ? ((size_t *)block)[-1] : 0;
  if (size <= old) return block;
  void *moved = memcpy(take(16, size), block, old);
  free(block);
  return moved;
}`;

describe.skipIf(!findTool("clang"))("a C program whose data is full of poison", () => {
  let growing: Uint8Array<ArrayBuffer>;
  beforeAll(async () => {
    growing = await compileC(CHURN, ["-Wl,--strip-all"]);
  });

  test("on dlmalloc, lists the blocks that it has with the sizes that it asked for", () => {
    const expected = instantiate(growing).churn(8000, 50_000);
    const watcher = watching({ sanitize: true });
    const { churn, make } = instantiate(growing);
    expect(churn(8000, 50_000)).toBe(expected);
    const address = make(13);
    watcher.verify();
    expect(watcher.dump()).toHaveLength(65);
    expect(watcher.dump()).toContainEqual(expect.objectContaining({ address, size: 13 }));
  });

  test("in a small, fixed memory, does not run out", async () => {
    const fixed = await compileC(CHURN, [`-Wl,--max-memory=${MEBIBYTE}`]);
    const work = (): number[] => {
      const { churn, make, drop } = instantiate(fixed);
      const hash = churn(20_000, 20_000);
      const large = make(MEBIBYTE / 3);
      drop(large);
      return [hash, Math.sign(large), Math.sign(make(MEBIBYTE / 3))];
    };
    const expected = work();
    expect(expected).not.toContain(0);
    const watcher = watching({ sanitize: true });
    expect(work()).toEqual(expected);
    watcher.verify();
  });

  test("on an allocator that is known by name, which is checked too", async () => {
    const exports = ["malloc", "free", "calloc", "realloc", "posix_memalign", "malloc_usable_size"];
    const flags = ["-fno-builtin", ...exports.map((name) => `-Wl,--export=${name}`)];
    const custom = await compileC(CHURN + CUSTOM_ALLOCATOR, flags);
    const expected = instantiate(custom).churn(10_000, 5000);
    const watcher = watching({ sanitize: true });
    const { churn, make, drop, peek, realloc } = instantiate(custom);
    expect(churn(10_000, 5000)).toBe(expected);
    watcher.verify();
    expect(watcher.guests[0]).toMatchObject({ allocator: "custom", sanitized: true });
    const block = make(10);
    expect(() => peek(block, 10)).toThrow(/^OUT_OF_BOUNDS/);
    const moved = realloc(block, 12);
    expect(() => peek(block, 0)).toThrow(/^USE_AFTER_FREE/);
    expect(() => drop(moved + 4)).toThrow(/^INVALID_ADDRESS/);
    drop(moved);
    expect(() => drop(moved)).toThrow(/^DOUBLE_FREE/);
  });

  test("on a keyheap heap", async () => {
    const expected = instantiate(growing).churn(3000, 30_000);
    const bytes = await clang(CHURN, ["-mexec-model=reactor", "-O2", ...ON_THE_HEAP]);
    const { heap, exports } = await instantiateGuest(bytes, {
      sanitize: true,
      maxBytes: 4 * MEBIBYTE,
    });
    expect(exports.churn(3000, 30_000)).toBe(expected);
    heap.verify();
  });

  test("goes on working once the watcher is disposed", () => {
    const plain = instantiate(growing);
    const watcher = watch({ sanitize: true });
    const { churn } = instantiate(growing);
    expect(churn(2000, 9000)).toBe(plain.churn(2000, 9000));
    const [guest] = watcher.guests;
    watcher.dispose();
    expect(guest.sanitized).toBe(false);
    expect(churn(9000, 9000)).toBe(plain.churn(9000, 9000));
  });

  test("is still checked after an overrun of the stack has reached the heap's first block", () => {
    const watcher = watching({ sanitize: true });
    const { memory, make, peek } = instantiate(growing);
    const block = make(10);
    // The sanitizer's own block of 16 bytes comes before the program's first.
    new Uint8Array(memory.buffer).fill(1, block - 16, block - 8);
    make(10);
    expect(watcher.dump().map(({ size }) => size)).toEqual([10, 10]);
    expect(() => peek(block, 10)).toThrow(/^OUT_OF_BOUNDS/);
  });

  test.each([0, 500])("puts back a copy of its memory that it made after %i steps", (steps) => {
    const work = (exports): number[] => {
      exports.churn(steps, 300);
      const copy = new Uint8Array(exports.memory.buffer).slice();
      return [1, 2, 3].map(() => {
        new Uint8Array(exports.memory.buffer).set(copy);
        return exports.churn(700, 300);
      });
    };
    // With room to spare the memory does not grow, which a copy could not undo.
    const start = () => {
      const exports = instantiate(growing);
      if (steps) exports.drop(exports.make(20 * MEBIBYTE));
      return exports;
    };
    const expected = work(start());
    const watcher = watching({ sanitize: true });
    const exports = start();
    expect(work(exports)).toEqual(expected);
    watcher.verify();
    expect(() => exports.peek(exports.make(5), 5)).toThrow(/^OUT_OF_BOUNDS/);
  });
});

test.skipIf(!findTool("em++"))("so does that program on emmalloc", async () => {
  const source = `extern "C" {\n${CHURN.replace(/__attribute__.* name$/m, "name")}\n}`;
  const exported = ["--no-entry", "-sEXPORTED_FUNCTIONS=_churn,_malloc,_free,_realloc"];
  const flags = [...exported, "-O1", "-sMALLOC=emmalloc", "-sMODULARIZE"];
  const { factory, binary } = await emscripten(source, flags);
  const expected = (await factory({ wasmBinary: binary }))._churn(8000, 20_000);
  const watcher = watching({ sanitize: true });
  expect((await factory({ wasmBinary: binary }))._churn(8000, 20_000)).toBe(expected);
  watcher.verify();
});

test("SQLite gives the same rows, and its tidy loop is no leak", async () => {
  const query = async (): Promise<unknown> => {
    const { library } = await load("sqlJs");
    const database = new library.Database();
    database.run("CREATE TABLE t (name, data); CREATE INDEX by_name ON t (name)");
    for (let row = 0; row < 300; row++)
      database.run("INSERT INTO t VALUES (?, ?)", [`${row % 7}`, new Uint8Array(row).fill(0xfb)]);
    const rows = database.exec("SELECT name, group_concat(hex(data)) FROM t GROUP BY name");
    database.close();
    return rows;
  };
  const expected = await query();
  const watcher = watching({ sanitize: true });
  expect(await query()).toEqual(expected);
  expect(watcher.report().findings.filter(({ isFault }) => isFault)).toEqual([]);
});
