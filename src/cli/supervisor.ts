// Starts the program of `keyheap run`, passes signals on to it, and collects what its processes say.

import { type ChildProcess, spawn } from "node:child_process";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { SanitizerFinding } from "../sanitizer/findings.js";
import { CommandError } from "./error.js";
import { environmentFor } from "./program/children.js";
import {
  ERROR_ENDING,
  EXPECTED_ENDING,
  isRunning,
  REQUEST_FILE,
  type ReportRequest,
  type RunSettings,
  readIfThere,
  SETTINGS,
  STATUS_ENDING,
  type Status,
  writeWhole,
} from "./protocol.js";

const INTERRUPTIONS: NodeJS.Signals[] = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"];
const PASSED_ON: NodeJS.Signals[] = process.platform === "win32" ? [] : ["SIGUSR1", "SIGALRM"];
/** A terminal sends these to the program as well as to this process. */
const FROM_KEYBOARD: NodeJS.Signals[] = ["SIGINT", "SIGQUIT"];
const PATIENCE_MILLISECONDS = 15_000;
const POLL_MILLISECONDS = 25;
/** Each process of a group passes one SIGUSR2 on to this one, and those count as the same signal. */
const ECHO_MILLISECONDS = 150;

export interface ProgramLaunch {
  command: string;
  args: string[];
  stdout: NodeJS.WriteStream;
  settings: Pick<RunSettings, "options" | "where" | "wantsSnapshot">;
  /** Called for each SIGUSR2, with what the processes have said. */
  onSignal(answers: ProcessAnswer[]): Promise<void>;
}

export interface ProcessAnswer extends Pick<Status, "report" | "snapshot" | "notWatched"> {
  pid: number;
}

export interface ProgramOutcome {
  /** The program's own exit code, or 0 if it was interrupted. */
  code: number;
  /** The signal that killed it, if that was not one that this process passed on. */
  signal?: NodeJS.Signals;
  answers: ProcessAnswer[];
  /** The first error that the sanitizer found. */
  error?: SanitizerFinding;
}

export class Supervisor {
  readonly #launch: ProgramLaunch;
  readonly #folder = mkdtempSync(join(tmpdir(), "keyheap-"));
  #request: ReportRequest = { round: 0 };
  #interruptions = 0;
  #reporting: Promise<void> = Promise.resolve();
  #signalledAt = 0;

  constructor(launch: ProgramLaunch) {
    this.#launch = launch;
  }

