import { playwright } from "@vitest/browser-playwright";
import { defineConfig, type TestProjectInlineConfiguration } from "vitest/config";
import { findBrowsers, type InstalledBrowser } from "./tests/support/browsers.js";
import { common, PORTABLE } from "./tests/support/common.config.js";
import { SkipSummary } from "./tests/support/skip-summary.js";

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
  ...common,
  test: {
    ...common.test,
    reporters: ["default", new SkipSummary()],
    projects: [
      { extends: true, test: { name: "node", include: ["tests/**/*.test.ts"] } },
      ...findBrowsers().map(inBrowser),
    ],
  },
});
