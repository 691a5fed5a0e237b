// Runs in the main thread of each process of the program, and answers `keyheap run`.

import { existsSync } from "node:fs";
import { join } from "node:path";
import { onCall } from "../../library/recorder.js";
import {
  isRunning,
  REQUEST_FILE,
  type ReportRequest,
  type RunSettings,
  readIfThere,
  STATUS_ENDING,
  type Status,
  writeWhole,
} from "../protocol.js";
import { passOnToChildren } from "./children.js";
import { RunThread } from "./thread.js";

const POLL_MILLISECONDS = 100;
/** The signals that end a process which has no listener for them, and without an `exit` event. */
const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT"] as const;

/** Test runners replace these with fakes. */
const { now } = Date;
const { setImmediate, setInterval, clearInterval } = globalThis;

export class WatchedProcess {
  readonly #settings: RunSettings;
  readonly #thread: RunThread;
  readonly #timer: NodeJS.Timeout;
  #isInUse = false;
  #round = 0;
  #polledAt = now();
  #isEnding = false;
  readonly #listeners = new Map<NodeJS.Signals, () => void>();

  constructor(settings: RunSettings) {
    this.#settings = settings;
    this.#thread = new RunThread(settings, () => this.#used());
    this.#thread.onEnd(() => this.#report(true));
    this.#write({ isLast: false });
    passOnToChildren(settings);
    this.#timer = setInterval(() => this.#poll(false), POLL_MILLISECONDS).unref();
    // The signal may be sent to the program, or to its whole group, as well as to the command.
    if (process.platform !== "win32")
      process.on("SIGUSR2", () => isRunning(settings.pid) && process.kill(settings.pid, "SIGUSR2"));
  }

  #used(): void {
    if (this.#isInUse) return;
    this.#isInUse = true;
    this.#write({ isLast: false });
    for (const signal of ENDING_SIGNALS) this.#reportBefore(signal);
    // A loop that never returns to the event loop gets neither timers nor signals.
    onCall(() => now() - this.#polledAt >= POLL_MILLISECONDS && this.#poll(true));
  }

  /** Reports when a signal comes, and then lets it do what it would have done without keyheap. */
  #reportBefore(signal: NodeJS.Signals): void {
    const listener = (): void => {
      // The listener stays until the report is written, since the signal may come twice.
      const isHandled = process.listenerCount(signal) > 1;
      this.#report(!isHandled, true);
      process.off(signal, listener);
      if (isHandled) setImmediate(() => this.#reportBefore(signal));
      else process.kill(process.pid, signal);
    };
    this.#listeners.set(signal, listener);
    process.prependListener(signal, listener);
  }

  #poll(isBusy: boolean): void {
    this.#polledAt = now();
    const { folder, pid } = this.#settings;
    const request = readIfThere<ReportRequest>(join(folder, REQUEST_FILE));
    // The command has finished, and has let this process live on.
    if (!request) return void clearInterval(this.#timer);
    const { round, signal = "SIGTERM", isOver } = request;
    if (isBusy && request.signal && process.listenerCount(signal) === 1)
      this.#listeners.get(signal)?.();
    if (!this.#isEnding && (isOver || !isRunning(pid))) {
      this.#isEnding = true;
      if (isBusy && process.listenerCount(signal) === 1) this.#listeners.get(signal)?.();
      process.kill(process.pid, signal);
    }
    if (round <= this.#round) return;
    this.#round = round;
    this.#report(false);
  }

  /** A program that handles a signal may die of it afterwards, so that report `mayBeLast`. */
  #report(isLast: boolean, mayBeLast = false): void {
    this.#write({ ...(this.#isInUse && this.#thread.answer()), isLast: isLast || mayBeLast });
  }

  #write(status: Omit<Status, "isInUse" | "round">): void {
    const { folder } = this.#settings;
    if (!existsSync(folder)) return;
    writeWhole(join(folder, process.pid + STATUS_ENDING), {
      ...status,
      isInUse: this.#isInUse,
      round: this.#round,
    });
  }
}
