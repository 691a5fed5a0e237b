// Finds the leak in a production build of examples/vite, which has nothing of keyheap in it.
// Run `npx tsx examples/playwright/main.ts [PATH-TO-CHROMIUM]`.

import { fileURLToPath } from "node:url";
import { watchPage } from "keyheap/playwright";
import { assertNoLeaks } from "keyheap/testing";
import { chromium } from "playwright";
import { build, type InlineConfig, preview } from "vite";
import { buildFolder } from "../build-folder.js";

const config: InlineConfig = {
  root: fileURLToPath(new URL("../vite", import.meta.url)),
  build: { sourcemap: true, outDir: buildFolder("playwright"), emptyOutDir: true },
  preview: { host: "127.0.0.1", port: 0 },
  logLevel: "error",
};
await build(config);
const server = await preview(config);
const browser = await chromium.launch({ executablePath: process.argv[2] });
try {
  const page = await browser.newPage();
  const watcher = await watchPage(page);
  await page.goto(server.resolvedUrls?.local[0] as string);

  const layOut = async (): Promise<void> => {
    await page.getByRole("button", { name: "Lay out" }).click();
    await page.getByText(/^\d+ cards$/).waitFor();
  };
  await assertNoLeaks(watcher, layOut, { repeat: 6 }).catch(({ message }) => console.log(message));
} finally {
  await browser.close();
  await server.close();
}
