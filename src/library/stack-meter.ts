// Notices a wasm stack that sinks. C and Rust keep their stack in linear memory, and a global points
// at its top. An exception skips the code that puts that pointer back, and glue code lowers it on
// purpose between calls (`stackAlloc`) and may forget to raise it again. So one call's change proves
// nothing: a leak is a step down that is never undone.

import { clock } from "./clock.js";
import type { CallPath } from "./stacks.js";

/** Correct glue has a few steps open at a time. Stacks are taken only for steps beyond these. */
const ORDINARY_STEPS = 4;

/** A call from JavaScript that ended with the stack pointer lower than it began. */
export interface StackStep {
  stamp: number;
  /** The stack pointer before the call. The step is undone when the pointer is back there. */
  from: number;
  bytes: number;
  /** Whether the call ended with an exception. */
  hasThrown: boolean;
  path: CallPath | undefined;
}

export class StackMeter {
  /** The steps that have not been undone, oldest first. */
  readonly steps: StackStep[] = [];
  /** The stack cannot reach below this address. Data that starts as zero may stop it sooner. */
  readonly end: number;
  /** The stack pointer after the last call. */
  level: number;
  readonly #readPointer: () => number;

  constructor(readPointer: () => number, dataEnd: number) {
    this.#readPointer = readPointer;
    this.level = readPointer();
    // A linker puts the stack either above the data, or first of all.
    this.end = this.level >>> 0 > dataEnd ? dataEnd : 0;
  }

  /** Returns true if the stack pointer has moved since the last call, and `moved` must be told. */
  hasMoved(): boolean {
    return this.#readPointer() !== this.level;
  }

  moved(hasThrown: boolean, currentPath: () => CallPath | undefined): void {
    const { steps, level: from } = this;
    const level = this.#readPointer();
    this.level = level;
    // This subtraction is right for addresses above 2 GiB too, which wasm gives as negative numbers.
    const bytes = (from - level) | 0;
    if (bytes < 0) {
      while (steps.length && ((level - steps[steps.length - 1].from) | 0) >= 0) steps.pop();
    } else {
      const path = hasThrown || steps.length >= ORDINARY_STEPS ? currentPath() : undefined;
      steps.push({ stamp: clock.nextStamp(), from, bytes, hasThrown, path });
    }
  }
}
