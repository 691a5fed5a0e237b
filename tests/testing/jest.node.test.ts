import { join } from "node:path";
import { build } from "esbuild";
import { expect, it } from "vitest";
import { installTools, runIn, toolPath } from "../package/consumer.js";
import { inFolder } from "../support/compile.js";

const SUITE = `const { createHeap, f32, struct } = require("./keyheap.js");
const { assertNoLeaks, toHaveNoLeaks } = require("./testing.js");
expect.extend({ toHaveNoLeaks });
const Vec3 = struct("Vec3", { x: f32, y: f32, z: f32 });
const heap = createHeap({ debug: true });

test("clean", () => {
  heap.alloc(Vec3).dispose();
  expect(heap).toHaveNoLeaks();
});
test("matcher", () => {
  heap.alloc(Vec3);
  expect(heap).toHaveNoLeaks();
});
test("negated", () => expect(heap).not.toHaveNoLeaks());
test("assertion", () => assertNoLeaks(heap, async () => {
  await null;
  heap.allocArray(f32, 4);
}));
`;

it("passes and fails tests in Jest, which prints the report with the leaking line", async () => {
  await installTools();
  const results = await inFolder(
    { "package.json": "{}", "leak.test.js": SUITE },
    async (folder) => {
      const entryPoints = { keyheap: "src/index.ts", testing: "src/testing/index.ts" };
      await build({ entryPoints, bundle: true, format: "cjs", target: "es2022", outdir: folder });
      const args = ["--json", "--cacheDirectory", join(folder, "cache")];
      // Jest exits with 1, and the error's last line is its output.
      const output = await runIn(
        folder,
        process.execPath,
        toolPath("jest/bin/jest.js"),
        ...args,
      ).catch(({ message }: Error) => message.trim().split("\n").at(-1) as string);
      return JSON.parse(output).testResults[0].assertionResults;
    },
  );
  const failedWith = (report: RegExp): object => ({
    status: "failed",
    failureMessages: [expect.stringMatching(report)],
  });
  expect(results).toMatchObject([
    { status: "passed" },
    failedWith(/12 B +1 +Vec3 +an owner .*leak\.test\.js:12:\d+/),
    { status: "passed" },
    failedWith(/16 B +1 +f32\[4\] +an owner .*leak\.test\.js:18:\d+/),
  ]);
}, 300_000);
