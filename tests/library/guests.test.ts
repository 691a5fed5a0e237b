// The watcher against guests that are built here, whose every block is known.

import { execFileSync } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { createHeap, findLeaks, formatLeaks } from "keyheap";
import { watch } from "keyheap/library";
import { assertNoLeaks, toHaveNoLeaks } from "keyheap/testing";
import { beforeAll, describe, expect, test } from "vitest";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { compileC, inFolder, instantiate, run } from "../support/compile.js";
import { seeded } from "../support/random.js";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { siteMarked, watching } from "./support.js";

const GUEST = `#include <stdlib.h>
#include <unistd.h>
#define EXPORT(name) __attribute__((export_name(#name), noinline))
void *volatile last;
EXPORT(make) void *make(size_t size) { return last = malloc(size); }
EXPORT(aligned) void *aligned(size_t align, size_t size) { return last = aligned_alloc(align, size); }
EXPORT(resize) void *resize(void *block, size_t size) { return last = realloc(block, size); }
EXPORT(drop) void drop(void *block) { free(block); }
EXPORT(churn) void *churn(int count) { void *first = make(24); while (count--) drop(make(40)); return first; }
EXPORT(gap) void gap(void) { sbrk(65536); }`;

/** A free list for each size, in a static arena. */
const CUSTOM = `#include <stddef.h>
#include <string.h>
static _Alignas(4096) char arena[48 << 20], *top = arena;
static void *lists[4096];
__attribute__((noinline)) void *aligned_alloc(size_t align, size_t size) {
  size_t bin = (size + 15) / 16;
  char *block = lists[bin];
  if (block && !((size_t)block % align)) { lists[bin] = *(void **)block; return block; }
  block = (char *)(((size_t)top + 16 + align - 1) & -align);
  top = block + 16 * bin;
  ((size_t *)block)[-1] = bin;
  return block;
}
__attribute__((noinline)) void *malloc(size_t size) { return aligned_alloc(16, size); }
__attribute__((noinline)) void free(void *block) {
  size_t bin = ((size_t *)block)[-1];
  *(void **)block = lists[bin];
  lists[bin] = block;
}
__attribute__((noinline)) void *realloc(void *block, size_t size) {
  if ((size + 15) / 16 <= ((size_t *)block)[-1]) return block;
  void *moved = malloc(size);
  free(block);
  return moved;
}
`;
const STRIP = ["-Wl,--strip-all"];
/** At any other level clang has the names optimised away. */
const NAMED = ["-O0", "-fno-builtin"];

function withEmscripten(allocator: string) {
  return inFolder({ "guest.c": GUEST }, async (cwd) => {
    const flags = ["-O1", "--no-entry", `-sMALLOC=${allocator}`, "-sINITIAL_MEMORY=64MB"];
    await run("emcc", [...flags, "guest.c", "-o", "guest.wasm"], { cwd });
    return readFile(join(cwd, "guest.wasm"));
  });
}

