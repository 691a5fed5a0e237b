// The watcher of one thread of a program that `keyheap run` runs.

import { Watcher, type WatcherHost } from "../../library/watcher.js";
import type { LinkAnswer } from "../../library/workers/link.js";
import type { Finding } from "../../report/memory-report.js";
import { withVerdict } from "../../report/merge.js";
import type { SnapshotBlock } from "../../report/model.js";
import { compileWhere } from "../../script/where.js";
import type { RunSettings } from "../protocol.js";
import { RunCounter } from "./run-counter.js";
import { stopAtFirstError } from "./sanitize.js";

const LONGEST_ERROR = 300;
const TRAP = /out of bounds|unreachable|signature mismatch|null function|table index/;

export class RunThread {
  readonly watcher: Watcher;
  readonly #settings: RunSettings;
  #crash: Finding | undefined;

  /** `onUse` is called whenever the thread loads a library or starts a worker. */
  constructor(
    settings: RunSettings,
    onUse: () => void,
    sharedByParent?: WatcherHost["sharedByParent"],
  ) {
    this.#settings = settings;
    if (settings.options.sanitize) stopAtFirstError(settings);
    const counter = new RunCounter();
    // A program's library is often garbage by its exit, and the leaks must not go with it.
    const newest = new Map<string, object>();
    const where: ((block: SnapshotBlock) => boolean) | undefined =
      settings.where === undefined ? undefined : compileWhere(settings.where);
    this.watcher = new Watcher(settings.options, {
      run: settings,
      onLibrary(library) {
        newest.set(library.name, library);
        onUse();
      },
      onWorker: onUse,
      sharedByParent,
      judgeOptions: () => ({ where, runsOf: counter.take() }),
    });
  }

  /** All that there is to say about this thread and its workers now. */
  answer(): LinkAnswer {
    const { watcher } = this;
    if (!watcher.hasSeenAny) return {};
    try {
      const own = watcher.reportIfAny({});
      if (!own) return {};
      const notSanitized = watcher.guests.find((guest) => guest.notSanitized)?.notSanitized;
      if (notSanitized) return { notWatched: notSanitized };
      const report = this.#crash
        ? withVerdict({ ...own, findings: [...own.findings, this.#crash] })
        : own;
      const canList = report.libraries.every(({ notWatched }) => !notWatched);
      return this.#settings.wantsSnapshot && canList
        ? { report, snapshot: watcher.snapshot() }
        : { report };
    } catch (error) {
      return { notWatched: (error as Error).message };
    }
  }

  /** Calls `listener` as the thread ends, after the program's own listeners, which may free things. */
  onEnd(listener: () => void): void {
    const emit = process.emit as (...parameters: unknown[]) => boolean;
    const thread = this;
    process.emit = function (this: unknown, ...parameters: unknown[]) {
      const [event, error] = parameters;
      let isHandled = false;
      let hasThrown = true;
      try {
        isHandled = emit.apply(this, parameters);
        hasThrown = false;
        return isHandled;
      } finally {
        const isCrash = event === "uncaughtException" && !isHandled;
        if (isCrash) thread.#crash = crashOf(error);
        // Emscripten's handler throws the error again, and then Node ends without an `exit` event.
        if (event === "exit" || (isCrash && hasThrown)) listener();
      }
    } as typeof process.emit;
  }
}

function crashOf(error: unknown): Finding {
  const { name, message } = Object(error);
  const text =
    typeof message === "string"
      ? `${name}: ${message}`
      : typeof error === "object"
        ? "an object"
        : String(error);
  // Node wraps a rejection that is no error in a long explanation of its own.
  const [line] = text
    .replace(/^UnhandledPromiseRejection: .*? with the reason "/, "")
    .slice(0, LONGEST_ERROR)
    .split("\n");
  const advice =
    name === "RuntimeError" && TRAP.test(text)
      ? " If nothing here explains that, keyheap run --sanitize looks for an overrun or a use after free."
      : "";
  return {
    kind: "crash",
    isFault: false,
    bytes: 0,
    message: `The program crashed with ${JSON.stringify(line)}.${advice}`,
  };
}
