import { createHeap, u8 } from "keyheap";
import { instantiateEmscripten, instantiateGuest, reserveOf } from "keyheap/guest";
import { beforeAll, describe, expect, test } from "vitest";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { MEBIBYTE, Point } from "./attached.js";
import { interleave } from "./interleave.js";
import {
  EMSCRIPTEN_ON_THE_HEAP,
  type EmscriptenBuild,
  emscripten,
  fixture,
  ON_THE_HEAP,
  rejected,
} from "./toolchains.js";

type Module = Record<`_${string}`, (...values: number[]) => number> & {
  HEAPU8: Uint8Array;
  HEAPF64: Float64Array;
  Label: new (text: string) => { repeat(times: number): string; delete(): void };
};

const hasEmscripten = findTool("em++");
const EXPORTS = ["-sEXPORTED_FUNCTIONS=_malloc,_free", "-sEXPORTED_RUNTIME_METHODS=HEAPU8,HEAPF64"];
const ALIGNMENTS = {
  memalign: 64,
  valloc: 65536,
  pvalloc: 65536,
  aligned_alloc: 512,
  posix_memalign: 1024,
  builtin_memalign: 128,
  builtin_malloc: 16,
  strdup: 16,
  new: 16,
  nothrow_new: 16,
  aligned_new: 256,
  aligned_array_new: 256,
  mmap: 16384,
};

// -O0 has Emscripten's assertions, and -O3 renames every import.
describe.skipIf(!hasEmscripten).each(["-O0", "-O3"])(
  "an Emscripten guest built with %s",
  (level) => {
    let build: EmscriptenBuild<Module>;
    beforeAll(async () => {
      const flags = [level, "--bind", "-fsized-deallocation", "-Wall", "-Wextra", ...EXPORTS];
      build = await emscripten(fixture("replaced.cpp"), [...flags, ...EMSCRIPTEN_ON_THE_HEAP]);
    });
    const start = (settings = {}) =>
      instantiateEmscripten(build.binary, (given) => build.factory({ ...given, ...settings }));

    test("host and guest allocate at random, and every byte survives", async () => {
      const { heap, module } = await start();
      interleave(heap, { allocate: module._malloc, release: module._free }, 7);
    });

    test.each(Object.entries(ALIGNMENTS))(
      "%s gives a block of the table",
      async (name, alignment) => {
        const { heap, module } = await start();
        for (const address of [1, 2, 3].map(() => module[`_by_${name}`]())) {
          expect(heap.dump()).toContainEqual(expect.objectContaining({ address }));
          expect(address % alignment).toBe(0);
        }
      },
    );

    test("a second free, sized delete or aligned delete is refused", async () => {
      const { heap, module } = await start();
      for (const [make, release] of [
        [module._by_strdup, module._free],
        [module._by_new, module._delete_sized],
        [module._by_aligned_new, module._delete_aligned],
      ]) {
        const address = make();
        release(address);
        refused("DOUBLE_FREE", () => release(address));
      }
      heap.verify();
    });

    test("an embind object is in the table until it is deleted", async () => {
      const { heap, module } = await start();
      const since = heap.mark();
      const label = new module.Label("too long to be kept inside the string");
      expect(heap.dump({ since })).toHaveLength(2);
      expect(label.repeat(200_000)).toHaveLength(200_000 * 37);
      label.delete();
      expect(heap.dump({ since })).toEqual([]);
    });

    test("its views follow growth by its malloc, even before the call returns", async () => {
      const lines: string[] = [];
      const { module } = await start({ print: (line: string) => lines.push(line) });
      const address = module._grow_and_print(32 * MEBIBYTE);
      expect(lines).toEqual(["grown"]);
      expect(module.HEAPU8[address + 32 * MEBIBYTE - 8]).toBe("g".charCodeAt(0));
    });

    test("its views follow growth by the host", async () => {
      const { heap, module } = await start();
      heap.allocArray(u8, 32 * MEBIBYTE);
      const point = heap.alloc(Point, { x: 1.5 });
      expect(module.HEAPF64[point.address / 8]).toBe(1.5);
      heap.memory.grow(1);
      expect(module.HEAPU8.length).toBe(heap.memory.buffer.byteLength);
    });

    test("sbrk does not hand out the heap's memory", async () => {
      expect((await start()).module._sbrk_fails()).toBe(1);
    });

    test("it finds a block by its key", async () => {
      const { heap, module } = await start();
      const origin = heap.alloc(Point);
      const { address } = origin;
      heap.keys.set("origin", origin);
      expect(module._find_origin(heap.pool(Point).id)).toBe(address);
    });

    test("loading it in any other way says how to load it", async () => {
      await expect(async () => build.factory()).rejects.toThrow("instantiateEmscripten");
      const message = await rejected("INVALID_VALUE", instantiateGuest(build.binary));
      expect(message).toContain("instantiateEmscripten");
    });

    test("a factory that ignores its settings is refused", async () => {
      const loading = instantiateEmscripten(build.binary, async () => ({}));
      expect(await rejected("INVALID_VALUE", loading)).toContain("Pass it the settings");
    });
  },
);

describe.skipIf(!hasEmscripten)("other Emscripten builds", () => {
  test("one that imports its memory works, in one step or by hand", async () => {
    const flags = ["-sMODULARIZE", "-sIMPORTED_MEMORY", "-sALLOW_MEMORY_GROWTH", ...EXPORTS];
    const lenient = ["-sERROR_ON_UNDEFINED_SYMBOLS=0", ...ON_THE_HEAP];
    const { binary, factory } = await emscripten<Module>("", [...flags, ...lenient]);
    const heap = createHeap({ reserve: reserveOf(binary), maxBytes: 64 * MEBIBYTE });
    const byHand = await factory({
      wasmMemory: heap.memory,
      instantiateWasm(imports: WebAssembly.Imports, receive: (instance: unknown) => void) {
        WebAssembly.instantiate(binary, { ...imports, keyheap: { ...heap.allocator } }).then(
          ({ instance }) => receive(instance),
        );
      },
    });
    for (const guest of [{ heap, module: byHand }, await instantiateEmscripten(binary, factory)]) {
      const address = guest.module._malloc(8 * MEBIBYTE);
      expect(guest.heap.dump()).toMatchObject([{ address }]);
      expect(guest.module.HEAPU8.buffer).toBe(guest.heap.memory.buffer);
    }
    const forgetful = (settings: object) => factory({ ...settings, wasmMemory: undefined });
    const message = await rejected("INVALID_VALUE", instantiateEmscripten(binary, forgetful));
    expect(message).toContain("a memory of its own");
  });

  test("one that keeps Emscripten's malloc is refused", async () => {
    const { binary, factory } = await emscripten("", ["-sMODULARIZE", "-sALLOW_MEMORY_GROWTH"]);
    const message = await rejected("INVALID_VALUE", instantiateEmscripten(binary, factory));
    expect(message).toContain("--js-library");
  });

  test.each([
    ["-pthread", /threads cannot allocate/],
    ["-fsanitize=address", /sanitizer has a malloc/],
    ["-sALLOW_MEMORY_GROWTH=0", /link with -sALLOW_MEMORY_GROWTH/],
    ["-sINCOMING_MODULE_JS_API=print", /link with -sINCOMING_MODULE_JS_API=instantiateWasm/],
    ["-sSAFE_HEAP", /SAFE_HEAP takes every block|emscripten_get_sbrk_ptr/],
  ])("%s stops the build, and says why", async (flag, reason) => {
    await expect(emscripten("", [...EMSCRIPTEN_ON_THE_HEAP, flag])).rejects.toThrow(reason);
  });
});