  async run(): Promise<ProgramOutcome> {
    const listeners: [NodeJS.Signals, (signal: NodeJS.Signals) => void][] = [];
    try {
      const child = this.#start();
      for (const signal of INTERRUPTIONS)
        listeners.push([signal, () => this.#interrupt(child, signal)]);
      for (const signal of PASSED_ON) listeners.push([signal, () => child.kill(signal)]);
      if (process.platform !== "win32") listeners.push(["SIGUSR2", () => this.#reportNow()]);
      for (const [signal, listener] of listeners) process.on(signal, listener);

      const [code, signal] = await new Promise<[number | null, NodeJS.Signals | null]>(
        (resolve, reject) => {
          child.on("exit", (...status) => resolve(status));
          child.on("error", (error: NodeJS.ErrnoException) => {
            const cause = error.code === "ENOENT" ? "There is no such command." : error.message;
            reject(new CommandError(`${this.#launch.command}: ${cause}`));
          });
        },
      );
      await this.#reporting;
      if (this.#interruptions) await this.#endTheRest();
      const answers = await this.#collect();
      const [error] = this.#read<{ finding: SanitizerFinding; time: number }>(ERROR_ENDING)
        .map(([, saved]) => saved)
        .sort((a, b) => a.time - b.time);
      if (error) return { code: 1, answers, error: error.finding };
      if (this.#interruptions) return { code: 0, answers };
      return signal
        ? { code: 128 + constants.signals[signal], signal, answers }
        : { code: code ?? 0, answers };
    } finally {
      // A late signal must not end this process before it has printed the report.
      for (const [signal, listener] of listeners)
        process.on(signal, () => {}).off(signal, listener);
      rmSync(this.#folder, { recursive: true, force: true, maxRetries: 3 });
    }
  }

  #start(): ChildProcess {
    const { command, args, stdout } = this.#launch;
    const preload = `--import=${new URL("../cli/preload.js", import.meta.url)}`;
    const settings: RunSettings = {
      ...this.#launch.settings,
      folder: this.#folder,
      pid: process.pid,
      preload,
    };
    this.#ask({});
    const env = environmentFor(settings, { ...process.env, [SETTINGS]: undefined });
    // On Windows npm and its like are batch files, which only a shell can start.
    const shell = process.platform === "win32" && command !== process.execPath;
    const quote = (word: string): string =>
      shell && /[\s&|<>^"]/.test(word) ? `"${word.replaceAll('"', '""')}"` : word;
    return spawn(quote(command), args.map(quote), {
      stdio: ["inherit", stdout, "inherit"],
      env,
      shell,
    });
  }

  #ask(change: Partial<ReportRequest>): void {
    this.#request = { ...this.#request, ...change };
    writeWhole(join(this.#folder, REQUEST_FILE), this.#request);
  }

  #interrupt(child: ChildProcess, signal: NodeJS.Signals): void {
    this.#ask({ signal });
    // npx repeats a Ctrl-C, so only a third signal means "now". Servers take SIGHUP to reload.
    this.#interruptions = signal === "SIGHUP" ? this.#interruptions || 1 : this.#interruptions + 1;
    if (this.#interruptions > 2) child.kill("SIGKILL");
    else if (!FROM_KEYBOARD.includes(signal) || !process.stdin.isTTY) child.kill(signal);
  }

  #reportNow(): void {
    if (Date.now() - this.#signalledAt < ECHO_MILLISECONDS) return;
    this.#signalledAt = Date.now();
    this.#reporting = this.#reporting.then(async () =>
      this.#launch.onSignal(await this.#collect()),
    );
  }

  /** A shell does not pass a signal on to its children, so each is asked to send it to itself. */
  async #endTheRest(): Promise<void> {
    this.#ask({ isOver: true });
    const running = (): number[] =>
      this.#statuses().flatMap(([pid, { isLast }]) => (!isLast && isRunning(pid) ? [pid] : []));
    await until(() => !running().length || this.#interruptions > 2, PATIENCE_MILLISECONDS / 3);
    for (const pid of running()) process.kill(pid, "SIGKILL");
  }

  /** Has every process that is still running report, and returns the latest word of each. */
  async #collect(): Promise<ProcessAnswer[]> {
    const round = this.#request.round + 1;
    this.#ask({ round });
    const isLate = ([pid, status]: [number, Status]): boolean =>
      status.isInUse && status.round < round && !status.isLast && isRunning(pid);
    await until(() => !this.#statuses().some(isLate), PATIENCE_MILLISECONDS);

    const statuses = this.#statuses();
    const answers = statuses.flatMap(([pid, status]): ProcessAnswer[] => {
      const { isInUse, isLast, report, snapshot, notWatched } = status;
      if (!isInUse) return [];
      if (isLast || status.round === round)
        return (report ?? notWatched) ? [{ pid, report, snapshot, notWatched }] : [];
      const fate = isRunning(pid)
        ? "was too busy to report"
        : "was killed before it could report. Let it finish, or end it with SIGTERM";
      return [
        {
          pid,
          notWatched: `Process ${pid} had loaded a wasm library or started a worker, and ${fate}.`,
        },
      ];
    });
    for (const [pid, command] of this.#read<string>(EXPECTED_ENDING)) {
      if (!statuses.some(([started]) => started === pid))
        answers.push({
          pid,
          notWatched: `The process "${command}" did not load keyheap, as Node does for NODE_OPTIONS.`,
        });
    }
    return answers;
  }

  #statuses(): [pid: number, Status][] {
    return this.#read<Status>(STATUS_ENDING);
  }

  #read<Value>(ending: string): [pid: number, Value][] {
    return readdirSync(this.#folder)
      .filter((file) => file.endsWith(ending))
      .flatMap((file): [number, Value][] => {
        const value = readIfThere<Value>(join(this.#folder, file));
        return value ? [[Number.parseInt(file, 10), value]] : [];
      })
      .sort(([a], [b]) => a - b);
  }
}

async function until(isDone: () => boolean, milliseconds: number): Promise<void> {
  for (const end = Date.now() + milliseconds; !isDone() && Date.now() < end; )
    await sleep(POLL_MILLISECONDS);
}
