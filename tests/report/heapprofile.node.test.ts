import { chromium } from "playwright";
import { describe, expect, test } from "vitest";
import { toHeapProfile } from "../../src/report/heapprofile.js";
import { snapshotOf } from "../support/snapshots.js";
import { findTool } from "../support/tools.js";

const main = "file:///app/main.js:9:3";
const profile = toHeapProfile(
  snapshotOf([
    {
      size: 100,
      type: "Mesh",
      site: "load (/src/mesh.c:3:10)",
      stack: ["load (/src/mesh.c:3:10)", main],
    },
    { size: 28, type: "f32[7]", site: main },
    { size: 12, type: "f32[3]", site: main },
    { size: 5, type: "malloc", thread: "worker 1" },
  ]),
);
const LEAVES = {
  "main.js:9 > load > Mesh": 100,
  "main.js:9 > f32[]": 40,
  "worker 1 > (no site) > malloc": 5,
};

test("a profile has a branch for each stack, with places that count from 0", () => {
  const { head, samples } = JSON.parse(profile);
  const leavesOf = (node, path) =>
    node.children.flatMap((child) => {
      const names = [...path, child.callFrame.functionName];
      return child.selfSize ? [[names.join(" > "), child.selfSize]] : leavesOf(child, names);
    });
  expect(Object.fromEntries(leavesOf(head, []))).toEqual(LEAVES);
  expect(head.children[0].children[0].callFrame).toMatchObject({
    url: "/src/mesh.c",
    lineNumber: 2,
    columnNumber: 9,
  });
  expect(samples.map(({ size }) => size)).toEqual([100, 40, 5]);
});

/** A string, because the test runner would rewrite the `import` in a function. */
const READ = `async (text) => {
  const { HeapProfileView } = await import("devtools://devtools/bundled/panels/profiler/profiler.js");
  const leavesOf = (node, path) => node.children.flatMap((child) =>
    child.self ? [[[...path, child.functionName].join(" > "), child.self]] : leavesOf(child, [...path, child.functionName]));
  const whole = new HeapProfileView.SamplingHeapProfileModel(JSON.parse(text));
  const sampled = new HeapProfileView.SamplingHeapProfileModel(JSON.parse(text), 1, 1000);
  return { totals: [whole.total, sampled.total], leaves: Object.fromEntries(leavesOf(whole.root, [])) };
}`;

const executablePath = findTool("chromium");

describe.skipIf(!executablePath)("DevTools' own model", () => {
  test("reads the tree and the samples", async () => {
    const browser = await chromium.launch({ executablePath });
    try {
      const page = await browser.newPage();
      await page.goto("devtools://devtools/bundled/js_app.html");
      // The panel's module needs the translations that the application loads as it starts.
      await page.waitForSelector(".root-view");
      expect(await page.evaluate(`(${READ})(${JSON.stringify(profile)})`)).toEqual({
        totals: [145, 145],
        leaves: LEAVES,
      });
    } finally {
      await browser.close();
    }
  });
});
