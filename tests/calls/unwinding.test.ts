// An exception that leaves one of instantiateGuest's exports must not cost the guest any stack.

import { resolve } from "node:path";
import { callable, chars, f64, functionPointer, i32, owned, pointer, struct, u8 } from "keyheap";
import { instantiateGuest } from "keyheap/guest";
import { describe, expect, test } from "vitest";
import { compileC } from "../support/compile.js";
import { refused } from "../support/refusals.js";
import { findTool } from "../support/tools.js";

const SOURCE = `
  #include <stdlib.h>
  #include <string.h>
  #define EXPORT(name) __attribute__((export_name(#name))) name
  __attribute__((import_name("host"))) int host(int);
  typedef struct { int width, height; } Size;

  int EXPORT(level)(void) { volatile char here = 0; return (int)&here; }
  double EXPORT(framed)(int size, long long extra) {
    volatile char *scratch = __builtin_alloca(size);
    scratch[0] = 1;
    return host(size) + scratch[0] + extra;
  }
  void EXPORT(free_twice)(void) {
    void *volatile blocks[100] = { malloc(8) };
    free(blocks[0]);
    free(blocks[0]);
  }
  char *EXPORT(describe)(void) { return strdup("größe"); }
  Size *EXPORT(square)(int side) { Size *size = malloc(sizeof *size); *size = (Size){ side, side }; return size; }
  int EXPORT(consume)(Size *size) { int area = size->width * size->height; free(size); return area; }
  int EXPORT(add_into)(unsigned char *sum, const unsigned char *more) { return *sum += *more; }`;

describe.skipIf(!findTool("clang"))("a guest on the heap", () => {
  const shim = resolve("guest/keyheap.c");
  const builds = new Map<string, Promise<Uint8Array>>();
  function load(flags: string, host = (value: number) => value) {
    if (!builds.has(flags)) builds.set(flags, compileC(SOURCE, [shim, ...flags.split(" ")]));
    return instantiateGuest(builds.get(flags), { imports: { env: { host } } });
  }

  test.each(["-O0", "-O2 -Wl,--strip-all"])(
    "built with %s keeps its stack, whatever is thrown",
    async (flags) => {
      const { exports } = await load(flags, (size) => {
        if (size === 1000) throw size;
        const inside = exports.level();
        expect(() => exports.framed(1000, 0n)).toThrow();
        return exports.level() - inside;
      });
      const level = exports.level();
      expect(() => exports.framed(1000, 0n)).toThrow();
      refused("DOUBLE_FREE", () => exports.free_twice());
      expect([exports.framed(64, 2n), exports.level()]).toEqual([3, level]);
      // The exports are still wasm functions, and there are no others.
      new WebAssembly.Table({ element: "anyfunc", initial: 1 }).set(0, exports.framed);
      expect([exports.framed.length, "__stack_pointer" in exports]).toEqual([2, false]);
    },
  );

  test("is refused a callable of other wasm types, though its result may be ignored", async () => {
    const { heap, exports } = await load("-O0");
    refused("TYPE_MISMATCH", () => callable(heap, functionPointer([], f64), exports.level));
    refused("TYPE_MISMATCH", () =>
      callable(heap, functionPointer([i32, i32], f64), exports.framed),
    );
    expect(callable(heap, functionPointer([]), exports.level)()).toBeUndefined();
  });

  test("gives and takes what is owned through a callable", async () => {
    const { heap, exports } = await load("-O0");
    const Size = struct("Size", { width: i32, height: i32 });
    const describe = callable(
      heap,
      functionPointer(
        [],
        owned(() => chars()),
      ),
      exports.describe,
    );
    const square = callable(
      heap,
      functionPointer(
        [i32],
        owned(() => Size),
      ),
      exports.square,
    );
    const consume = callable(heap, functionPointer([owned(() => Size)], i32), exports.consume);
    const size = square(3);
    expect([describe(), heap.dump().length, size.type]).toEqual(["größe", 1, Size]);
    expect([consume(size), size.alive, consume({ width: 2, height: 4 })]).toEqual([9, false, 8]);
    expect(heap.dump()).toEqual([]);
  });

  test("sees one typed array that is passed twice at one address", async () => {
    const { heap, exports } = await load("-O0");
    const Bytes = pointer(() => u8);
    const bytes = Uint8Array.of(4);
    callable(heap, functionPointer([Bytes, Bytes], i32), exports.add_into)(bytes, bytes);
    expect(bytes[0]).toBe(8);
  });
});
