// Prints the one-line result of a run, from Vitest's JSON report and the run's exit status.
// It fails if a test failed or was skipped.

import { existsSync, readFileSync } from "node:fs";

const [path, status] = process.argv.slice(2);
const report = existsSync(path) ? JSON.parse(readFileSync(path, "utf8")) : {};
const { numPassedTests = 0, numFailedTests = 0, numPendingTests = 0 } = report;
// A run can fail outside any test: in the linter, the type checker or a file's set-up.
const failed = Math.max(numFailedTests, status === "0" ? 0 : 1);
const skipped = numPendingTests ? `, ${numPendingTests} skipped` : "";
console.log(`${numPassedTests} passed, ${failed} failed${skipped}`);
process.exitCode = failed || numPendingTests ? 1 : 0;
