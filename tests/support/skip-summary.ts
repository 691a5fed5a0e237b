import { dirname } from "node:path";
import type { Reporter, TestModule, Vitest } from "vitest/node";
import { missingTools } from "./tools.js";

/** Ends a run by saying how many tests were skipped, and what to install so that they run. */
export class SkipSummary implements Reporter {
  #vitest: Vitest;

  onInit(vitest: Vitest): void {
    this.#vitest = vitest;
  }

  onTestRunEnd(modules: readonly TestModule[]): void {
    // The option -t also counts as skipping.
    if (this.#vitest.config.testNamePattern) return;
    const skipped = new Map<string, number>();
    for (const { relativeModuleId, children } of modules) {
      const folder = dirname(relativeModuleId);
      const count = [...children.allTests("skipped")].length;
      if (count) skipped.set(folder, (skipped.get(folder) ?? 0) + count);
    }
    const missing = skipped.size ? [...missingTools()] : [];
    if (!missing.length) return;
    const counts = [...skipped].sort().map(([folder, count]) => `  ${folder}: ${count}`);
    const advice = missing.map(([install, names]) => `  ${names.join(", ")}: ${install}`);
    const lines = [
      "Tests were skipped in:",
      ...counts,
      "These tools are missing, or cannot do what the tests need. The packages are Debian 12's.",
      ...advice,
    ];
    this.#vitest.logger.log(`${lines.join("\n")}\n`);
  }
}
