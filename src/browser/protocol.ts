// What the threads of a page say to each other.
//
// An agent runs before the application in the page and in each worker, and holds that thread's
// watcher. A question goes from the page down to its workers and to theirs, and each thread adds its
// answer on the way back. They travel on a worker's own channel, so they keep their order with the
// application's messages. Each agent listens first, and stops them before any other listener.

import type { ThreadedLibrary } from "../library/threads.js";
import type { WatchOptions } from "../library/watcher.js";
import type { MemoryReport } from "../report/memory-report.js";
import type { Snapshot, Stats } from "../report/model.js";
import type { HeapErrorCode } from "../types/error.js";

export interface AgentConfig {
  options: WatchOptions;
  /** Whether the host answers the requests that `answerWorkerRequest` knows. */
  hostStartsWorkers?: boolean;
  /** Present in a worker. `url` is the script that the application asked for, if it came by HTTP. */
  worker?: { label: string; url?: string };
}

export interface AgentQuestion {
  kind: "mark" | "stats" | "snapshot" | "report" | "verify" | "farewell";
  /** The mark to set, or to count from. A thread that does not know it began later. */
  mark?: number;
  /** As in the options of `snapshot`. */
  bytes?: number;
  /** How many milliseconds to wait for a worker. */
  patience: number;
  /**
   * For a display that asks again and again. A busy worker is not waited for twice, and its last
   * answer is used. The blocks of workers that have ended are left out.
   */
  isLive?: boolean;
}

/** All that is kept of a worker after it has ended. */
export interface Farewell {
  snapshot: Snapshot;
  /** The watcher's own mark for each of the page's. */
  marks: Map<number, number>;
  report: MemoryReport;
  /** The report that counts from the newest mark. */
  sinceMark: MemoryReport;
}

/** What one thread says. A thread that has loaded no library says nothing. */
export interface AgentAnswer {
  thread: string;
  value?: Stats | Snapshot | MemoryReport | Farewell;
  /** Why it has no value: it could not be asked, or could not look. */
  failure?: string;
  /** The failure's code, if the watcher threw. The sanitizer has codes of its own. */
  code?: HeapErrorCode;
}

export type Message =
  | { type: "question"; id: number; question: AgentQuestion }
  | { type: "answers"; id: number; answers: AgentAnswer[] }
  | { type: "started" }
  | { type: "loaded a library" }
  /** For the workers that may become threads of this library, and then log what they allocate. */
  | { type: "threaded library"; library: ThreadedLibrary }
  | { type: "became a thread" }
  | { type: "closed"; answers: AgentAnswer[] };

/** What an agent offers to the other scripts of its thread. */
export interface Agent {
  ask(question: AgentQuestion): Promise<AgentAnswer[]>;
}

/** The key of the global that holds the agent, for `Symbol.for`. */
export const AGENT_KEY = "keyheap.agent";
const ENVELOPE = "keyheap:message";

export function envelope(message: Message): unknown {
  return { [ENVELOPE]: message };
}

/** Returns the message if the event is keyheap's, and then keeps it from every other listener. */
export function takeMessage(event: MessageEvent): Message | undefined {
  const message: Message | undefined = event.data?.[ENVELOPE];
  if (message) event.stopImmediatePropagation();
  return message;
}
