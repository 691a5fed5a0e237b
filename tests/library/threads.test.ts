// Threaded builds, whose threads allocate and free while the heap is being read.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { compileC } from "../support/compile.js";
import { findTool } from "../support/tools.js";
import { project } from "./project.js";

/** The C library's allocator has no lock in this build, so the guest takes one itself. */
const GUEST = `#include <stdlib.h>
#define EXPORT(name) __attribute__((export_name(#name), noinline))
static _Atomic int lock;
static void enter(void) { while (__c11_atomic_exchange(&lock, 1, __ATOMIC_SEQ_CST)); }
void *volatile last;
EXPORT(make) void *make(size_t size) { enter(); void *block = last = malloc(size); lock = 0; return block; }
EXPORT(drop) void drop(void *block) { enter(); free(block); lock = 0; }
EXPORT(moveStack) void moveStack(char *top) { __asm__(".globaltype __stack_pointer, i32\\nlocal.get %0\\nglobal.set __stack_pointer" :: "r"(top)); }`;

const NAMED_ALLOCATOR = `#include <stddef.h>
static char arena[1 << 20], *top = arena;
static void *spare;
__attribute__((noinline)) void *malloc(size_t size) {
  void *block = spare;
  if (!block) return (top += 4096) - 4096;
  spare = *(void **)block;
  return block;
}
__attribute__((noinline)) void free(void *block) { *(void **)block = spare; spare = block; }
`;
const SHARED = [
  "-matomics",
  "-mbulk-memory",
  "-Wl,--import-memory,--shared-memory,--max-memory=16777216,--no-check-features",
];

const { folder, node } = project({
  "main.mjs": `import { watcher } from "keyheap/register";
    import { once } from "node:events";
    import { readFileSync } from "node:fs";
    import { Worker } from "node:worker_threads";
    const early = new Worker("./thread.mjs");
    const memory = new WebAssembly.Memory({ initial: 32, maximum: 256, shared: true });
    const module = new WebAssembly.Module(readFileSync(process.argv[2]));
    const { make, drop } = new WebAssembly.Instance(module, { env: { memory } }).exports;
    const workers = [early, new Worker("./thread.mjs")];
    const jobs = workers.map(() => ({ module, memory, stack: make(4096) + 4096, given: make(100) }));
    const own = make(200);
    const stop = new Int32Array(new SharedArrayBuffer(4));
    await Promise.all(workers.map((worker, at) => (worker.postMessage({ ...jobs[at], stop }), once(worker, "message"))));
    let found = 0;
    for (let check = 0; check < 50; check++) {
      drop(make(300));
      found += watcher.dump().filter(({ address, site }) => address === own && /main.mjs:11:/.test(site)).length;
    }
    Atomics.store(stop, 0, 1);
    await Promise.all(workers.map((worker) => once(worker, "exit")));
    const rows = watcher.dump().map(({ size, site, thread }) => [Math.round(size / 100) * 100, site ? "site" : thread]);
    console.log(JSON.stringify([watcher.guests.length, found, rows.sort()]));`,
  "thread.mjs": `import { parentPort } from "node:worker_threads";
    parentPort.once("message", ({ module, memory, stack, given, stop }) => {
      const { make, drop, moveStack } = new WebAssembly.Instance(module, { env: { memory } }).exports;
      moveStack(stack);
      drop(given);
      parentPort.postMessage("started");
      for (let turn = 0; turn < 300_000 && !Atomics.load(stop, 0); turn++) drop(make(8 + (turn % 900)));
      while (!Atomics.load(stop, 0)) Atomics.wait(stop, 0, 0, 20);
      make(700);
    });`,
});

describe.skipIf(!findTool("clang")).each([
  ["dlmalloc", GUEST, ["-O0", "-Wl,--strip-all"]],
  ["named", NAMED_ALLOCATOR + GUEST, ["-O0", "-fno-builtin"]],
])("a threaded build with the %s allocator", (name, source, flags) => {
  beforeAll(async () => {
    writeFileSync(join(folder, `${name}.wasm`), await compileC(source, [...SHARED, ...flags]));
  });

  test("is read while its threads work, and has every thread's blocks at the end", async () => {
    const { stdout, stderr } = await node("main.mjs", `${name}.wasm`);
    const rows = [
      [200, "site"],
      [4100, "site"],
      [4100, "site"],
      [700, "another thread"],
      [700, "another thread"],
    ];
    expect([stderr, stdout.trim()]).toEqual(["", JSON.stringify([1, 50, rows])]);
  });
});
