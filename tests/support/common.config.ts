// What every tier of tests is configured with.

import { fileURLToPath } from "node:url";
import type { ViteUserConfig } from "vitest/config";

const source = fileURLToPath(new URL("../../src", import.meta.url));

/** The tests of these subjects also run inside each browser, except files named `*.node.test.ts`. */
export const PORTABLE =
  "tests/{allocator,debug,heap,pointers,report,script,testing,tracking,types,workers}";

export const common: ViteUserConfig = {
  resolve: {
    alias: [
      { find: /^keyheap$/, replacement: `${source}/index.ts` },
      { find: /^keyheap\/(\w+)$/, replacement: `${source}/$1/index.ts` },
    ],
  },
  // Node 20 has no `using` syntax.
  oxc: { target: "es2022" },
  test: { testTimeout: 60_000, hookTimeout: 300_000 },
};
