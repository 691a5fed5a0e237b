import { array, createHeap, i32, struct, u8 } from "keyheap";
import { expect, test } from "vitest";
import { inEveryMode } from "../support/modes.js";
import { refused } from "../support/refusals.js";

const MEBIBYTE = 2 ** 20;

inEveryMode((newHeap) => {
  test("malloc aligns to 16 bytes above 8, and gives each size its own room", () => {
    const heap = newHeap();
    const { malloc, malloc_usable_size } = heap.allocator;
    let end = 0;
    const blocks = Array.from({ length: 600 }, (_, size) => [malloc(size), size]);
    for (const [address, size] of blocks.sort(([a], [b]) => a - b)) {
      expect(address % (size > 8 ? 16 : 8)).toBe(0);
      expect(address).toBeGreaterThanOrEqual(end);
      expect(malloc_usable_size(address)).toBeGreaterThanOrEqual(size);
      end = address + Math.max(1, malloc_usable_size(address));
    }
  });

  test("free(0) does nothing, and realloc(0, n) allocates", () => {
    const heap = newHeap();
    heap.allocator.free(0);
    expect(heap.allocator.malloc_usable_size(0)).toBe(0);
    const address = heap.allocator.realloc(0, 10);
    expect(heap.dump()).toMatchObject([{ address, type: "malloc" }]);
  });

  test("calloc zeroes a reused block, and returns 0 when its product overflows", () => {
    const heap = newHeap();
    const { malloc, calloc, free } = heap.allocator;
    for (const size of [24, 3000, 100_000]) {
      const dirty = malloc(size);
      new Uint8Array(heap.memory.buffer, dirty, size).fill(255);
      free(dirty);
      const clean = calloc(size / 4, 4);
      expect(new Uint8Array(heap.memory.buffer, clean, size).every((byte) => !byte)).toBe(true);
    }
    expect(calloc(0x1_0000, 0x1_0000)).toBe(0);
    expect(calloc(0x8000_0001, 2)).toBe(0);
  });

  test("realloc keeps the contents, and keeps the block when it fails", () => {
    const heap = newHeap({ maxBytes: 16 * MEBIBYTE });
    const { malloc, realloc } = heap.allocator;
    let address = malloc(5);
    const contents = () => [...new Uint8Array(heap.memory.buffer, address, 5)];
    new Uint8Array(heap.memory.buffer).set([1, 2, 3, 4, 5], address);
    for (const size of [6, 40, 5000, 70_000, 900_000, 50_000, 5]) {
      address = realloc(address, size);
      expect(contents()).toEqual([1, 2, 3, 4, 5]);
    }
    expect(realloc(address, 64 * MEBIBYTE)).toBe(0);
    expect(contents()).toEqual([1, 2, 3, 4, 5]);
    expect(heap.dump()).toMatchObject([{ address }]);
  });

  test("aligned_alloc honours any power of two, and returns 0 for anything else", () => {
    const { aligned_alloc } = newHeap().allocator;
    for (let alignment = 1; alignment <= MEBIBYTE; alignment *= 2) {
      for (const size of [0, 1, alignment, alignment * 3 + 1]) {
        const address = aligned_alloc(alignment, size);
        expect(address).toBeGreaterThan(0);
        expect(address % alignment).toBe(0);
      }
    }
    expect([aligned_alloc(0, 8), aligned_alloc(24, 8)]).toEqual([0, 0]);
  });

  test("sizes near 2^32 return 0 and do not wrap", () => {
    const heap = newHeap();
    const { malloc, realloc, aligned_alloc } = heap.allocator;
    const [small, large] = [malloc(8), malloc(100_000)];
    for (const size of [-1, -7, -16, -80, -1024, -1100]) {
      const results = [
        malloc(size),
        realloc(small, size),
        realloc(large, size),
        aligned_alloc(4096, size),
      ];
      expect(results).toEqual([0, 0, 0, 0]);
    }
    expect(aligned_alloc(2 ** 31, 2 ** 31)).toBe(0);
    expect(heap.dump()).toHaveLength(2);
  });

  test("freeing a stack address, the middle of a block or a freed block throws", () => {
    const heap = newHeap({ reserve: 65_536 });
    const { malloc, free, realloc, malloc_usable_size } = heap.allocator;
    for (const size of [8, 48, 9000, 300_000]) {
      const address = malloc(size);
      for (const wild of [4096, address + 1, address + size - 4, -16, 2 ** 31]) {
        refused("INVALID_ADDRESS", () => free(wild));
        refused("INVALID_ADDRESS", () => realloc(wild, 8));
        refused("INVALID_ADDRESS", () => malloc_usable_size(wild));
      }
      free(address);
      expect(refused("DOUBLE_FREE", () => free(address))).toContain(address.toString(16));
      refused("DOUBLE_FREE", () => realloc(address, 8));
    }
    expect(heap.dump()).toEqual([]);
  });

  test("every address that is not a live block's is refused, the heap's own metadata too", () => {
    const heap = newHeap();
    const Item = struct("Item", { id: i32 });
    heap.keys.set("a key", heap.alloc(Item));
    heap.allocArray(u8, 40);
    const live = new Set(heap.dump().map((row) => row.address));
    const { pages } = heap.snapshot();
    let accepted = 0;
    for (const { address: start, size } of pages.filter((run) => run.use !== "free")) {
      for (let address = start; address < start + size; address += 8) {
        if (live.has(address)) continue;
        try {
          heap.allocator.free(address);
          accepted++;
        } catch (error) {
          expect(error.code).toMatch(/INVALID_ADDRESS|DOUBLE_FREE/);
        }
      }
    }
    expect(accepted).toBe(0);
    expect(heap.dump()).toHaveLength(2);
  });

  test("sizes around each class and page multiple hold every byte", () => {
    const heap = newHeap();
    const { malloc, free, malloc_usable_size } = heap.allocator;
    for (let edge = 8; edge < 70_000; edge += edge < 2048 ? 8 : edge < 8192 ? 128 : 944) {
      const limit = Math.ceil(edge / 1024) * 1024;
      const blocks = [edge - 1, edge, edge + 1, limit - 81, limit - 80, limit - 79].map((size) => [
        malloc(size),
        size,
      ]);
      for (const [index, [address, size]] of blocks.entries()) {
        expect(malloc_usable_size(address)).toBeGreaterThanOrEqual(size);
        new Uint8Array(heap.memory.buffer, address, malloc_usable_size(address)).fill(index + 1);
      }
      for (const [index, [address, size]] of blocks.entries()) {
        const bytes = new Uint8Array(heap.memory.buffer, address, size);
        expect([bytes[0], bytes[size - 1]]).toEqual([index + 1, index + 1]);
        free(address);
      }
    }
  });

  test("exhaustion changes nothing, and a free makes room again", () => {
    const heap = newHeap({ maxBytes: 2 * MEBIBYTE });
    const Chunk = struct("Chunk", { bytes: array(u8, 1000) });
    const owners = [];
    const message = refused("OUT_OF_MEMORY", () => {
      for (;;) owners.push(heap.alloc(Chunk));
    });
    expect(message).toContain("Chunk");
    expect(owners.length).toBeGreaterThan(1500);
    expect(heap.allocator.malloc(100_000)).toBe(0);
    expect(heap.dump()).toHaveLength(owners.length);
    expect(heap.stats().totalBytes).toBeLessThanOrEqual(2 * MEBIBYTE);
    owners[7].dispose();
    expect(heap.alloc(Chunk).alive).toBe(true);
  });
});

