import type { Heap } from "../heap/heap.js";
import { HeapError } from "../types/error.js";
import type { CompiledSource } from "./compiled-source.js";
import type { SourceSpan } from "./error.js";
import { asScriptError } from "./machine.js";
import type { Monitor } from "./monitor.js";
import type { Temporaries } from "./temporaries.js";

/** An allowance for the host's own frames, when a host function calls back into a script. */
const HOST_FRAMES = 24;
/** How long to wait for the mutex before looking at the clock and the stop flag again. */
const LOCK_SLICE_MILLISECONDS = 10;

/** V8 and Safari throw a RangeError, and Firefox an InternalError. */
function isStackOverflow(error: unknown): boolean {
  return error instanceof Error && /call stack size|too much recursion/.test(error.message);
}

/** Starts runs, and cleans up after them however they end. */
export class Runner {
  /**
   * The units that the runs in progress have compiled. A run that fails disposes the ones that it
   * added.
   */
  readonly compiled: CompiledSource[] = [];
  readonly #monitor: Monitor;
  readonly #temporaries: Temporaries;
  readonly #mutex: Heap["mutex"] | undefined;
  #isRunning = false;

  constructor(monitor: Monitor, temporaries: Temporaries, mutex: Heap["mutex"] | undefined) {
    this.#monitor = monitor;
    this.#temporaries = temporaries;
    this.#mutex = mutex;
  }

  /** A run that starts inside another one shares its budget and its hold on the mutex. */
  run<Result>(span: SourceSpan, action: () => Result): Result {
    if (this.#isRunning) return this.#attempt(span, HOST_FRAMES, action);
    this.#monitor.start();
    this.#monitor.checkFlag(span);
    this.#lock(span);
    this.#isRunning = true;
    try {
      return this.#attempt(span, 0, action);
    } finally {
      this.#isRunning = false;
      this.#unlock();
    }
  }

  #unlock(): void {
    try {
      this.#mutex?.unlock();
    } catch (error) {
      // A host function has unlocked the mutex or disposed the heap. That must not hide the run's
      // outcome.
      if (!(error instanceof HeapError)) throw error;
    }
  }

  #lock(span: SourceSpan): void {
    while (this.#mutex) {
      try {
        this.#mutex.lock(LOCK_SLICE_MILLISECONDS);
        return;
      } catch (error) {
        const isBusy = error instanceof HeapError && error.code === "LOCK_TIMEOUT";
        if (!isBusy) throw asScriptError(error, span);
        this.#monitor.check(span);
      }
    }
  }

  #attempt<Result>(span: SourceSpan, hostFrames: number, action: () => Result): Result {
    const monitor = this.#monitor;
    const { depth, frames } = monitor;
    const mark = this.#temporaries.list.length;
    const compiledMark = this.compiled.length;
    try {
      monitor.enter(hostFrames, span);
      const result = action();
      this.#temporaries.release(mark, span);
      if (monitor.stop) throw monitor.stop;
      return result;
    } catch (error) {
      for (const unit of this.compiled.slice(compiledMark)) unit.dispose();
      try {
        this.#temporaries.release(mark, span);
      } catch {
        // Report the error that ended the run, and not one from a destructor that ran because of
        // it.
      }
      if (isStackOverflow(error)) monitor.haltForStack(span);
      throw monitor.stop ?? asScriptError(error, span);
    } finally {
      if (this.compiled.length > compiledMark) this.compiled.length = compiledMark;
      monitor.depth = depth;
      monitor.frames = frames;
    }
  }
}
