import type { ThreadedLibrary } from "../library/threads.js";
import {
  type AgentAnswer,
  type AgentQuestion,
  envelope,
  type Message,
  takeMessage,
} from "./protocol.js";

/** Taken now, since a test may replace the page's timers. */
const { setTimeout, clearTimeout } = globalThis;

/** How long `terminate()` is put off for the farewell of a worker that has loaded a library. */
const FAREWELL_MILLISECONDS = 1000;
/** A worker waits a little less for its own workers, so that it can name the one that is late. */
const NESTED_PATIENCE = 0.8;

/** Resolves to undefined if the promise takes too long. */
function withTimeout<Value>(
  milliseconds: number,
  promise: Promise<Value>,
): Promise<Value | undefined> {
  return new Promise((resolve) => {
    const timer = setTimeout(() => resolve(undefined), milliseconds);
    promise.then(resolve).then(() => clearTimeout(timer));
  });
}

/** A thread's side of one of its workers. */
export class WorkerLink {
  readonly #label: string;
  readonly #name: string;
  readonly #onEnd: (farewells: Promise<AgentAnswer[]>) => void;
  readonly #post: (message: unknown) => void;
  /** Resolves when the worker's agent runs, or when it is plain that it never will. */
  readonly #ready: Promise<void>;
  #setReady = (): void => {};
  #state: "starting" | "watched" | "unwatched" | "ending" = "starting";
  #hasLibrary = false;
  /** A library's own thread may wait in wasm for ever. The thread that loaded it lists its blocks. */
  #isThreadOfLibrary = false;
  #lastId = 0;
  readonly #waiting = new Map<number, (answers: AgentAnswer[]) => void>();
  /** By the kind of question. */
  readonly #lastAnswers = new Map<string, AgentAnswer[]>();
  #overdue = 0;

  constructor(worker: Worker, label: string, file: string, events: LinkEvents) {
    this.#label = label;
    this.#name = `${label} (${file})`;
    this.#onEnd = events.onEnd;
    this.#post = worker.postMessage.bind(worker);
    this.#ready = new Promise((resolve) => {
      this.#setReady = resolve;
    });
    // These capture, and are added first, so they run before all of the application's listeners.
    worker.addEventListener("message", (event) => this.#onMessage(event, events), true);
    worker.addEventListener("error", (event) => this.#onError(event), true);
  }

  /** Never rejects. A worker that cannot answer is named in a failure. */
  async ask(question: AgentQuestion): Promise<AgentAnswer[]> {
    const { kind, patience, isLive } = question;
    if (this.#isThreadOfLibrary && !this.#hasLibrary) return [];
    // A mark is sent however late the worker is, since later questions count from it.
    if (isLive && this.#overdue && kind !== "mark") return this.#whileBusy(question);
    const exchange = this.#exchange({ ...question, patience: patience * NESTED_PATIENCE });
    const answers = await withTimeout(patience, exchange);
    if (answers) return answers;
    this.#overdue++;
    exchange.then(() => this.#overdue--);
    return this.#whileBusy(question);
  }

  /** This cannot wait for the agent to start, since it must arrive before the library's module does. */
  share(library: ThreadedLibrary): void {
    if (this.#state !== "unwatched") this.#post(envelope({ type: "threaded library", library }));
  }

  /** From now on the application hears nothing of the worker, although it may run a moment more. */
  terminate(stop: () => void): void {
    if (this.#state === "ending") return;
    const question: AgentQuestion = { kind: "farewell", patience: FAREWELL_MILLISECONDS };
    const farewells = this.#hasLibrary ? this.ask(question) : undefined;
    this.#state = "ending";
    if (farewells) farewells.then(stop);
    else stop();
    this.#end(farewells ?? Promise.resolve([]));
  }

  async #exchange(question: AgentQuestion): Promise<AgentAnswer[]> {
    if (this.#state === "starting") await this.#ready;
    if (this.#state === "unwatched") return [unwatched(this.#label, this.#name)];
    if (this.#state === "ending") return [];
    const id = ++this.#lastId;
    this.#post(envelope({ type: "question", id, question }));
    const answers = await new Promise<AgentAnswer[]>((resolve) => this.#waiting.set(id, resolve));
    if (question.isLive) this.#lastAnswers.set(question.kind, answers);
    return answers;
  }

  #whileBusy({ kind, patience, isLive }: AgentQuestion): AgentAnswer[] {
    const thread = this.#label;
    if (isLive) {
      const failure = `${this.#name} is busy, so it is shown as it was when it last answered.`;
      return [...(this.#lastAnswers.get(kind) ?? []), { thread, failure }];
    }
    const cause =
      kind === "farewell"
        ? "was terminated while it was busy, so it could not be checked"
        : `did not answer within ${Math.round(patience)} ms. It is busy, or has not started`;
    return [{ thread, failure: `${this.#name} ${cause}. ${wayOut(thread)}` }];
  }

  #onMessage(event: MessageEvent, { onLibrary }: LinkEvents): void {
    const message: Message | undefined = takeMessage(event);
    if (this.#state === "ending") event.stopImmediatePropagation();
    // An agent's first message comes before any of the application's.
    if (this.#state === "starting") this.#begin(message ? "watched" : "unwatched");
    if (message?.type === "answers") {
      this.#waiting.get(message.id)?.(message.answers);
      this.#waiting.delete(message.id);
    } else if (message?.type === "loaded a library") {
      this.#hasLibrary = true;
      onLibrary();
    } else if (message?.type === "became a thread") {
      this.#isThreadOfLibrary = true;
      if (!this.#hasLibrary) this.#stopWaiting();
    } else if (message?.type === "closed") {
      // The application's last messages may still follow, so the state stays as it is.
      this.#hasLibrary = false;
      this.#end(Promise.resolve(message.answers));
    }
  }

  #onError(event: Event): void {
    if (this.#state === "starting") this.#begin("unwatched");
    if (this.#state !== "ending") return;
    event.stopImmediatePropagation();
    event.preventDefault();
  }

  #begin(state: "watched" | "unwatched"): void {
    this.#state = state;
    this.#setReady();
  }

  #end(farewells: Promise<AgentAnswer[]>): void {
    this.#onEnd(farewells);
    this.#setReady();
    farewells.then(() => this.#stopWaiting());
  }

  #stopWaiting(): void {
    for (const resolve of this.#waiting.values()) resolve([]);
    this.#waiting.clear();
  }
}

export interface LinkEvents {
  /** The worker, or one below it, has loaded a library. */
  onLibrary(): void;
  onEnd(farewells: Promise<AgentAnswer[]>): void;
}

const wayOut = (label: string): string =>
  `To check the rest, pass { ignore: ["${label}"] }, or the name of its file.`;

/** The answer for a worker in which no agent runs. */
export function unwatched(label: string, name: string): AgentAnswer {
  const causes =
    "It is a shared worker, or did not load, or the page's Content-Security-Policy or a route of the test came in the way.";
  return { thread: label, failure: `${name} is not watched. ${causes} ${wayOut(label)}` };
}
