// Drives the inspector in Chromium. Each test gets a new page, in which nothing may go wrong.

import { readFile } from "node:fs/promises";
import { type Browser, chromium, type Page } from "playwright";
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect } from "vitest";
import type { Snapshot } from "../../src/report/model.js";
import { snapshotOf } from "../support/snapshots.js";
import { findTool } from "../support/tools.js";
import { openPage, rowsOf } from "./page.js";

/** The running test's page. */
export let page: Page;
export const soon = { timeout: 20_000 };

export const scene = snapshotOf(
  [
    { type: "Mesh", size: 8, site: "scene.ts:4:1", owns: [1] },
    { type: "f32[100]", size: 400, site: "scene.ts:5:1", holder: "parent" },
    { type: "Texture", size: 300, site: "sky.ts:9:2", holder: "key", key: "sky" },
    { type: "Texture", size: 20, site: "sky.ts:9:2", holder: "key", key: "moon" },
  ],
  {
    pages: [
      { address: 0x0c00, size: 1024, use: "metadata", liveBytes: 0 },
      { address: 0x1000, size: 1024, use: "blocks", type: "Texture", liveBytes: 512 },
    ],
  },
);

export function describeInspector(title: string, define: () => void): void {
  const executablePath = findTool("chromium");
  describe.skipIf(!executablePath)(title, () => {
    let browser: Browser;
    let faults: string[];
    beforeAll(async () => {
      browser = await chromium.launch({ executablePath });
    });
    afterAll(() => browser.close());
    beforeEach(async () => {
      faults = [];
      page = await openPage(browser, faults);
    });
    afterEach(async () => {
      await page.close();
      expect(faults).toEqual([]);
    });
    define();
  });
}

export const show = (snapshot: Snapshot): Promise<void> =>
  page.evaluate((source) => document.body.append(keyheap.createInspector(source)), snapshot);
export const press = (name: string): Promise<void> =>
  page.getByRole("button", { name, exact: true }).click();
export const openTab = (name: string): Promise<void> => page.getByRole("tab", { name }).click();
export const column = async (index: number): Promise<string[]> =>
  (await rowsOf(page)).map((row) => row[index]);
export const details = (): Promise<string> =>
  page.getByRole("region", { name: "Details" }).innerText();
export const openFile = (text: string, name = "saved.json"): Promise<void> =>
  page.locator("[type=file]").setInputFiles({
    name,
    mimeType: "application/json",
    buffer: Buffer.from(text),
  });

export async function type(...keys: string[]): Promise<void> {
  for (const key of keys) await page.keyboard.press(key);
}

/** Shows a live heap, and gives the page the globals `heap`, `addPoint` and `first`. */
export function watchHeap(): Promise<void> {
  return page.evaluate(() => {
    const { createHeap, createInspector, struct, f32, chars } = keyheap;
    const Point = struct("Point", { x: f32, name: chars(4) });
    const heap = createHeap({ codegen: false });
    const addPoint = (x: number): unknown => heap.alloc(Point, { x, name: "abc" });
    Object.assign(window, { heap, addPoint, first: addPoint(1.5) });
    document.body.append(createInspector(heap));
  });
}

export async function download(button: string): Promise<{ name: string; text: string }> {
  const [file] = await Promise.all([page.waitForEvent("download"), press(button)]);
  return { name: file.suggestedFilename(), text: await readFile(await file.path(), "utf8") };
}
