// The stacks of blocks that a guest allocates: its own functions, and then the program's lines.

import { readFile } from "node:fs/promises";
import { findLeaks, formatLeaks } from "keyheap";
import { instantiateGuest } from "keyheap/guest";
import { assertNoLeaks } from "keyheap/testing";
import { describe, expect, test, vi } from "vitest";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { siteIn } from "../../src/core/sites.js";
import { demangleRust } from "../../src/symbols/demangle.js";
import { siteMarked, watching } from "../library/support.js";
import { compileC, instantiate } from "../support/compile.js";
import { thrownBy } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { cargo, findRust, GUEST, ON_THE_HEAP } from "./toolchains.js";

const at = (name: string) => expect.stringMatching(siteMarked(import.meta.url, name));
const like = (pattern: RegExp) => expect.stringMatching(pattern);

const SOURCE = `#include <stdlib.h>
static void *new_node(int size) {
  return malloc(size);
}
__attribute__((export_name("parse"))) void *parse(void) { return new_node(40); }
__attribute__((export_name("copy"))) void *copy(void) { return malloc(400); }`;
const DEBUG = ["-O0", "-g"];
const hasSymbolizer = !!findTool("llvm-symbolizer");

describe.skipIf(!findTool("clang"))("a guest in C", () => {
  test.skipIf(!hasSymbolizer)(
    "has files and lines, and a group for each line that calls it",
    async () => {
      const { heap, exports } = await instantiateGuest(
        await compileC(SOURCE, [...DEBUG, ...ON_THE_HEAP]),
        { debug: true },
      );
      exports.parse(); // first
      exports.parse(); // second
      const inC = [like(/new_node \(.*guest\.c:3:10\)$/), like(/parse \(.*guest\.c:5:\d+\)$/)];
      const report = findLeaks(heap.snapshot());
      expect(report.groups).toMatchObject([
        { site: inC[0], stack: [...inC, at("first")] },
        { site: inC[0], stack: [...inC, at("second")] },
      ]);
      expect(formatLeaks(report)).toMatch(
        /guest\.c:3:10\)\n +called from .*parse .*\n +called from .*stacks\.test\.ts/,
      );
    },
  );

  test("keeps its functions' names where LLVM's tools are missing", async () => {
    const { heap, exports } = await instantiateGuest(
      await compileC(SOURCE, [...DEBUG, ...ON_THE_HEAP]),
      { debug: true },
    );
    exports.parse();
    for (const name of ["PATH", "EMSDK", "WASI_SDK_PATH"]) vi.stubEnv(name, "");
    try {
      expect(heap.dump()[0].site).toMatch(/new_node \(wasm-function\[\d+\]:0x\w+\)$/);
    } finally {
      vi.unstubAllEnvs();
    }
  });

  test("that is stripped has its callers of malloc as sites, named after their exports", async () => {
    const binary = await compileC(SOURCE, ["-O0", "-Wl,--strip-all", ...ON_THE_HEAP]);
    const { heap, exports } = await instantiateGuest(binary, { debug: true });
    exports.copy();
    expect(heap.dump()[0].site).toMatch(/^copy \(wasm-function/);
  });

  test.skipIf(!hasSymbolizer)("has the same functions above its line under a watcher", async () => {
    const binary = await compileC(SOURCE, DEBUG);
    const watcher = watching();
    instantiate(binary).parse(); // watched
    expect(watcher.dump()).toMatchObject([
      {
        site: at("watched"),
        stack: [
          like(/new_node \(.*guest\.c:3:10\)$/),
          like(/parse \(.*guest\.c:5:/),
          at("watched"),
        ],
      },
    ]);
  });
});

test.skipIf(!findRust() || !hasSymbolizer)(
  "a guest in Rust has its own function as the site",
  async () => {
    const source = `#[global_allocator] static HEAP: keyheap::Keyheap = keyheap::Keyheap;
    fn load_mesh() -> usize { vec![7u8; 40].leak().as_ptr() as usize }
    #[no_mangle] pub extern "C" fn work() -> usize { load_mesh() }`;
    const target = "wasm32-unknown-unknown";
    const binary = await cargo(findRust(), source, "lib", ["build", "--target", target], (folder) =>
      readFile(`${folder}/target/${target}/debug/guest.wasm`),
    );
    const { heap, exports } = await instantiateGuest(binary, { debug: true });
    exports.work(); // rust
    expect(heap.dump()[0].stack).toEqual([
      like(/^guest::load_mesh \(.*guest\.rs:2:\d+\)$/),
      like(/^work \(.*guest\.rs:3:/),
      at("rust"),
    ]);
  },
);

test.each([
  ["_ZN4game5world4load17h0123456789abcdefE", "game::world::load"],
  [
    "_ZN40_$LT$game..Mesh$u20$as$u20$game..New$GT$3new17h0123456789abcdefE.llvm.12",
    "<game::Mesh as game::New>::new",
  ],
  ["game::run::_$u7b$$u7b$closure$u7d$$u7d$::h0123456789abcdef", "game::run::{{closure}}"],
  ["_ZN4Mesh4loadEv", "_ZN4Mesh4loadEv"],
  ["_ZN99short", "_ZN99short"],
])("%s reads as %s", (name, readable) => {
  expect(demangleRust(name)).toBe(readable);
});

test("Safari's frames of the heap's own module are skipped, and so is its name for no name", () => {
  const own = "(null)@keyheap:wasm-function[12]\n";
  expect(siteIn(`${own}makeBody@wasm-function[3]`, 0)).toBe("makeBody (wasm-function[3])");
  expect(siteIn(`${own}(null)@wasm-function[3]`, 0)).toBe("wasm-function[3]");
});

test("a leak check runs AssemblyScript's collector, and counts only what is still reachable", async () => {
  const source = `const kept = new Array<Int32Array>();
    export function work(keeps: bool): void { const data = new Int32Array(10); if (keeps) kept.push(data); }`;
  const flags = ["guest.ts", "--runtime", `${GUEST}/runtime`, "--exportRuntime"];
  const { heap, exports } = await instantiateGuest(
    await compileAssemblyScript(flags, { "guest.ts": source }),
  );
  assertNoLeaks(heap, () => exports.work(false));
  expect(thrownBy(() => assertNoLeaks(heap, () => exports.work(true), { repeat: true })).name).toBe(
    "LeakError",
  );
});
