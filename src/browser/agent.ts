// What runs first in a watched page, and in each of its workers. It is bundled into one script by
// scripts/build-browser.mjs.

import type { ThreadedLibrary } from "../library/threads.js";
import { Watcher } from "../library/watcher.js";
import type { HeapError } from "../types/error.js";
import {
  AGENT_KEY,
  type Agent,
  type AgentAnswer,
  type AgentConfig,
  type AgentQuestion,
  envelope,
  type Message,
  takeMessage,
} from "./protocol.js";
import { relocate } from "./relocate.js";
import { BrowserWorkers } from "./workers.js";

/** Answers for this thread's own watcher. */
class OwnThread {
  readonly #label: string;
  readonly #watcher: Watcher;
  /** The watcher's own mark for each of the page's, oldest first. */
  readonly #marks = new Map<number, number>();

  constructor(label: string, watcher: Watcher) {
    this.#label = label;
    this.#watcher = watcher;
  }

  ask(question: AgentQuestion): AgentAnswer[] {
    if (question.kind === "mark") {
      this.#marks.set(question.mark as number, this.#watcher.mark());
      return [];
    }
    if (!this.#watcher.hasSeenAny) return [];
    const thread = this.#label;
    try {
      return [{ thread, value: this.#read(question) }];
    } catch (error) {
      const { message, code } = error as HeapError;
      return [{ thread, failure: `In ${thread}: ${message}`, code }];
    }
  }

  #read({ kind, mark, bytes }: AgentQuestion): AgentAnswer["value"] {
    const watcher = this.#watcher;
    const since = this.#marks.get(mark as number);
    if (kind === "verify") return void watcher.verify();
    if (kind === "stats") return watcher.stats();
    if (kind === "snapshot") return watcher.snapshot({ since, bytes });
    if (kind === "report") return watcher.report({ since });
    const newest = [...this.#marks.values()].at(-1);
    const report = watcher.report();
    const sinceMark = newest === undefined ? report : watcher.report({ since: newest });
    return { snapshot: watcher.snapshot({ bytes: 0 }), marks: this.#marks, report, sinceMark };
  }
}

/** `source` is this script's own text, from which its workers' agents are made. */
export function start(config: AgentConfig, source: string): void {
  const key = Symbol.for(AGENT_KEY);
  if (key in globalThis) return;
  const { worker, options } = config;
  if (worker?.url) relocate(worker.url);

  const post = globalThis.postMessage.bind(globalThis) as (message: unknown) => void;
  const tellParent = (message: Message): void => {
    if (worker) post(envelope(message));
  };
  const onLibrary = (): void => tellParent({ type: "loaded a library" });
  const workers = new BrowserWorkers(config, source, onLibrary);
  const sharedByParent: ThreadedLibrary[] = [];
  const watcher = new Watcher(options, {
    onLibrary,
    shareWithWorkers(library) {
      workers.share(library);
      return true;
    },
    sharedByParent() {
      tellParent({ type: "became a thread" });
      return sharedByParent;
    },
  });
  const own = new OwnThread(worker?.label ?? "page", watcher);
  const agent: Agent = {
    ask: async (question) => [...own.ask(question), ...(await workers.ask(question))],
  };
  Object.defineProperty(globalThis, key, { value: agent });
  // An application that imports keyheap/register gets this watcher, and does not start a second.
  Reflect.defineProperty(globalThis, Symbol.for("keyheap.register"), {
    value: watcher,
    configurable: true,
  });
  if (!worker) return;

  const onMessage = async (event: MessageEvent): Promise<void> => {
    const message = takeMessage(event);
    if (message?.type === "threaded library") {
      sharedByParent.push(message.library);
      workers.share(message.library);
    }
    if (message?.type !== "question") return;
    tellParent({ type: "answers", id: message.id, answers: await agent.ask(message.question) });
  };
  addEventListener("message", onMessage, true);
  const { close } = globalThis;
  globalThis.close = (): void => {
    const question: AgentQuestion = { kind: "farewell", patience: 0 };
    tellParent({
      type: "closed",
      answers: [...own.ask(question), ...workers.ended.askNow(question)],
    });
    close.call(globalThis);
  };
  tellParent({ type: "started" });
}
