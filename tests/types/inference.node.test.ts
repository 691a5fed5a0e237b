import { expect, test } from "vitest";
import { run } from "../support/compile.js";

test("types are inferred, and misuse does not compile", async () => {
  const files = await run("node_modules/.bin/tsc", [
    "--project",
    "tests/types/tsconfig.json",
    "--listFiles",
  ]);
  expect(files).toContain("inference.test-d.ts");
});
