// The copies of the fast paths in guest/keyheap.h and guest/rust, which run inside the guest.

import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { HeapError } from "keyheap";
import { type GuestOptions, instantiateGuest } from "keyheap/guest";
import { beforeAll, describe, expect, test } from "vitest";
import { Abi, FreeList, Pool, Root, Slab } from "../../src/core/abi.generated.js";
import { run } from "../support/compile.js";
import { seeded } from "../support/random.js";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { Point } from "./attached.js";
import { type Binary, cargo, clang, findRust, ON_THE_HEAP, type Rust } from "./toolchains.js";

interface Functions {
  malloc(size: number): number;
  calloc(count: number, size: number): number;
  realloc(block: number, size: number): number;
  free(block: number): void;
}

const rust = findRust() as Rust;
const C_FLAGS = [
  ...["-mexec-model=reactor", "-Wall", "-Wextra", "-Werror", ...ON_THE_HEAP],
  "-Wl,--export=malloc,--export=calloc,--export=realloc,--export=free",
];
/** For WASI the crate exports C's functions. */
const RUST = "#[global_allocator] static HEAP: keyheap::Keyheap = keyheap::Keyheap;";

function buildRust(): Promise<Binary> {
  const args = ["build", "--release", "--target", rust.wasi];
  return cargo(rust, RUST, "lib", args, async (folder) => {
    return new Uint8Array(await readFile(join(folder, "target", rust.wasi, "release/guest.wasm")));
  });
}

test("the constants in guest/ are those of assembly/layout.ts", async () => {
  const check = run(process.execPath, ["scripts/guest-constants.mjs", "--check"]);
  await expect(check).resolves.toBe("");
});

test("what guests rely on changes only with GUEST_LAYOUT", () => {
  expect({
    layout: Abi.GUEST_LAYOUT,
    root: [Root.signature, Root.map, Root.pageCount, Root.guestLayout, Root.guestPools],
    list: [FreeList.head, FreeList.credit],
    pool: [Pool.head, Pool.credit, Pool.scale, Abi.POOL_SIZE],
    slab: [Slab.pool, Slab.base, Slab.reciprocal, Slab.bias, Slab.blockSize, Slab.list, Slab.SIZE],
    sizes: [Abi.PAGE_SIZE, Abi.MALLOC_ALIGNMENT, Abi.LARGEST_SMALL],
    slots: [Abi.MOST_SLOTS, Abi.MOST_ROUNDING, Abi.LIVE],
  }).toEqual({
    layout: 0x6b68_0001,
    root: [0, 4, 8, 12, 16],
    list: [0, 4],
    pool: [0, 4, 12, 64],
    slab: [8, 16, 20, 28, 32, 36, 76],
    sizes: [1024, 16, 1024],
    slots: [237, 0xffff, 1],
  });
});