test("realloc stays in place within a size class, and for a large block with room after it", () => {
  const { malloc, realloc } = createHeap().allocator;
  const small = malloc(33);
  expect(realloc(small, 48)).toBe(small);
  const large = malloc(100_000);
  expect([realloc(large, 8 * MEBIBYTE), realloc(large, 50_000)]).toEqual([large, large]);
});

test.each([false, true])(
  "after small blocks fill a heap and go, one block of nearly that total fits (shared: %s)",
  (shared) => {
    const heap = createHeap({ shared });
    const Item = struct("Item", { a: i32, b: i32, c: i32 });
    const { malloc, free } = heap.allocator;
    const owners = Array.from({ length: 100_000 }, () => heap.alloc(Item));
    const blocks = Array.from({ length: 100_000 }, (_, index) => malloc(8 + (index % 200)));
    const { liveBytes } = heap.stats();
    const before = heap.memory.buffer.byteLength;
    for (const owner of owners) owner.dispose();
    for (const address of blocks) free(address);
    expect(malloc(liveBytes)).not.toBe(0);
    expect(heap.memory.buffer.byteLength).toBe(before);
    heap.verify();
  },
);

test("free gaps of 16 MiB and more are found again, and joined", () => {
  const heap = createHeap();
  const { malloc, free } = heap.allocator;
  const sizes = [16, 17, 33, 64, 16].map((count) => count * MEBIBYTE);
  const blocks = sizes.map((size) => [malloc(size), malloc(40_000)]);
  const before = heap.memory.buffer.byteLength;
  for (const [gap] of blocks) free(gap);
  for (const address of sizes.toSorted((a, b) => b - a).map(malloc)) free(address);
  for (const [, spacer] of blocks) free(spacer);
  expect(malloc(146 * MEBIBYTE)).toBe(blocks[0][0]);
  expect(heap.memory.buffer.byteLength).toBe(before);
  heap.verify();
});

test("reserve leaves the low bytes alone, and maxBytes bounds the memory", () => {
  const heap = createHeap({ reserve: 200_000, maxBytes: MEBIBYTE });
  const low = () => new Uint8Array(heap.memory.buffer, 0, 200_000);
  low().fill(7);
  while (heap.allocator.malloc(500));
  expect(heap.memory.buffer.byteLength).toBe(MEBIBYTE);
  expect(low().every((byte) => byte === 7)).toBe(true);
  heap.verify();
});

test("bad options are refused by name", () => {
  expect(refused("INVALID_VALUE", () => createHeap({ maxbytes: 1 } as never))).toContain(
    "maxBytes",
  );
  expect(refused("INVALID_VALUE", () => createHeap({ maxBytes: 1000 }))).toContain("at least");
  expect(refused("INVALID_VALUE", () => createHeap({ reserve: -1 }))).toContain("reserve");
  refused("INVALID_VALUE", () => createHeap({ reserve: MEBIBYTE, maxBytes: MEBIBYTE }));
  refused("INVALID_VALUE", () => createHeap({ sampleSites: 0.5 }));
  const empty = new WebAssembly.Module(Uint8Array.of(0, 97, 115, 109, 1, 0, 0, 0));
  expect(refused("INVALID_VALUE", () => createHeap({ module: empty }))).toContain("keyheap.wasm");
});

test("a guest that calls a disposed heap gets HEAP_DISPOSED", () => {
  const heap = createHeap();
  const { malloc, free } = heap.allocator;
  const address = malloc(16);
  free(malloc(16));
  heap.dispose();
  refused("HEAP_DISPOSED", () => malloc(16));
  refused("HEAP_DISPOSED", () => free(address));
});
