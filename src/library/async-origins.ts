// A library that queues its work calls wasm from promises and timers of its own, with no line of
// the user's on the stack. Node can tell which line set them going. That takes a stack for each
// promise, so it is on only while such calls keep coming.

import type { AsyncHook } from "node:async_hooks";
import type { EntryPoint } from "../core/sites.js";
import { builtin } from "../types/node.js";

/** Tracking starts at this many calls without a line, since every library makes a few as it loads. */
const CALLS_TO_START = 4;
/** It stops once this many promises and timers have been made without another such call. */
const IDLE_RESOURCES_TO_STOP = 10_000;

export class AsyncOrigins<Frame> {
  readonly #byResource = new WeakMap<object, Frame>();
  readonly #find: (entry: EntryPoint) => Frame | undefined;
  #running: (() => object) | undefined;
  #hook: AsyncHook | undefined;
  #calls = 0;
  #idleResources = 0;

  /** `find` gives the user's frame above the running call of `entry`. */
  constructor(find: (entry: EntryPoint) => Frame | undefined) {
    this.#find = find;
  }

  /** The frame that led to what is running now, for a call that has none of its own. */
  current(): Frame | undefined {
    this.#idleResources = 0;
    if (++this.#calls === CALLS_TO_START) this.#start();
    return this.#inherited();
  }

  stop(): void {
    this.#hook?.disable();
    this.#hook = this.#running = undefined;
    this.#calls = 0;
  }

  #inherited(): Frame | undefined {
    return this.#running && this.#byResource.get(this.#running());
  }

  #start(): void {
    const hooks = builtin<typeof import("node:async_hooks")>("node:async_hooks");
    const init = (_id: number, _type: string, _trigger: number, resource: object): void => {
      // An exception from a hook, such as a stack overflow, would end the process.
      try {
        const frame = this.#find(init) ?? this.#inherited();
        if (frame) this.#byResource.set(resource, frame);
        if (++this.#idleResources > IDLE_RESOURCES_TO_STOP) this.stop();
      } catch {}
    };
    this.#running = hooks?.executionAsyncResource;
    this.#hook = hooks?.createHook({ init }).enable();
  }
}
