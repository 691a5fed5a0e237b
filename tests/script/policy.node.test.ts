import { chromium } from "playwright";
import { expect, test } from "vitest";
import { inFolder } from "../support/compile.js";
import { outputOfFolder } from "../support/pages.js";
import { findTool } from "../support/tools.js";
import { bundle } from "./bundle.js";

const executablePath = findTool("chromium");

test.skipIf(!executablePath)("scripts and filters run where a page may not use eval", async () => {
  const files = {
    "index.html": '<!doctype html><meta charset="utf-8"><body><script src="page.js"></script>',
    "page.js": await bundle("page.ts", "browser"),
  };
  const policy = "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'";
  const browser = await chromium.launch({ executablePath });
  try {
    const output = await inFolder(files, (folder) =>
      outputOfFolder(browser, folder, { "Content-Security-Policy": policy }),
    );
    expect(JSON.parse(output as string)).toEqual({
      example: 3,
      point: { x: 3 },
      isMatch: true,
      canEvaluate: false,
    });
  } finally {
    await browser.close();
  }
});
