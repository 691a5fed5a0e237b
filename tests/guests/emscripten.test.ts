import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { attachHeap, createHeap } from "keyheap";
import { beforeAll, describe, expect, test } from "vitest";
import { inFolder, run } from "../support/compile.js";
import { findTool } from "../support/tools.js";
import { exhaust, type Guest, testAttaching } from "./attached.js";

interface Image {
  size(): number;
  delete(): void;
  isDeleted(): boolean;
}

interface Module {
  wasmMemory: WebAssembly.Memory;
  asm: { memory: WebAssembly.Memory };
  _malloc(size: number): number;
  _free(address: number): void;
  Image: new (size: number) => Image;
  imagesAlive(): number;
}

type Factory = (settings?: object) => Promise<Module>;

function compile(source: string, flags: string[]): Promise<Factory> {
  const common = ["-O1", "-sMODULARIZE", "-sSINGLE_FILE", "-sNODEJS_CATCH_EXIT=0"];
  return inFolder({ "guest.cpp": source }, async (cwd) => {
    const args = [
      ...common,
      "-sNODEJS_CATCH_REJECTION=0",
      ...flags,
      "guest.cpp",
      "-o",
      "guest.cjs",
    ];
    await run("em++", args, { cwd });
    return createRequire(import.meta.url)(join(cwd, "guest.cjs"));
  });
}

function asGuest(module: Module): Guest {
  const { _malloc: malloc, _free: free } = module;
  const memory = module.wasmMemory ?? module.asm.memory;
  return { memory, malloc, free, allocate: malloc, release: free };
}

describe.skipIf(!findTool("em++"))("an Emscripten guest", () => {
  const ALLOCATOR = "-sEXPORTED_FUNCTIONS=_malloc,_free";
  let growing: Factory;
  let fixed: Factory;
  let bare: Factory;
  beforeAll(async () => {
    const embind = readFileSync(new URL("fixtures/embind.cpp", import.meta.url), "utf8");
    growing = await compile(embind, ["--bind", ALLOCATOR, "-sALLOW_MEMORY_GROWTH"]);
    fixed = await compile("", [ALLOCATOR]);
    bare = await compile("", []);
  });

  describe("with memory growth on", () => {
    testAttaching(async () => {
      const module = await growing();
      return { ...asGuest(module), work: () => new module.Image(100_000).delete() };
    });
  });

  test("a malloc that aborts gives OUT_OF_MEMORY, and nothing is lost", async () => {
    const refusal = exhaust(asGuest(await fixed({ printErr() {} })));
    expect(refusal).toMatchObject({
      code: "OUT_OF_MEMORY",
      cause: expect.any(WebAssembly.RuntimeError),
    });
  });

  test("a build without _malloc is refused with the linker flag that adds it", async () => {
    const guest = asGuest(await bare());
    expect(() =>
      attachHeap({ memory: guest.memory, malloc: guest.malloc, free: guest.free }),
    ).toThrow("-sEXPORTED_FUNCTIONS=_malloc,_free");
  });

  test("a build that hides its memory is refused with the linker flag that shows it", async () => {
    const { wasmMemory: memory, _malloc: malloc, _free: free } = await fixed();
    expect(() => attachHeap({ memory, malloc, free })).toThrow(
      "-sEXPORTED_RUNTIME_METHODS=wasmMemory",
    );
  });

  describe("tracking an embind class", () => {
    test("a scope deletes its objects although its body throws", async () => {
      const { Image, imagesAlive } = await growing();
      const heap = createHeap();
      const work = (): void =>
        heap.scope((scope) => {
          const image = scope.own(heap.track(new Image(64), { type: "Image", size: 64 }));
          expect(image.value.size()).toBe(64);
          expect(heap.dump()).toMatchObject([{ type: "Image", size: 64 }]);
          throw new Error("stop");
        });
      expect(work).toThrow("stop");
      expect(imagesAlive()).toBe(0);
      expect(heap.dump()).toEqual([]);
    });

    test("a shared object is deleted with its last holder, and not used after", async () => {
      const { Image, imagesAlive } = await growing();
      const first = createHeap().track(new Image(1), { type: "Image" }).share();
      const [second, weak] = [first.clone(), first.weak()];
      first.dispose();
      expect(imagesAlive()).toBe(1);
      second.dispose();
      expect(imagesAlive()).toBe(0);
      expect(weak.lock()).toBeUndefined();
      expect(() => second.value).toThrow(expect.objectContaining({ code: "USE_AFTER_FREE" }));
    });

    test("an object under a key is found, listed, and deleted with its key", async () => {
      const module = await growing();
      const { memory, malloc, free } = asGuest(module);
      const heap = attachHeap({ memory, malloc, free });
      const image = new module.Image(9);
      const owner = heap.track(image, { type: "Image" });
      const { type } = owner;
      heap.keys.set("logo", owner);
      expect(heap.keys.get(type, "logo")).toBe(image);
      expect(heap.dump()).toMatchObject([{ type: "Image", key: "logo" }]);
      heap.keys.delete(type, "logo");
      expect(image.isDeleted()).toBe(true);
    });

    test("disposing the heap names and deletes what was forgotten, addresses too", async () => {
      const module = await growing();
      const heap = createHeap();
      const freed: number[] = [];
      const address = module._malloc(100);
      heap.track(new module.Image(1), { type: "Image" });
      heap.track(address, { type: "buffer", size: 100, destroy: (block) => freed.push(block) });
      expect(
        heap
          .dispose()
          .map(({ type }) => type)
          .sort(),
      ).toEqual(["Image", "buffer"]);
      expect(module.imagesAlive()).toBe(0);
      expect(freed).toEqual([address]);
    });
  });
});
