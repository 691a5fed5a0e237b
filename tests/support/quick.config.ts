// The tests of `npm run test:quick`: those of the heap itself that need no tool and take little time.

import { defineConfig } from "vitest/config";
import { common, PORTABLE } from "./common.config.js";

const SLOW = ["allocator/exhaustion", "pointers/liveness", "script/fuzz", "script/monitor"];

export default defineConfig({
  ...common,
  test: {
    ...common.test,
    include: [`${PORTABLE}/*.test.ts`],
    exclude: ["**/*.node.test.ts", ...SLOW.map((name) => `tests/${name}.test.ts`)],
    // Vitest would leave one core idle, which is half of a small machine.
    maxWorkers: "100%",
  },
});