for (const [language, isInstalled, build] of [
  ["C", findTool("clang"), () => clang("", ["-O2", ...C_FLAGS])],
  ["unoptimised C", findTool("clang"), () => clang("", C_FLAGS)],
  ["Rust", rust, buildRust],
] as const) {
  describe.skipIf(!isInstalled)(`a guest in ${language}`, () => {
    let binary: Binary;
    beforeAll(async () => {
      binary = await build();
    });

    /** Counts the calls that reach the heap's module. */
    async function start(
      options?: GuestOptions<Functions>,
      beforeStart?: (memory: Uint32Array) => void,
    ) {
      const counter = { calls: 0 };
      const { heap, exports } = await instantiateGuest<Functions>(binary, {
        ...options,
        instantiate(module, imports: Record<string, Record<string, never>>) {
          const keyheap = Object.entries<(...args: number[]) => number>(imports.keyheap).map(
            ([name, call]) => [
              name,
              (...args: number[]) => {
                counter.calls++;
                return call(...args);
              },
            ],
          );
          beforeStart?.(new Uint32Array((imports.env.memory as WebAssembly.Memory).buffer));
          const all = { ...imports, keyheap: Object.fromEntries(keyheap) };
          return new WebAssembly.Instance(module, all).exports as unknown as Functions;
        },
      });
      return { heap, counter, ...exports };
    }

    function churn({ malloc, realloc, free }: Functions): number {
      for (let round = 0; round < 1000; round++) free(realloc(realloc(malloc(20), 30), 100));
      return 4000;
    }

    test("seldom calls the module for small blocks", async () => {
      const guest = await start();
      expect(churn(guest) / guest.counter.calls).toBeGreaterThan(100);
      guest.heap.verify();
    });

    test.each([{ debug: true }, { sampleSites: 50 }])("makes every call with %o", async (mode) => {
      const guest = await start(mode);
      expect(churn(guest)).toBe(guest.counter.calls);
    });

    test("makes every call to a heap with another layout", async () => {
      const guest = await start({}, (words) => words[words.indexOf(Abi.GUEST_LAYOUT)]++);
      expect(churn(guest)).toBe(guest.counter.calls);
    });

    test("keeps every byte through random calls, mixed with the host's", async () => {
      const guest = await start();
      const { heap } = guest;
      const random = seeded(15);
      const bytes = (address: number, size: number) =>
        new Uint8Array(heap.memory.buffer, address, size);
      const blocks = Array.from({ length: 700 }, () => ({ address: 0, size: 0, fill: 0 }));
      for (let step = 0; step < 60_000; step++) {
        const block = blocks[random(blocks.length)];
        const { malloc, calloc, realloc, free } = random(8) ? guest : heap.allocator;
        const size = random(2 ** (1 + random(11)));
        let kept = Math.min(size, block.size);
        if (random(2)) {
          block.address = realloc(block.address, size);
        } else {
          free(block.address);
          [kept, block.fill] = [random(2) * size, 0];
          block.address = kept ? calloc(size, 1) : malloc(size);
        }
        const isWhole = bytes(block.address, kept).every((byte) => byte === block.fill);
        if (!isWhole || !block.address || block.address % (size > 8 ? 16 : 8)) {
          expect.fail(`step ${step}: ${size} bytes at ${block.address}`);
        }
        [block.size, block.fill] = [size, 1 + random(255)];
        bytes(block.address, size).fill(block.fill);
        if (step % 5000 === 0) heap.verify();
      }
      for (const { address } of blocks) guest.free(address);
      heap.verify();
      expect(heap.dump()).toEqual([]);
    });

    test("refuses every address but a live block's, in free and in realloc", async () => {
      const { heap, malloc, realloc, free } = await start();
      const made = [8, 8, 16, 48, 48, 48, 1000, 1000, 40_000, 70_000, 70_000, 24].map(malloc);
      const live = made.filter((address, index) => index % 3 || void free(address));
      const around = made.flatMap((address) =>
        [-1024, -80, -48, -16, -8, -1, 0, 1, 4, 8, 16, 48, 1024].map((step) => address + step),
      );
      const end = heap.memory.buffer.byteLength;
      for (const address of [...around, 1, 1024, end - 16, end, -16]) {
        if (live.includes(address)) continue;
        expect(() => free(address), `${address}`).toThrow(HeapError);
        expect(() => realloc(address, 20), `${address}`).toThrow(HeapError);
      }
      heap.verify();
      expect(new Set(heap.dump().map(({ address }) => address))).toEqual(new Set(live));
    });

    test("ends the host's views of a block that it frees, or resizes where it is", async () => {
      const { heap, malloc, realloc, free } = await start();
      for (const end of [free, (address: number) => realloc(address, Point.size)]) {
        const address = malloc(Point.size);
        const view = heap.view(Point, address);
        view.x = 1;
        end(address);
        refused("USE_AFTER_FREE", () => view.x);
      }
    });

    test("can neither allocate nor free once the heap is disposed", async () => {
      const { heap, malloc, free } = await start();
      const address = malloc(16);
      heap.dispose();
      expect(() => malloc(16)).toThrow(HeapError);
      expect(() => free(address)).toThrow(HeapError);
    });
  });
}
