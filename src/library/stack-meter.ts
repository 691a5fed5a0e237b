// Notices a wasm stack that sinks. C and Rust keep their stack in linear memory, and a global points
// at its top. An exception skips the code that puts that pointer back, and glue code lowers it on
// purpose between calls (`stackAlloc`) and may forget to raise it again. So one call's change proves
// nothing: a leak is a step down that is never undone.

import { clock } from "./clock.js";
import type { CallPath } from "./stacks.js";

/** Correct glue has a few steps open at a time. Stacks are taken only for steps beyond these. */
const ORDINARY_STEPS = 4;
/** The stack sizes that wasm-ld and Emscripten, Rust, and older Emscripten give by default. */
const USUAL_SIZES = [64 << 10, 1 << 20, 5 << 20];
const INSPECTED_BYTES = 1024;

/** A call from JavaScript that ended with the stack pointer lower than it began. */
export interface StackStep {
  stamp: number;
  tick: number;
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
  /** The stack cannot reach below this address. Unless `isEndKnown`, it may end higher. */
  end: number;
  isEndKnown: boolean;
  /** The stack pointer after the last call. */
  level: number;
  readonly #readPointer: () => number;
  readonly #memory: WebAssembly.Memory;

  constructor(readPointer: () => number, memory: WebAssembly.Memory, dataEnd: number) {
    this.#readPointer = readPointer;
    this.#memory = memory;
    this.level = readPointer();
    // A linker puts the stack either first of all, or above the data.
    this.isEndKnown = this.level >>> 0 <= dataEnd;
    this.end = this.isEndKnown ? 0 : dataEnd;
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
      steps.push({ stamp: clock.nextStamp(), tick: clock.tick, from, bytes, hasThrown, path });
      if (!this.isEndKnown && steps.length === 2 * ORDINARY_STEPS) this.#lookForEnd();
    }
  }

  /**
   * Variables that start as zero lie below the stack, and no section says where they end. So this
   * looks for a usual size at which untouched zeros give way to data, while the stack is still intact.
   */
  #lookForEnd(): void {
    const top = this.steps[0].from >>> 0;
    const hasData = (start: number): boolean =>
      new Uint8Array(this.#memory.buffer, start, INSPECTED_BYTES).some(Boolean);
    const end = USUAL_SIZES.map((size) => top - size).find(
      (end) =>
        end >= Math.max(this.end, INSPECTED_BYTES) &&
        top <= this.#memory.buffer.byteLength &&
        !hasData(end) &&
        hasData(end - INSPECTED_BYTES),
    );
    this.end = end ?? this.end;
    this.isEndKnown = end !== undefined;
  }
}
