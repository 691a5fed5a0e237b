import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { build } from "esbuild";
import { beforeAll, describe, expect, test } from "vitest";
import { inFolder } from "../support/compile.js";
import { inEveryBrowser } from "../support/in-browsers.js";
import { outputOfFolder } from "../support/pages.js";
import { findTool } from "../support/tools.js";
import { clang, EMSCRIPTEN_ON_THE_HEAP, emscripten, fixture, ON_THE_HEAP } from "./toolchains.js";

const PAGE = `<!doctype html><meta charset="utf-8">
  <script src="guest.js"></script><script type="module" src="page.js"></script>`;
const FLAGS = [
  ...["-sEXPORT_NAME=createModule", "-sEXPORTED_FUNCTIONS=_malloc,_free"],
  "-sEXPORTED_RUNTIME_METHODS=HEAPU8",
];

describe.skipIf(!findTool("clang") || !findTool("em++"))("guests in a page", () => {
  let files: Record<string, string | Uint8Array>;
  beforeAll(async () => {
    const guest = await emscripten("", [...EMSCRIPTEN_ON_THE_HEAP, ...FLAGS]);
    const { outputFiles } = await build({
      entryPoints: ["tests/guests/fixtures/page.ts"],
      alias: { "keyheap/guest": "./src/guest/index.ts" },
      bundle: true,
      format: "esm",
      write: false,
    });
    files = {
      "index.html": PAGE,
      "page.js": outputFiles[0].text,
      "guest.js": guest.script,
      "guest.wasm": guest.binary,
      "command.wasm": await clang(fixture("command.c"), ON_THE_HEAP),
    };
  });

  inEveryBrowser((browser) => {
    test("run on the heap", () =>
      inFolder({}, async (folder) => {
        for (const [file, data] of Object.entries(files)) await writeFile(join(folder, file), data);
        expect((await outputOfFolder(browser(), folder))?.split("\n")).toEqual([
          ...["größe", "HOME is not set", "entropy: 1", "input ends: 1, no file: 1"],
          ...["time goes on: 1", "ö", "exit 1", "listed: true", "fresh: true", "HeapError"],
        ]);
      }));
  });
});
