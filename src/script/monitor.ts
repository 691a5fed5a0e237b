import { fail } from "../types/error.js";
import { ScriptError, type ScriptErrorCode, type SourceSpan } from "./error.js";

/** What one run may use. Each is a positive number, or `Infinity`. */
export interface Limits {
  /**
   * How many operations a run may do. A call or a turn of a loop is charged for its whole body. The
   * default is 20,000,000.
   */
  steps: number;
  /** How long a run may take on the clock. The default is 1,000. */
  milliseconds: number;
  /** How many calls may be in progress at once. The default is 1,000. */
  depth: number;
  /**
   * How much a run may hold in the strings and heap blocks that it has made. The default is 16 MiB.
   */
  bytes: number;
}

export const DEFAULT_LIMITS: Readonly<Limits> = {
  steps: 20_000_000,
  milliseconds: 1000,
  depth: 1000,
  bytes: 16 * 1024 * 1024,
};

const STEPS_BETWEEN_CHECKS = 4096;
const UNITS_PER_STEP = 16;
/**
 * This is well under the engines' own limits, whose errors would not point at a line of the script.
 */
const LONGEST_STRING = 2 ** 27;
/**
 * How many JavaScript stack frames a run may use, whatever its limit on depth. Without this limit
 * the engine's stack could overflow in the middle of a heap operation or a host function.
 */
const MOST_FRAMES = 5200;

/** An audio worklet has no `performance`. */
function now(): number {
  return (globalThis.performance ?? Date).now();
}

/** Counts what a run uses, and stops it. */
export class Monitor {
  readonly limits: Readonly<Limits>;
  depth = 0;
  frames = 0;
  textBytes = 0;
  blockBytes = 0;
  /**
   * The error that stopped the run. Every later check throws it again, so a host function cannot
   * hide it.
   */
  stop: ScriptError | undefined = undefined;
  readonly #flag: Int32Array | undefined;
  #steps = 0;
  #nextCheck = 0;
  #deadline = Number.POSITIVE_INFINITY;

  constructor(limits: Readonly<Limits>, flag?: Int32Array) {
    this.limits = limits;
    this.#flag = flag;
  }

  /** Resets the counts of what the run has used, but does not start the clock. */
  reset(): void {
    this.stop = undefined;
    this.depth = 0;
    this.frames = 0;
    this.textBytes = 0;
    this.#steps = 0;
    this.#nextCheck = Math.min(STEPS_BETWEEN_CHECKS, this.limits.steps);
  }

  start(): void {
    this.reset();
    this.#deadline = now() + this.limits.milliseconds;
  }

  spend(steps: number, span: SourceSpan): void {
    this.#steps += steps;
    if (this.#steps > this.#nextCheck) this.check(span);
  }

  /** Charges for work on `length` characters or bytes. */
  scan(length: number, span: SourceSpan): void {
    if (length > UNITS_PER_STEP) this.spend(Math.floor(length / UNITS_PER_STEP), span);
  }

  check(span: SourceSpan): void {
    const { steps, milliseconds } = this.limits;
    if (this.stop) throw this.stop;
    this.checkFlag(span);
    if (this.#steps > steps) this.halt("STEP_LIMIT", `it took more than ${steps} steps`, span);
    if (now() > this.#deadline) {
      this.halt("TIME_LIMIT", `it took more than ${milliseconds} ms`, span);
    }
    this.#nextCheck = Math.min(this.#steps + STEPS_BETWEEN_CHECKS, steps);
  }

  checkFlag(span: SourceSpan): void {
    const flag = this.#flag;
    if (!flag) return;
    if (!flag.length) {
      fail(
        "INVALID_VALUE",
        "The stopFlag's buffer was detached or shrunk. Give it a buffer of its own.",
      );
    }
    if (Atomics.load(flag, 0)) this.halt("INTERRUPTED", "its stop flag is set", span);
  }

  /**
   * Counts a call. An error skips `leave`, so code that catches one must restore `depth` and
   * `frames`.
   */
  enter(frames: number, span: SourceSpan): void {
    if (++this.depth > this.limits.depth) {
      this.halt("DEPTH_LIMIT", `its calls went more than ${this.limits.depth} deep`, span);
    }
    this.frames += frames;
    if (this.frames > MOST_FRAMES) this.haltForStack(span);
  }

  leave(frames: number): void {
    this.depth--;
    this.frames -= frames;
  }

  /** Charges for a new string of `length` characters. */
  holdText(length: number, span: SourceSpan): void {
    if (length > LONGEST_STRING) {
      this.halt("MEMORY_LIMIT", `a string grew past ${LONGEST_STRING} characters`, span);
    }
    this.textBytes += 2 * length;
    this.checkRoom(0, span);
  }

  checkRoom(bytes: number, span: SourceSpan): void {
    if (this.textBytes + this.blockBytes + bytes > this.limits.bytes) {
      this.halt("MEMORY_LIMIT", `it needed more than ${this.limits.bytes} bytes`, span);
    }
  }

  haltForStack(span: SourceSpan): never {
    this.halt("DEPTH_LIMIT", "its calls went too deep for the stack", span);
  }

  halt(code: ScriptErrorCode, why: string, span: SourceSpan): never {
    this.stop ??= new ScriptError(code, `The run was stopped: ${why}.`, span);
    this.#nextCheck = -1;
    throw this.stop;
  }
}
