import { fileURLToPath } from "node:url";
import { playwright } from "@vitest/browser-playwright";
import { defineConfig, type TestProjectInlineConfiguration } from "vitest/config";
import { findBrowsers, type InstalledBrowser } from "./tests/support/browsers.js";

const source = fileURLToPath(new URL("src", import.meta.url));

/** The tests of these subjects also run inside each browser, except files named `*.node.test.ts`. */
const PORTABLE =
  "tests/{allocator,debug,heap,pointers,report,script,testing,tracking,types,workers}";

function inBrowser({ name, launchOptions }: InstalledBrowser): TestProjectInlineConfiguration {
  return {
    extends: true,
    // Shared memory needs cross-origin isolation.
    server: {
      headers: {
        "Cross-Origin-Opener-Policy": "same-origin",
        "Cross-Origin-Embedder-Policy": "require-corp",
      },
    },
    test: {
      name,
      include: [`${PORTABLE}/*.test.ts`],
      exclude: ["**/*.node.test.ts"],
      browser: {
        enabled: true,
        headless: true,
        screenshotFailures: false,
        provider: playwright({ launchOptions }),
        instances: [{ browser: name }],
      },
    },
  };
}

export default defineConfig({
  resolve: {
    alias: [
      { find: /^keyheap$/, replacement: `${source}/index.ts` },
      { find: /^keyheap\/(\w+)$/, replacement: `${source}/$1/index.ts` },
    ],
  },
  // Node 20 has no `using` syntax.
  oxc: { target: "es2022" },
  test: {
    testTimeout: 60_000,
    hookTimeout: 300_000,
    projects: [
      { extends: true, test: { name: "node", include: ["tests/**/*.test.ts"] } },
      ...findBrowsers().map(inBrowser),
    ],
  },
});
