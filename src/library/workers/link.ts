// How a watcher talks to the one that it has started in a Node worker. Questions and answers go
// through a `BroadcastChannel` of their own, so that the program's message handlers never see them.
// A few shared words let the worker notice a question while it is busy, and let the parent wait for
// the answer without returning to its event loop.

import type { MemoryReport } from "../../report/memory-report.js";
import type { Snapshot } from "../../report/model.js";
import { builtin } from "../../types/node.js";
import type { ThreadedLibrary } from "../threads.js";

/** The key of a new worker's links in its environment data. There is one for each parent watcher. */
export const LINKS = "keyheap.links";

/** Indexes of the shared words. */
export enum Word {
  /** How many questions the parent has sent. */
  Asked,
  /** How many answers the worker has sent, or -1 while it is working one out. */
  Answered,
  /** 1 once the worker has loaded a library or started a worker, and so has something to say. */
  IsInUse,
  /** 1 once the worker has opened its end of the channel. What is sent before that is lost. */
  IsListening,
  Count,
}

export interface Link {
  channel: string;
  words: Int32Array;
  /** The parent's options for `watch`. */
  options: object;
  /** What `keyheap run` has to tell each thread, if that is what the parent belongs to. */
  run: unknown;
  /** The threaded libraries that the parent had loaded when it started the worker. */
  threaded: ThreadedLibrary[];
}

/** What the parent says without waiting for an answer. */
export type Notice =
  { kind: "mark"; mark: number } | { kind: "threaded"; library: ThreadedLibrary };

export type WorkerQuestion =
  | { kind: "snapshot"; since: number | undefined; bytes: number }
  | { kind: "report"; since: number | undefined }
  /** Asks for what the worker would say at its exit, since it is about to be terminated. */
  | { kind: "end" };

/** It is empty if the worker has seen no library. */
export interface LinkAnswer {
  snapshot?: Snapshot;
  report?: MemoryReport;
  notWatched?: string;
}

/** `to` is the number of the question, or 0 for what a worker says as it exits. */
export interface WorkerReply extends LinkAnswer {
  to: number;
}

/** One end of a link. It does not keep its thread running. */
export class Channel<Sent, Received> {
  readonly #threads = builtin("node:worker_threads") as typeof import("node:worker_threads");
  readonly #channel: import("node:worker_threads").BroadcastChannel;
  readonly #receive: (message: Received) => void;

  constructor(name: string, receive: (message: Received) => void) {
    this.#receive = receive;
    this.#channel = new this.#threads.BroadcastChannel(name);
    this.#channel.onmessage = (event) => receive((event as { data: Received }).data);
    this.#channel.unref();
  }

  send(message: Sent): void {
    this.#channel.postMessage(message);
  }

  /** Receives the waiting messages now, without the event loop. */
  drain(): void {
    for (;;) {
      const waiting = this.#threads.receiveMessageOnPort(this.#channel as never);
      if (!waiting) return;
      this.#receive(waiting.message);
    }
  }

  close(): void {
    this.#channel.close();
  }
}
