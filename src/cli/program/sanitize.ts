// With `keyheap run --sanitize`, the first error ends the program.

import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { isMainThread, threadId } from "node:worker_threads";
import { onFinding } from "../../sanitizer/checker.js";
import { findingOf, type SanitizerFinding } from "../../sanitizer/findings.js";
import { ERROR_ENDING, type RunSettings } from "../protocol.js";

/** Test runners replace this, to keep a test from ending its process. */
const { kill } = process;

/** Leaves the error for the command to print. A program that went on would read poison, and might hang. */
export function stopAtFirstError({ folder }: RunSettings): void {
  const save = (finding: SanitizerFinding): void => {
    const file = join(folder, `${process.pid}-${threadId}${ERROR_ENDING}`);
    if (existsSync(folder) && !existsSync(file))
      writeFileSync(file, JSON.stringify({ finding, time: Date.now() }));
  };
  onFinding((finding) => {
    save(finding);
    // `process.exit` would run the program's listeners, and in a worker would end only that thread.
    if (isMainThread) (process as { reallyExit?(code: number): void }).reallyExit?.(1);
    kill.call(process, process.pid, "SIGKILL");
  });
  // A library's own refusal of a deleted object harms nothing, so it counts only if it is not caught.
  process.on("uncaughtExceptionMonitor", (error) => {
    const finding = findingOf(error);
    if (finding) save(finding);
  });
}
