// Follows one instance: its allocations, and the calls from JavaScript that they belong to. A stack
// for each `malloc` would cost tens of microseconds, so entry points are wrapped, and one stack is
// taken as a call returns. An allocation outside any wrapper takes its own.

import { type Allocation, BlockTable, type Call, newCall } from "./block-table.js";
import { standIn, type WasmFunction } from "./funcrefs.js";
import type { Hook } from "./probes.js";
import { type Frame, Locator, WASM } from "./stacks.js";
import { HeapMismatch, type HeapWalker } from "./walkers.js";

const LONGEST_SKIP = 4096;

/** For a tool that wants to know of more than the live blocks. */
export interface Observer {
  /** Each call that allocated, in order. */
  located(call: Call, frame: Frame): void;
  /** After each outermost call. */
  returned(): void;
}

export class Recorder {
  /** The one that allocated last. */
  static latest: Recorder | undefined;
  static observer: Observer | undefined;
  static isForHeap = false;
  static beforeNextAllocation: (() => void) | undefined;

  readonly table: BlockTable;
  /** The file of generated JavaScript that belongs to the module. */
  glue: string | undefined;
  /** Why the ledger can no longer be trusted. */
  failure: string | undefined;
  /** Lives as long as the instance does. */
  keeps: unknown;
  /** Allocations for each site taken. */
  readonly interval: number;
  /** Whether the last allocation was inside a wrapper. */
  #hasCalls = false;
  #countdown = 1;
  #depth = 0;
  /** The running call, once it has allocated. */
  #call: Call | undefined;
  #begun: Call | undefined;
  #wantsSite = false;
  #wrapped = 0;
  /** A hash of the last few calls, which tells a library's paths to one function apart. */
  #context = 0;
  /** For allocations outside any wrapper. */
  readonly #locator = new Locator(false);
  readonly #wrappers = new WeakMap<object, WasmFunction>();

  constructor(walker: HeapWalker, interval: number) {
    this.table = new BlockTable(walker);
    this.interval = interval;
  }

  readonly hook: Hook = (which, result, a, b, c, d) => {
    if (this.failure) return;
    const { table } = this;
    try {
      const address = table.walker.hooked(which, result, a, b, c, d);
      if (!address) return;
      table.record(address, table.walker.size, this.#callOfAllocation());
      if (table.isFull) this.fold();
    } catch (error) {
      this.#giveUp(error);
    }
  };

  fold(): void {
    try {
      if (!this.failure) this.table.fold();
    } catch (error) {
      this.#giveUp(error);
    }
  }

  /** The block that holds an address, if the last call to allocate made it. */
  recent(address: number): Allocation | undefined {
    if (this.table.isOverdue) this.fold();
    return this.failure ? undefined : this.table.recent(address, this.#hasCalls);
  }

  /**
   * The same function for JavaScript, whose allocations share a site. Those of a `prelude`, which
   * glue calls to pass arguments, belong to the call that comes next.
   */
  wrap(original: WasmFunction, isPrelude = false): WasmFunction {
    const known = this.#wrappers.get(original);
    if (known) return known;
    /** A guest calls some of its own functions through JavaScript, for exceptions and `setjmp`. */
    let [skips, nextSkips] = [0, 1];
    let locators: [nested: Locator, outermost: Locator] | undefined;
    const id = ++this.#wrapped;
    const wrapper = (...parameters: unknown[]): unknown => {
      if (this.#depth && skips > 0) {
        skips--;
        return original(...parameters);
      }
      const outer = this.#call;
      const outerWantsSite = this.#wantsSite;
      this.#call = this.#begun;
      this.#begun = undefined;
      this.#wantsSite = false;
      this.#depth++;
      try {
        return original(...parameters);
      } finally {
        const call = this.#call;
        const wantsSite = this.#wantsSite;
        this.#call = outer;
        this.#wantsSite = outerWantsSite;
        const isOutermost = --this.#depth === 0;
        if (isOutermost && isPrelude) this.#begun = call;
        if (
          call &&
          wantsSite &&
          (!isOutermost || Recorder.observer || this.table.mayHaveLeft(call))
        ) {
          locators ??= [new Locator(true), new Locator(false)];
          const found = locators[+isOutermost].locate(wrapper, this.glue, this.#context);
          this.#note(call, found);
          nextSkips = found === WASM ? Math.min(4 * nextSkips, LONGEST_SKIP) : 1;
          skips = found === WASM ? nextSkips : 0;
        }
        this.#context = (this.#context << 2) ^ id;
        if (isOutermost) Recorder.observer?.returned();
      }
    };
    const shown = standIn(original, wrapper);
    this.#wrappers.set(original, shown);
    return shown;
  }

  stop(failure: string): void {
    this.failure ??= failure;
    if (Recorder.latest === this) Recorder.latest = undefined;
  }

  #callOfAllocation(): Call | undefined {
    Recorder.latest = this;
    this.#hasCalls = this.#depth > 0;
    if (Recorder.beforeNextAllocation) {
      Recorder.beforeNextAllocation();
      Recorder.beforeNextAllocation = undefined;
    }
    if (Recorder.isForHeap) return { ...newCall(), isForHeap: true };
    const isSampled = --this.#countdown <= 0;
    // Random, with the interval as its mean, so that sampling cannot fall in step with a loop.
    if (isSampled)
      this.#countdown =
        this.interval > 1 ? 1 + Math.floor(Math.random() * (2 * this.interval - 1)) : 1;
    if (this.#depth) {
      this.#wantsSite ||= isSampled;
      this.#call ??= newCall();
      return this.#call;
    }
    if (!isSampled) return undefined;
    const call = newCall();
    this.#note(call, this.#locator.locate(this.hook, this.glue));
    return call;
  }

  #note(call: Call, found: Frame | typeof WASM | undefined): void {
    if (found === WASM) {
      // The guest made this call itself, so it is part of the one around it.
      this.#call ??= { ...newCall(), start: call.start };
      this.#wantsSite = true;
      this.table.reassign(call, this.#call);
    } else if (found) {
      call.site = found.site;
      Recorder.observer?.located(call, found);
    }
  }

  /** The library must go on working, whatever has happened here. */
  #giveUp(error: unknown): void {
    this.stop(error instanceof HeapMismatch ? error.message : `recording failed with ${error}`);
  }
}
