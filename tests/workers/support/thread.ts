// Calling a worker's jobs, in the same way in Node and in a browser.

import type { Jobs } from "./jobs.js";

export interface Request {
  name: keyof Jobs;
  parameters: unknown[];
}

export type Reply = { value: unknown } | { error: string };

export interface Port {
  send(request: Request): void;
  /** Resolves once the worker is sure to run no more. */
  kill(): Promise<unknown>;
}

export type Spawn = (onReply: (reply: Reply) => void) => Port;

export function answer(jobs: Jobs, { name, parameters }: Request): Reply {
  try {
    return { value: (jobs[name] as (...parameters: unknown[]) => unknown)(...parameters) };
  } catch (error) {
    return { error: `${(error as Error).stack ?? error}` };
  }
}

export class Thread {
  readonly #port: Port;
  readonly #waiting: ((reply: Reply) => void)[] = [];

  constructor(spawn: Spawn) {
    this.#port = spawn((reply) => this.#waiting.shift()?.(reply));
  }

  call<Name extends keyof Jobs>(
    name: Name,
    ...parameters: Parameters<Jobs[Name]>
  ): Promise<ReturnType<Jobs[Name]>> {
    return new Promise((resolve, reject) => {
      this.#waiting.push((reply) =>
        "error" in reply
          ? reject(new Error(reply.error))
          : resolve(reply.value as ReturnType<Jobs[Name]>),
      );
      this.#port.send({ name, parameters });
    });
  }

  kill(): Promise<unknown> {
    return this.#port.kill();
  }
}

/** Gives `scenario` a way to start workers, and ends them all after it. */
export async function withThreads<Result>(
  spawn: Spawn,
  scenario: (start: () => Thread) => Promise<Result>,
): Promise<Result> {
  const threads: Thread[] = [];
  try {
    return await scenario(() => threads[threads.push(new Thread(spawn)) - 1]);
  } finally {
    await Promise.all(threads.map((thread) => thread.kill()));
  }
}
