// The Node workers that are started under a watcher. Each is made to load a watcher of its own
// before its script, and the parent's checks ask that one for its part.

import type { Worker, WorkerOptions } from "node:worker_threads";
import { builtin } from "../../types/node.js";
import { GlobalPatches } from "../globals.js";
import type { ThreadedLibrary } from "../threads.js";
import {
  Channel,
  LINKS,
  type Link,
  type LinkAnswer,
  type Notice,
  Word,
  type WorkerQuestion,
  type WorkerReply,
} from "./link.js";
import { preloadFlag, withNodeOption } from "./preload.js";

type Threads = typeof import("node:worker_threads");

/** A worker answers between two calls into wasm, and whenever it is idle or waiting. */
const PATIENCE_MILLISECONDS = 10_000;
/** A program that terminates a worker because it hangs must not be held up for long. */
const PATIENCE_AT_END_MILLISECONDS = 3000;

/** A worker may have replaced this with one that answers its own parent's questions. */
const wait = globalThis.Atomics?.wait;

export interface WorkerAnswer extends LinkAnswer {
  thread: string;
}

class WatchedWorker {
  readonly #words: Int32Array;
  readonly #channel: Channel<(WorkerQuestion | Notice) & { id: number }, WorkerReply>;
  readonly #replies = new Map<number, WorkerReply>();
  #thread = "a worker";
  #obstacle: string | undefined;
  #lastAnswer: LinkAnswer | undefined;

  constructor({ channel, words }: Link) {
    this.#words = words;
    this.#channel = new Channel(channel, (reply) => this.#replies.set(reply.to, reply));
  }

  get isInUse(): boolean {
    return !!this.#obstacle || Atomics.load(this.#words, Word.IsInUse) === 1;
  }

  started(threadId: number, obstacle: string | undefined): void {
    this.#thread = `worker ${threadId}`;
    this.#obstacle = obstacle;
  }