describe.skipIf(!findTool("clang") || !findTool("emcc")).each([
  ["wasi-libc's dlmalloc, stripped", "dlmalloc", () => compileC(GUEST, STRIP)],
  ["Emscripten's dlmalloc", "dlmalloc", () => withEmscripten("dlmalloc")],
  ["emmalloc", "emmalloc", () => withEmscripten("emmalloc")],
  ["an allocator that only its names identify", "custom", () => compileC(CUSTOM + GUEST, NAMED)],
])("with %s", (_title, allocator, compile) => {
  let binary: Uint8Array;
  beforeAll(async () => {
    binary = await compile();
  });

  test.each([1, 2])(
    "the table has exactly the live blocks, each with its own line (seed %i)",
    (seed) => {
      const watcher = watching();
      const guest = instantiate(binary);
      expect(watcher.guests[0].allocator).toBe(allocator);
      const random = seeded(seed);
      const sites = Object.fromEntries(
        ["make", "aligned", "resize"].map((name) => [name, siteMarked(import.meta.url, name)]),
      );
      const since = watcher.mark();
      const live = [];
      for (let step = 1; step <= 12_000; step++) {
        const size = 1 + random(random(8) ? 200 : 5000);
        const choice = random(live.length > 300 ? 9 : 5);
        const [old] = choice > 2 ? live.splice(random(live.length), 1) : [];
        if (choice < 2) {
          live.push({ size, by: "make", address: guest.make(size) }); // make
        } else if (choice === 2) {
          const align = 32 << random(5);
          const address = guest.aligned(align, Math.ceil(size / align) * align); // aligned
          live.push({ size, address, by: "aligned" });
        } else if (old && choice === 3) {
          const address = guest.resize(old.address, size); // resize
          live.push({ size, address, by: address === old.address ? old.by : "resize" });
        } else if (old) guest.drop(old.address);
        // Somebody else's memory splits the heap into segments.
        if (step % 5000 === 0) guest.gap();
        if (random(3000) && step < 12_000) continue;
        const rows = watcher.dump({ since });
        live.sort((a, b) => a.address - b.address);
        expect(rows.map(({ address }) => address)).toEqual(live.map(({ address }) => address));
        expect(
          rows.filter(
            (row, index) => row.size < live[index].size || !sites[live[index].by].test(row.site),
          ),
        ).toEqual([]);
      }
    },
  );

  test("a block keeps its site through a call that allocates thousands more", () => {
    const watcher = watching();
    const address = instantiate(binary).churn(20_000); // churn
    expect(watcher.dump()).toMatchObject([
      { address, site: expect.stringMatching(siteMarked(import.meta.url, "churn")) },
    ]);
  });
});

