import { createHeap, type Heap } from "keyheap";
import { beforeAll, describe, expect, test } from "vitest";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { instantiate } from "../support/compile.js";
import { attach, exhaust, type Guest, Point, testAttaching } from "./attached.js";
import { interleave } from "./interleave.js";

interface Collected extends Guest {
  work(): void;
  __new(size: number, id: number): number;
  __pin(address: number): number;
  __unpin(address: number): void;
  __collect(): void;
}

interface Importing extends Collected {
  runtimeAlloc(size: number): number;
  runtimeFree(address: number): void;
  resize(address: number, size: number): number;
  makePoint(x: number): number;
  consumePoint(address: number): number;
  findOrigin(type: number): number;
}

function compile(name: string, flags: string[]): Promise<Uint8Array<ArrayBuffer>> {
  const common = ["-O1", "--exportRuntime", "--use", "abort="];
  return compileAssemblyScript([`tests/guests/fixtures/assembly/${name}.ts`, ...common, ...flags]);
}

/** Adds a full collection to every fourth turn. Between them the collector runs by itself. */
function collecting<Exports extends Collected>(guest: Exports): Exports {
  let turn = 0;
  const work = (): void => {
    guest.work();
    if (turn++ % 4 === 0) guest.__collect();
  };
  return { ...guest, work };
}

describe("attached to an AssemblyScript guest", () => {
  let binary: Uint8Array<ArrayBuffer>;
  beforeAll(async () => {
    binary = await compile("collected", ["--maximumMemory", "2048"]);
  });
  const start = (): Collected => collecting(instantiate<Collected>(binary));

  describe("through its heap.alloc", () => testAttaching(start));

  describe("through pinned buffers", () =>
    testAttaching(() => {
      const guest = start();
      const ARRAY_BUFFER_ID = 1;
      const malloc = (size: number): number => guest.__pin(guest.__new(size, ARRAY_BUFFER_ID));
      return { ...guest, malloc, free: guest.__unpin };
    }));

  test("the heap's regions survive a collection that frees the guest's own garbage", () => {
    const guest = start();
    const { heap } = attach(guest);
    const points = Array.from({ length: 5000 }, (_, x) => heap.alloc(Point, { x }));
    for (let round = 0; round < 500; round++) {
      guest.release(guest.allocate(2 ** 20));
      guest.work();
    }
    expect(guest.memory.buffer.byteLength).toBeLessThan(50 * 2 ** 20);
    expect(points.every((point, x) => point.value.x === x)).toBe(true);
    heap.verify();
  });

  test("a malloc that traps gives OUT_OF_MEMORY, and nothing is lost", () => {
    expect(exhaust(start())).toMatchObject({ code: "OUT_OF_MEMORY" });
  });
});

describe("an AssemblyScript guest that imports the heap", () => {
  let binary: Uint8Array<ArrayBuffer>;
  beforeAll(async () => {
    binary = await compile("importing", ["--importMemory", "--runtime", "guest/runtime"]);
  });

  function start(maxBytes?: number): { heap: Heap; guest: Importing } {
    const heap = createHeap({ reserve: 65536, maxBytes });
    const guest = instantiate<Importing>(binary, {
      env: { memory: heap.memory },
      keyheap: { ...heap.allocator, lookup: heap.keys.lookup },
    });
    return { heap, guest };
  }

  test("host and guest allocate at random, and every byte survives", () => {
    const { heap, guest } = start();
    interleave(heap, collecting(guest), 4);
  });

  test("its objects are in the table until they are collected", () => {
    const { heap, guest } = start();
    const large = (): unknown[] => heap.dump().filter(({ size }) => size >= 50_000);
    const address = guest.allocate(50_000);
    guest.__collect();
    expect(large()).toHaveLength(1);
    guest.release(address);
    guest.allocate(1);
    guest.__collect();
    expect(large()).toEqual([]);
  });

  test("its collector keeps up with garbage unasked", () => {
    const { heap, guest } = start();
    for (let round = 0; round < 2000; round++) guest.work();
    expect(heap.memory.buffer.byteLength).toBeLessThan(4 * 2 ** 20);
  });

  test("ownership passes to the host and back", () => {
    const { heap, guest } = start();
    const before = heap.stats().liveBlocks;
    const point = heap.adopt(Point, guest.makePoint(2));
    point.value.x *= 3;
    expect(guest.consumePoint(point.release())).toBe(6);
    expect(heap.stats().liveBlocks).toBe(before);
  });

  test("what its runtime allocates can be viewed until it is freed, but not adopted", () => {
    const { heap, guest } = start();
    const address = guest.runtimeAlloc(Point.size);
    const point = heap.view(Point, address);
    point.x = 3;
    expect(point.x).toBe(3);
    expect(() => heap.adopt(Point, address)).toThrow(
      expect.objectContaining({ code: "INVALID_ADDRESS" }),
    );
    guest.runtimeFree(address);
    expect(() => point.x).toThrow(expect.objectContaining({ code: "USE_AFTER_FREE" }));
  });

  test("its heap.realloc and heap.free take the runtime's blocks and the host's", () => {
    const { heap, guest } = start();
    const before = heap.stats().liveBlocks;
    for (const address of [guest.runtimeAlloc(16), heap.alloc(Point).release()]) {
      new DataView(heap.memory.buffer).setFloat64(address + 8, 1.25, true);
      const moved = guest.resize(address, 5000);
      expect(new DataView(heap.memory.buffer).getFloat64(moved + 8, true)).toBe(1.25);
      guest.runtimeFree(moved);
    }
    expect(heap.stats().liveBlocks).toBe(before);
  });

  test("its double frees are caught, and the heap stays whole", () => {
    const { heap, guest } = start();
    const [point, block] = [guest.makePoint(1), guest.runtimeAlloc(40)];
    guest.consumePoint(point);
    guest.runtimeFree(block);
    expect(() => guest.consumePoint(point)).toThrow(
      expect.objectContaining({ code: "DOUBLE_FREE" }),
    );
    expect(() => guest.runtimeFree(block)).toThrow(expect.objectContaining({ name: "HeapError" }));
    heap.verify();
  });

  test("it finds a block by its key", () => {
    const { heap, guest } = start();
    const origin = heap.alloc(Point);
    const { address } = origin;
    expect(guest.findOrigin(heap.pool(Point).id)).toBe(0);
    heap.keys.set("origin", origin);
    expect(guest.findOrigin(heap.pool(Point).id)).toBe(address);
  });

  test("it stops when the heap is full, and does not write at address 0", () => {
    const { heap, guest } = start(2 ** 20);
    expect(() => guest.allocate(2 ** 21)).toThrow(WebAssembly.RuntimeError);
    expect(new BigUint64Array(heap.memory.buffer)[0]).toBe(0n);
    heap.verify();
  });
});