  waitUntilListening(milliseconds: number): void {
    if (!this.#obstacle) wait(this.#words, Word.IsListening, 0, milliseconds);
  }

  /** Returns the question's number. */
  tell(question: WorkerQuestion | Notice): number {
    const id = Atomics.load(this.#words, Word.Asked) + 1;
    this.#channel.send({ ...question, id });
    Atomics.store(this.#words, Word.Asked, id);
    return id;
  }

  ask(question: WorkerQuestion, patience: number = PATIENCE_MILLISECONDS): WorkerAnswer {
    const thread = this.#thread;
    if (this.#obstacle) return { thread, notWatched: `${thread} ${this.#obstacle}.` };
    if (this.#lastAnswer) return { ...this.#lastAnswer, thread };
    if (!this.isInUse) return { thread };
    const id = this.tell(question);
    for (let waited = 0, slice = 50; waited < patience; ) {
      const answered = Atomics.load(this.#words, Word.Answered);
      this.#channel.drain();
      const reply = this.#replies.get(id) ?? this.#replies.get(0);
      this.#replies.delete(id);
      if (reply) return { ...reply, thread };
      // The worker holds this word at -1 while it works out an answer, which may take long.
      if (wait(this.#words, Word.Answered, answered, slice) === "timed-out" && answered >= 0)
        waited += slice;
      if (answered < 0) waited += slice / 20;
    }
    const notWatched = `${thread} has loaded a wasm library, but was too busy to report within ${patience / 1000} seconds. Check while it is idle.`;
    return { thread, notWatched };
  }

  /** Asks the worker for its last answer, which then stands for it. */
  askBeforeTermination(): void {
    if (this.isInUse) this.#lastAnswer = this.ask({ kind: "end" }, PATIENCE_AT_END_MILLISECONDS);
  }

  exited(): void {
    this.#channel.drain();
    const notWatched = `${this.#thread} had loaded a wasm library, and was stopped before it could report.`;
    this.#lastAnswer ??= this.#replies.get(0) ?? (this.isInUse ? { notWatched } : {});
    this.#channel.close();
  }

  close(): void {
    this.#channel.close();
  }
}

export class NodeWorkers {
  readonly #patches = new GlobalPatches();
  readonly #threaded = new Map<string, ThreadedLibrary>();
  readonly #running = new Set<WatchedWorker>();
  /** A worker's memory ends with it, so only `keyheap run` still reports on these. */
  readonly #ended: WatchedWorker[] = [];

  /** Does nothing outside Node. `onStart` is called for each new worker. */
  constructor(settings: Pick<Link, "options" | "run">, onStart: (() => void) | undefined) {
    const threads = builtin<Threads>("node:worker_threads");
    if (!threads?.Worker || !globalThis.SharedArrayBuffer) return;
    const construct = (
      Base: typeof Worker,
      [script, options]: unknown[],
      derived: object,
    ): Worker => {
      const start = (given: unknown): Worker =>
        Reflect.construct(Base, [script, given], derived as typeof Worker);
      if (this.#patches.isUndone) return start(options);
      onStart?.();
      return this.#start(threads, settings, options as WorkerOptions | undefined, start);
    };
    this.#patches.define(threads, "Worker", { value: new Proxy(threads.Worker, { construct }) });
    syncImports();
  }

  /** Whether any of them may have something to say. */
  get areInUse(): boolean {
    return [...this.#ended, ...this.#running].some(({ isInUse }) => isInUse);
  }

  mark(mark: number): void {
    for (const worker of this.#running) worker.tell({ kind: "mark", mark });
  }

  /** Lets the workers, also later ones, act as a library's threads. Returns false outside Node. */
  share(library: ThreadedLibrary): boolean {
    this.#threaded.set(library.signature, library);
    const deadline = Date.now() + PATIENCE_MILLISECONDS;
    for (const worker of this.#running) {
      worker.waitUntilListening(deadline - Date.now());
      worker.tell({ kind: "threaded", library });
    }
    return !!builtin("node:worker_threads");
  }

  /** The answers of those that have seen a library, or cannot be watched. */
  ask(question: WorkerQuestion): WorkerAnswer[] {
    return [...this.#ended, ...this.#running]
      .map((worker) => worker.ask(question))
      .filter(({ snapshot, report, notWatched }) => snapshot ?? report ?? notWatched);
  }

  dispose(): void {
    this.#patches.undo();
    for (const worker of this.#running) worker.close();
    this.#running.clear();
    syncImports();
  }

  #start(
    threads: Threads,
    settings: Pick<Link, "options" | "run">,
    options: WorkerOptions | undefined,
    start: (options: unknown) => Worker,
  ): Worker {
    const words = new Int32Array(new SharedArrayBuffer(Word.Count * Int32Array.BYTES_PER_ELEMENT));
    const link: Link = {
      ...settings,
      words,
      threaded: [...this.#threaded.values()],
      channel: `keyheap ${threads.threadId} ${Math.random()}`,
    };
    const watched = new WatchedWorker(link);
    // Another watcher's wrapper around this constructor may have left its link here already.
    const others = threads.getEnvironmentData(LINKS) as Link[] | undefined;
    const flag = preloadFlag(!!options?.eval);
    let obstacle = flag
      ? undefined
      : "cannot be watched, because keyheap has been bundled and its own files are not there to load";
    let worker: Worker;
    try {
      threads.setEnvironmentData(LINKS, [...(others ?? []), link] as never);
      try {
        worker = start(flag ? withPreload(threads, options, flag) : options);
      } catch (error) {
        if ((error as { code?: string }).code !== "ERR_WORKER_INVALID_EXEC_ARGV") throw error;
        worker = start(options);
        obstacle =
          "cannot be watched, because Node refuses to add an option to those that it inherits. Give it an execArgv";
      }
    } catch (error) {
      watched.close();
      throw error;
    } finally {
      threads.setEnvironmentData(LINKS, others as never);
    }
    watched.started(worker.threadId, obstacle);
    this.#running.add(watched);
    this.#followToItsEnd(worker, watched, settings.run !== undefined);
    return worker;
  }

  /** Programs remove all of a worker's listeners, so this wraps its methods instead of adding one. */
  #followToItsEnd(worker: Worker, watched: WatchedWorker, keepsEnded: boolean): void {
    const { emit, terminate } = worker;
    const methods = {
      emit: (...parameters: [string, ...unknown[]]): boolean => {
        if (parameters[0] === "exit" && this.#running.delete(watched)) {
          watched.exited();
          if (keepsEnded && watched.isInUse) this.#ended.push(watched);
        }
        return emit.apply(worker, parameters);
      },
      terminate: (...parameters: []): Promise<number> => {
        if (keepsEnded && this.#running.has(watched)) watched.askBeforeTermination();
        else if (this.#running.delete(watched)) watched.close();
        return terminate.apply(worker, parameters);
      },
    };
    for (const [key, value] of Object.entries(methods))
      Object.defineProperty(worker, key, { value, writable: true, configurable: true });
  }
}

/** A worker reads NODE_OPTIONS from its own environment, unless it shares its parent's. */
function withPreload(threads: Threads, options: WorkerOptions | undefined, flag: string): unknown {
  // Node's own error is the clearest for options of the wrong type.
  if (
    options !== undefined &&
    (Object(options) !== options || typeof (options.env ?? {}) === "string")
  )
    return options;
  const { env = process.env, execArgv = process.execArgv } = options ?? {};
  if (env !== threads.SHARE_ENV)
    return { ...options, env: withNodeOption((env ?? process.env) as NodeJS.ProcessEnv, flag) };
  const isInherited = process.env.NODE_OPTIONS?.includes(JSON.stringify(flag));
  return isInherited ? options : { ...options, execArgv: [...execArgv, flag] };
}

/** Makes `import { Worker } from "node:worker_threads"` see the current value. */
function syncImports(): void {
  builtin<typeof import("node:module")>("node:module")?.syncBuiltinESMExports();
}
