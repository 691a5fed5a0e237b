// What a browser's console is given for an owner and a view.

import { buildSync } from "esbuild";
import { expect, test } from "vitest";
import { inEveryBrowser } from "../support/in-browsers.js";

const PROGRAM = `
  import { createHeap, f32, struct } from "./src/index.ts";
  const Vec = struct("Vec", { x: f32 });
  const owner = createHeap().alloc(Vec, { x: 1.5 });
  const view = owner.value;
  const [{ header }] = devtoolsFormatters;
  const shown = [view.constructor.name, owner.of, header(owner)[2], header(view).slice(2), header({})];
  owner.dispose();
  globalThis.shown = JSON.stringify([...shown, header(view)[2]]);`;

inEveryBrowser((browser) => {
  test("a minified page names the struct, and a formatter shows its fields", async () => {
    const stdin = { contents: PROGRAM, resolveDir: "." };
    const [script] = buildSync({ stdin, bundle: true, minify: true, write: false }).outputFiles;
    const page = await browser().newPage();
    await page.addScriptTag({ content: script.text });
    expect(JSON.parse(await page.evaluate("shown"))).toEqual([
      "Vec",
      "Vec",
      expect.stringMatching(/^Owned<Vec> 0x\w+ $/),
      ["Vec ", ["object", { object: { x: 1.5 } }]],
      null,
      "Vec <USE_AFTER_FREE>",
    ]);
  });
});