describe.skipIf(!findTool("clang"))("a watcher", () => {
  let known: Uint8Array;
  let unknown: Uint8Array;
  beforeAll(async () => {
    known = await compileC(GUEST, STRIP);
    unknown = await compileC(CUSTOM + GUEST, STRIP);
  });

  test("catches a module by every way of loading it, and shows only its own exports", async () => {
    const names = Object.keys(instantiate(known));
    const watcher = watching();
    const response = () => new Response(known, { headers: { "Content-Type": "application/wasm" } });
    const {
      instantiate: load,
      instantiateStreaming,
      compile,
      compileStreaming,
      Module,
      Instance,
    } = WebAssembly;
    const instances = [
      (await load(known)).instance,
      (await load(known.buffer)).instance,
      (await instantiateStreaming(Promise.resolve(response()))).instance,
      await load(await compile(known)),
      new Instance(await compileStreaming(response())),
      new (class extends Instance {})(new Module(known)),
    ];
    for (const [index, instance] of instances.entries()) {
      expect(instance).toBeInstanceOf(WebAssembly.Instance);
      expect(Object.keys(instance.exports)).toEqual(names);
      instance.exports.make(100);
      expect(watcher.guests[index].memory).toBe(instance.exports.memory);
    }
    expect(Module.exports(new Module(known)).map(({ name }) => name)).toEqual(names);
    expect(watcher.dump()).toHaveLength(instances.length);
  });

  test("leaves the engine to refuse what it would have", async () => {
    const attempts = [
      () => new WebAssembly.Module(known.subarray(0, -9)),
      () => WebAssembly.instantiate(known.subarray(0, 500)),
      () => WebAssembly.compile("text"),
      () => WebAssembly.Module(known),
      () => new WebAssembly.Instance({}),
      () => WebAssembly.instantiate(known, 7),
      () => WebAssembly.instantiateStreaming(new Response(known)),
      () => WebAssembly.compileStreaming(known),
    ];
    const errors = () =>
      Promise.all(
        attempts.map((attempt) =>
          Promise.resolve()
            .then(attempt)
            .then(expect.unreachable, ({ name }) => name),
        ),
      );
    const expected = await errors();
    watching();
    expect(await errors()).toEqual(expected);
  });

  test("hands out exports that still go into a table", () => {
    watching();
    const table = new WebAssembly.Table({ element: "anyfunc", initial: 1 });
    const { make } = instantiate(known);
    table.set(0, make);
    expect([make.length, table.get(0)(8) > 0]).toEqual([1, true]);
  });

  test("puts every global back, in whichever order watchers end", () => {
    const { Module, Table, Memory } = WebAssembly;
    const owners = [
      globalThis,
      Object,
      Object.prototype,
      WebAssembly,
      Module,
      Table.prototype,
      Memory.prototype,
      FinalizationRegistry.prototype,
    ];
    const describeAll = () =>
      owners.map((owner) =>
        Reflect.ownKeys(owner).flatMap((key) =>
          Object.values(Object.getOwnPropertyDescriptor(owner, key)),
        ),
      );
    const before = describeAll();
    const watchers = [watch(), watch()];
    const guest = instantiate(known);
    watchers[0].dispose();
    guest.make(1);
    expect(watchers[1].dump()).toHaveLength(1);
    watchers[1].dispose();
    describeAll().forEach((values, index) => {
      expect(values.length).toBe(before[index].length);
      expect(values.every((value, at) => Object.is(value, before[index][at]))).toBe(true);
    });
    expect(guest.make(1)).toBeGreaterThan(0);
    for (const watcher of watchers)
      expect(refused("NOT_WATCHED", () => watcher.dump())).toMatch(/disposed/);
  });

  test("gives a callback's allocation the callback's line, and a trampoline's its caller's", async () => {
    const source = `${GUEST}
      __attribute__((import_module("env"), import_name("visit"))) void visit(void);
      EXPORT(each) void each(void) { visit(); }`;
    const binary = await compileC(source, STRIP);
    const watcher = watching();
    const guest = instantiate(binary, { env: { visit: () => callback() } });
    let callback = () => guest.make(8); // callback
    guest.each();
    const trampolined = instantiate(binary, {
      env: { visit: new Function("return globalThis.inner(9000)") },
    });
    globalThis.inner = trampolined.churn;
    callback = undefined;
    trampolined.each(); // trampoline
    delete globalThis.inner;
    expect(watcher.guests.map((guest) => guest.dump()[0].site)).toEqual(
      ["callback", "trampoline"].map((name) =>
        expect.stringMatching(siteMarked(import.meta.url, name)),
      ),
    );
  });

  test("samples sites, and still lists every block", () => {
    const watcher = watching({ sampleSites: 100 });
    const { make } = instantiate(known);
    for (let count = 0; count < 10_000; count++) make(8); // sampled
    const sites = watcher.dump().flatMap(({ site }) => site ?? []);
    expect(watcher.stats().liveBlocks).toBe(10_000);
    expect(sites.length).toBeGreaterThan(50);
    expect(sites.length).toBeLessThan(200);
    expect(sites[0]).toMatch(siteMarked(import.meta.url, "sampled"));
  });

  test("sizes the text that a named allocator copies without its malloc", async () => {
    const source = `${CUSTOM}${GUEST}
      __attribute__((noinline)) char *mi_strdup(const char *text) { return strcpy(top += 64, text); }
      EXPORT(copy) char *copy(void) { return mi_strdup("seven b"); }`;
    const binary = await compileC(source, NAMED);
    const watcher = watching();
    const address = instantiate(binary).copy();
    expect(watcher.dump()).toMatchObject([{ address, size: 8 }]);
  });

  test("takes neither keyheap's own module nor a side module for a guest", async () => {
    const side = await compileC('__attribute__((export_name("f"))) void f(void) {}', [
      "-Wl,--import-memory",
    ]);
    const watcher = watching();
    createHeap({ shared: true });
    instantiate(side, { env: { memory: instantiate(known).memory } });
    expect(watcher.guests).toHaveLength(1);
  });

  test("keeps nothing for calls that left nothing, nor instances that are gone", async () => {
    const script = `import { watch } from "keyheap/library";
      const watcher = watch();
      const module = new WebAssembly.Module(Buffer.from(process.argv[1], "base64"));
      const { make, drop } = new WebAssembly.Instance(module).exports;
      const after = (calls) => { while (calls--) drop(make(calls % 500)); gc(); gc(); const { heapUsed, arrayBuffers } = process.memoryUsage(); return heapUsed + arrayBuffers; };
      const growth = -after(10000) + after(50000);
      for (let count = 0; count < 100; count++) new WebAssembly.Instance(module).exports.make(8);
      await new Promise(setImmediate);
      gc();
      console.log(JSON.stringify([growth, watcher.guests.length, make(1)]));`;
    const args = [
      "--expose-gc",
      "--input-type=module",
      "-e",
      script,
      Buffer.from(known).toString("base64"),
    ];
    const [growth, guests] = JSON.parse(execFileSync(process.execPath, args, { encoding: "utf8" }));
    expect(growth).toBeLessThan(300_000);
    expect(guests).toBeLessThan(40);
  });

  describe("never says that all is well", () => {
    function expectRefusal(watcher, cause) {
      const checks = [
        () => watcher.dump(),
        () => watcher.stats(),
        () => formatLeaks(findLeaks(watcher.snapshot())),
        () => assertNoLeaks(watcher, () => {}),
        () => assertNoLeaks(watcher, () => {}, { repeat: 3 }),
        () => toHaveNoLeaks(watcher),
      ];
      for (const check of checks) expect(refused("NOT_WATCHED", check)).toMatch(cause);
    }

    test("with no guest, or one that was loaded or compiled too early", () => {
      const module = new WebAssembly.Module(known);
      const watcher = watching();
      expectRefusal(watcher, /No wasm library.*keyheap\/register/);
      expect(new WebAssembly.Instance(module).exports.make(8)).toBeGreaterThan(0);
      expectRefusal(watcher, /compiled before watch/);
    });

    test("with an unknown allocator beside a known one, unless that guest is ignored", () => {
      const [watcher, lenient] = [watching(), watching({ ignore: ["compile.ts"] })];
      new WebAssembly.Instance(new WebAssembly.Module(known));
      expect(instantiate(unknown).make(8)).toBeGreaterThan(0);
      expectRefusal(watcher, /no allocator that keyheap knows.*ignore: \["compile.ts"\]/);
      expect([watcher.guests[0].dump(), lenient.dump()]).toEqual([[], []]);
    });

    test("with a heap that has been overwritten, and the guest goes on", () => {
      const watcher = watching();
      const { make, memory } = instantiate(known);
      const [, second] = [make(100), make(100), make(100)];
      new Uint32Array(memory.buffer)[second / 4 - 1] = 0x23;
      expectRefusal(watcher, /does not add up/);
      expect(make(100)).toBeGreaterThan(second);
    });

    test("with a second allocator that takes memory unseen", async () => {
      const binary = await compileC(
        `${GUEST}\nEXPORT(other) int other(void) { return __builtin_wasm_memory_grow(0, 8); }`,
        STRIP,
      );
      const watcher = watching();
      instantiate(binary).other();
      expectRefusal(watcher, /second allocator/);
    });

    test("with exports that are only some of an allocator's ways in", async () => {
      const binary = await compileC(CUSTOM + GUEST, [
        ...NAMED,
        ...STRIP,
        "-Wl,--export=malloc,--export=free",
      ]);
      const watcher = watching();
      const guest = instantiate(binary);
      guest.make(8);
      expect(watcher.dump()).toMatchObject([{ size: 8 }]);
      guest.drop(guest.aligned(64, 64));
      expectRefusal(watcher, /not seen to allocate/);
    });

    test.skipIf(!findTool("emcc"))("with a sanitizer's allocator on top of dlmalloc", async () => {
      const binary = await inFolder({ "guest.c": `${GUEST}\nint main(void) {}` }, async (cwd) => {
        await run("emcc", ["-O1", "-fsanitize=leak", "guest.c", "-o", "guest.js"], { cwd });
        return readFile(join(cwd, "guest.wasm"));
      });
      const watcher = watching();
      const stubs = new Proxy({}, { get: () => () => 0 });
      new WebAssembly.Instance(new WebAssembly.Module(binary), new Proxy({}, { get: () => stubs }));
      expectRefusal(watcher, /built with a sanitizer/);
    });

    test("with AssemblyScript's runtime", async () => {
      const source =
        "export function make(size: i32): ArrayBuffer { return new ArrayBuffer(size); }";
      const binary = await compileAssemblyScript(["guest.ts"], { "guest.ts": source });
      const watcher = watching();
      instantiate(binary, { env: { abort() {} } });
      expect(watcher.guests[0].allocator).toBe("AssemblyScript");
      expectRefusal(watcher, /AssemblyScript's own garbage collector/);
    });
  });
});

test("watch refuses options that it would ignore, and a watcher marks that it never gave", () => {
  for (const options of [{ sampleSite: 9 }, { sampleSites: -1 }, { ignore: "sql.js" }, 7])
    refused("INVALID_VALUE", () => watch(options));
  const watcher = watching();
  refused("INVALID_VALUE", () => watcher.dump({ since: watcher.mark() + 1 }));
});
