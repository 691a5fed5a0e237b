// One watcher over all the threads of a page. It runs in the page for the inspector, and in Node for
// Playwright.

import { rowMaker } from "../library/watched-library.js";
import type { MemoryReport, MemoryReportOptions } from "../report/memory-report.js";
import {
  labelReport,
  labelSnapshot,
  mergeReports,
  mergeSnapshots,
  unwatchedReport,
} from "../report/merge.js";
import type { DumpOptions, Row, Snapshot, SnapshotOptions, Stats } from "../report/model.js";
import { checkOptions } from "../types/arguments.js";
import { checkInteger, fail, refuse } from "../types/error.js";
import type { Agent, AgentAnswer, AgentQuestion } from "./protocol.js";

/** As a `Watcher`, but for a page and its workers. Each row and finding has its `thread`. */
export class PageWatcher {
  readonly #identity = 1 + Math.floor(Math.random() * 0xffff_fffe);
  readonly #agent: Agent;
  readonly #manner: Pick<AgentQuestion, "patience" | "isLive">;
  readonly #marks = new Set<number>();
  #lastMark = 0;

  /** @internal */
  constructor(agent: Agent, manner: Pick<AgentQuestion, "patience" | "isLive">) {
    this.#agent = agent;
    this.#manner = manner;
  }

  /** A point in time for `since`, in every thread. All of a thread that starts later is newer. */
  async mark(): Promise<number> {
    // A time and not a count, since two watchers may set marks in one page.
    const mark = Math.max(this.#lastMark + 1, Date.now());
    this.#lastMark = mark;
    this.#marks.add(mark);
    this.#checkAll(await this.#agent.ask({ kind: "mark", mark, ...this.#manner }));
    return mark;
  }

  /** The live table of all threads, in address order. */
  async dump(options: DumpOptions = {}): Promise<Row[]> {
    const toRows = rowMaker(options);
    return toRows(await this.snapshot({ since: options.since, bytes: 0 }));
  }

  /** The live table with ownership and contents, as data for `JSON.stringify`. */
  async snapshot(options: SnapshotOptions = {}): Promise<Snapshot> {
    checkOptions(options, "since, bytes", "snapshot");
    const bytes = options.bytes === undefined ? undefined : checkInteger(options.bytes, "bytes");
    const answers = await this.#ask("snapshot", options.since, bytes);
    const failures = this.#checkAll(answers);
    const parts = valuesOfAnswers<Snapshot>(answers).map(([thread, value]) =>
      labelSnapshot(value, thread),
    );
    const merged = { ...mergeSnapshots(parts), heap: this.#identity };
    return failures.length ? { ...merged, notes: [...failures, ...(merged.notes ?? [])] } : merged;
  }

  /**
   * Says where the memory of each thread has gone. A thread that could not be asked is listed as a
   * library that is not watched, and then the verdict is not `clean`.
   */
  async report(options: MemoryReportOptions = {}): Promise<MemoryReport> {
    checkOptions(options, "since", "report");
    const answers = await this.#ask("report", options.since);
    const reports = answers.map(({ thread, value, failure = "" }) =>
      labelReport((value as MemoryReport) ?? unwatchedReport(thread, failure), thread),
    );
    return mergeReports(reports);
  }

  /** With `sanitize`, checks the guards of each running thread, and throws any error found before. */
  async verify(): Promise<void> {
    this.#checkAll(await this.#ask("verify"));
  }

  /** The totals of the threads that are running. */
  async stats(): Promise<Stats> {
    const answers = await this.#ask("stats");
    this.#checkAll(answers);
    const [total, ...others] = valuesOfAnswers<Stats>(answers).map(([, stats]) => ({ ...stats }));
    for (const other of others) {
      for (const key of Object.keys(total) as (keyof Stats)[]) total[key] += other[key];
    }
    return total;
  }

  /** A check throws if a thread is left out. A display goes on, and is given the reasons. */
  #checkAll(answers: AgentAnswer[]): string[] {
    const failures = failuresIn(answers);
    const code = answers.find(({ code }) => code && code !== "NOT_WATCHED")?.code ?? "NOT_WATCHED";
    if (failures.length && !this.#manner.isLive) fail(code, failures.join(" "));
    return failures;
  }

  async #ask(kind: AgentQuestion["kind"], mark?: number, bytes?: number): Promise<AgentAnswer[]> {
    if (mark !== undefined && !this.#marks.has(mark))
      refuse("since", "the awaited result of this watcher's mark()", mark);
    const answers = await this.#agent.ask({ kind, mark, bytes, ...this.#manner });
    if (!answers.length)
      fail("NOT_WATCHED", "Neither the page nor a running worker has loaded a wasm library yet.");
    return answers;
  }
}

const failuresIn = (answers: AgentAnswer[]): string[] =>
  answers.flatMap(({ failure }) => failure ?? []);

/** Throws if no thread gave a value. */
function valuesOfAnswers<Value>(answers: AgentAnswer[]): [thread: string, value: Value][] {
  const given = answers.filter(({ value }) => value);
  if (!given.length) fail("NOT_WATCHED", failuresIn(answers).join(" "));
  return given.map(({ thread, value }) => [thread, value as Value]);
}
