// What `keyheap run` and the processes of the program that it runs say to each other. They do so
// through files in a temporary folder, which reaches a process however it was started.

import { readFileSync, renameSync, writeFileSync } from "node:fs";
import type { WatchOptions } from "../library/watcher.js";
import type { MemoryReport } from "../report/memory-report.js";
import type { Snapshot } from "../report/model.js";

/** The environment variable that holds the settings, as JSON. */
export const SETTINGS = "KEYHEAP_RUN";
/** The file in which `keyheap run` asks for something. Each process looks at it now and then. */
export const REQUEST_FILE = "request";
/** The ending of the file in which a process answers. The rest of its name is the process's id. */
export const STATUS_ENDING = ".status";
/** The ending of a file that a process leaves for a child that it expects to be watched. */
export const EXPECTED_ENDING = ".expected";

/** The ending of a file in which a thread leaves the error that the sanitizer has found. */
export const ERROR_ENDING = ".error";

export interface RunSettings {
  folder: string;
  /** The id of the process of `keyheap run`. */
  pid: number;
  /** The option of Node that loads keyheap into a process. */
  preload: string;
  options: WatchOptions;
  /** The expression of `--where`. */
  where?: string;
  /** Whether to save a snapshot as well as a report. */
  wantsSnapshot: boolean;
}

export interface ReportRequest {
  /** Each process that has a library reports again whenever this number rises. */
  round: number;
  /** A signal that a process is to act on, if it is too busy in wasm to take it the usual way. */
  signal?: NodeJS.Signals;
  /** Whether the command has been interrupted and has ended, so that what it left must end too. */
  isOver?: boolean;
}

export interface Status {
  /** Whether it has loaded a library or started a worker. If not, it has nothing to report. */
  isInUse: boolean;
  /** The round that it last answered. */
  round: number;
  /** Whether it was written as the process ended. */
  isLast: boolean;
  report?: MemoryReport;
  snapshot?: Snapshot;
  notWatched?: string;
}

/** Writes a file so that a reader never sees a part of it. */
export function writeWhole(file: string, value: ReportRequest | Status): void {
  writeFileSync(`${file}.part`, JSON.stringify(value));
  renameSync(`${file}.part`, file);
}

/** Returns `undefined` if the file is not there. */
export function readIfThere<Value>(file: string): Value | undefined {
  try {
    return JSON.parse(readFileSync(file, "utf8"));
  } catch {
    return undefined;
  }
}

export function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}
