// Catches the workers that this thread starts, and puts questions to them.

import type { ThreadedLibrary } from "../library/threads.js";
import { EndedWorkers } from "./ended.js";
import { Launcher } from "./launch.js";
import type { AgentAnswer, AgentConfig, AgentQuestion } from "./protocol.js";
import { unwatched, WorkerLink } from "./worker-link.js";

function scriptUrlOf(script: unknown): URL | undefined {
  try {
    return new URL(`${script}`, globalThis.document?.baseURI ?? location.href);
  } catch {
    return undefined;
  }
}

function fileOf({ protocol, pathname }: URL): string {
  return /^(blob|data):$/.test(protocol) ? protocol : (pathname.split("/").at(-1) as string);
}

export class BrowserWorkers {
  readonly ended = new EndedWorkers();
  readonly #config: AgentConfig;
  readonly #launcher: Launcher;
  readonly #onLibrary: () => void;
  readonly #links = new Map<Worker, WorkerLink>();
  /** Shared workers outlive the page and belong to others too, so they are only named. */
  readonly #shared = new Map<string, AgentAnswer>();
  /** By their signatures. */
  readonly #threaded = new Map<string, ThreadedLibrary>();
  /** The links whose workers were started from a bootstrap. Only those may be sent a message unasked. */
  readonly #launched = new WeakSet<WorkerLink>();
  #count = 0;
  #lastMark = 0;

  constructor(config: AgentConfig, source: string, onLibrary: () => void) {
    this.#config = config;
    this.#launcher = new Launcher(config, source);
    this.#onLibrary = onLibrary;
    if (globalThis.Worker) this.#replaceWorker();
    if (globalThis.SharedWorker) this.#replaceSharedWorker();
  }

  async ask(question: AgentQuestion): Promise<AgentAnswer[]> {
    if (question.kind === "mark") this.#lastMark = question.mark as number;
    const live = await Promise.all([...this.#links.values()].map((link) => link.ask(question)));
    // This comes second, since a worker may end while it is being asked.
    const answered = new Set(live.flat().map(({ thread }) => thread));
    const ended = (await this.ended.ask(question)).filter(({ thread }) => !answered.has(thread));
    return [...live.flat(), ...ended, ...this.#shared.values()];
  }

  /** Lets the workers, also later ones, act as a library's threads. */
  share(library: ThreadedLibrary): void {
    // Without isolation no shared memory can be sent, so the library has no threads either.
    if (!globalThis.crossOriginIsolated) return;
    this.#threaded.set(library.signature, library);
    for (const link of this.#links.values()) if (this.#launched.has(link)) link.share(library);
  }

  /** The label of the next worker, or undefined if the user has asked to leave it alone. */
  #labelFor(script: URL): string | undefined {
    const { worker, options } = this.#config;
    const label = worker ? `${worker.label}.${++this.#count}` : `worker ${++this.#count}`;
    return options.ignore?.some((name) => name === label || name === fileOf(script))
      ? undefined
      : label;
  }

  #replaceWorker(): void {
    const links = this.#links;
    const { terminate } = Worker.prototype;
    Worker.prototype.terminate = function (this: Worker): void {
      const link = links.get(this);
      if (link) link.terminate(() => terminate.call(this));
      else terminate.call(this);
    };
    globalThis.Worker = new Proxy(Worker, {
      construct: (target, [given, ...rest], derived) =>
        this.#start(given, rest[0], (url) => Reflect.construct(target, [url, ...rest], derived)),
    });
  }

  #start(
    given: unknown,
    options: WorkerOptions | undefined,
    make: (url: unknown) => Worker,
  ): Worker {
    const script = scriptUrlOf(given);
    const label = script && this.#labelFor(script);
    if (!script || !label) return make(given);
    let launch = this.#launcher.plan(
      script,
      options?.type === "module" ? "module" : "classic",
      label,
    );
    let worker: Worker;
    try {
      worker = make(launch?.url ?? given);
    } catch {
      // A page may demand Trusted Types. If the fault is the application's, it gets its own error.
      worker = make(given);
      launch = undefined;
    }
    const onEnd = (farewells: Promise<AgentAnswer[]>): void => {
      if (!this.#links.delete(worker)) return;
      this.ended.add(farewells, this.#lastMark);
      farewells.then(() => {
        for (const url of launch?.blobUrls ?? []) URL.revokeObjectURL(url);
      });
    };
    const events = { onLibrary: this.#onLibrary, onEnd };
    const link = new WorkerLink(worker, label, fileOf(script), events);
    this.#links.set(worker, link);
    if (!launch) return worker;
    this.#launched.add(link);
    for (const library of this.#threaded.values()) link.share(library);
    return worker;
  }

  #replaceSharedWorker(): void {
    globalThis.SharedWorker = new Proxy(SharedWorker, {
      construct: (target, parameters, derived) => {
        const worker = Reflect.construct(target, parameters, derived);
        const script = scriptUrlOf(parameters[0]) as URL;
        const label = this.#shared.has(script.href) ? undefined : this.#labelFor(script);
        if (label) this.#shared.set(script.href, unwatched(label, `${label} (${fileOf(script)})`));
        return worker;
      },
    });
  }
}
