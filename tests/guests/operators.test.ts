import { instantiateGuest } from "keyheap/guest";
import { describe, expect, test } from "vitest";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { clang, ON_THE_HEAP } from "./toolchains.js";

type Exports = Record<string, (value?: number) => number>;

const SOURCE = `#include <cstdlib>
  #include <new>
  #define EXPORT(name) __attribute__((export_name(#name))) name
  void *EXPORT(make)(size_t size) { return operator new(size); }
  void *EXPORT(tryToMake)(size_t size) { return operator new(size, std::nothrow); }
  void EXPORT(destroy)(void *block) { operator delete(block); }
  static void *volatile spare;
  void EXPORT(keepSpare)(size_t size) {
    spare = malloc(size);
    std::set_new_handler([] { free(spare); std::set_new_handler(nullptr); });
  }`;

async function start(source: string, ...flags: string[]) {
  const common = [
    "-Wall",
    "--driver-mode=g++",
    "-Wno-deprecated",
    "-mexec-model=reactor",
    "-fno-exceptions",
  ];
  const binary = await clang(source, [...common, "-Werror", ...flags, ...ON_THE_HEAP]);
  return instantiateGuest<Exports>(binary, { maxBytes: 8 << 20 });
}

describe.skipIf(!findTool("clang++"))("keyheap.c as C++", () => {
  test.each(["c++11", "c++20"])("lists what new makes, and checks delete, in %s", async (name) => {
    const { heap, exports } = await start(SOURCE, `-std=${name}`);
    const blocks = [0, 0, 24, 24, 5000, 100_000].map((size) => exports.make(size));
    expect(new Set(heap.dump().map(({ address }) => address))).toEqual(new Set(blocks));
    for (const block of blocks) {
      exports.destroy(block);
      expect(() => exports.destroy(block)).toThrow(/free/);
    }
    exports.destroy(0);
    refused("INVALID_ADDRESS", () => exports.destroy(1024));
    expect(heap.dispose()).toEqual([]);
  });

  test("leaves a full heap to the library: a new_handler runs, and nothrow gives null", async () => {
    const { exports } = await start(SOURCE, "-O2");
    exports.keepSpare(5 << 20);
    expect(exports.make(5 << 20)).not.toBe(0);
    expect(exports.tryToMake(5 << 20)).toBe(0);
  });

  test("gives way to the guest's own operators", async () => {
    const own = `void *operator new(size_t size) { return (char *)malloc(size + 16) + 16; }
      void operator delete(void *block) noexcept { free((char *)block - 16); }`;
    const { heap, exports } = await start(`${SOURCE}\n${own}`);
    const block = exports.make(16);
    expect(heap.dump()).toMatchObject([{ address: block - 16 }]);
    exports.destroy(block);
    expect(heap.dump()).toEqual([]);
  });
});
