import { u8 } from "keyheap";
import { beforeAll, describe, expect, test } from "vitest";
import { compileC, instantiate } from "../support/compile.js";
import { findTool } from "../support/tools.js";
import { attach, exhaust, type Guest, MEBIBYTE, Point, testAttaching } from "./attached.js";
import { interleave } from "./interleave.js";

describe.skipIf(!findTool("clang"))("attached to a clang and wasi-libc guest", () => {
  let binary: Uint8Array<ArrayBuffer>;
  beforeAll(async () => {
    binary = await compileC("", [`-Wl,--export=malloc,--export=free,--max-memory=${2 ** 26}`]);
  });

  const start = (): Guest => {
    const { memory, malloc, free } = instantiate<Guest>(binary);
    return { memory, malloc, free, allocate: malloc, release: free };
  };
  testAttaching(start);

  test("a malloc that returns 0 gives OUT_OF_MEMORY, and nothing is lost", () => {
    expect(exhaust(start())).toMatchObject({ code: "OUT_OF_MEMORY" });
  });

  test("a malloc that throws gives OUT_OF_MEMORY with that cause, and nothing is lost", () => {
    const guest = start();
    const cause = new Error("no room");
    const malloc = (size: number): number => {
      const address = guest.malloc(size);
      if (!address) throw cause;
      return address;
    };
    expect(exhaust({ ...guest, malloc })).toMatchObject({ code: "OUT_OF_MEMORY", cause });
  });

  test("a malloc and a free that grow memory on every call break nothing", () => {
    const guest = start();
    const growing =
      <Result>(call: (argument: number) => Result) =>
      (argument: number): Result => {
        guest.memory.grow(0);
        return call(argument);
      };
    const { heap } = attach({ ...guest, malloc: growing(guest.malloc), free: growing(guest.free) });
    interleave(heap, guest, 2);
    expect(heap.dispose()).toEqual([]);
  });

  test("two heaps share one guest, and one outlives the other", () => {
    const guest = start();
    const [first, second] = [attach(guest).heap, attach(guest).heap];
    const point = second.alloc(Point, { y: 4 });
    interleave(first, { allocate: second.allocator.malloc, release: second.allocator.free }, 3);
    first.dispose();
    second.allocArray(u8, MEBIBYTE).value.typedArray().fill(255);
    expect(point.value.y).toBe(4);
    second.verify();
  });
});
