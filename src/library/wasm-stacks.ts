// The C, C++ or Rust functions that led to an allocation, for a module that the user built with its
// names. Unlike the JavaScript line, which a whole call shares, this takes a stack for each block.

import {
  describeWasm,
  type EntryPoint,
  type FrameNamer,
  stackAbove,
  wasmFramesIn,
} from "../core/sites.js";

/** A stack costs as much as hundreds of allocations, so after this many only some blocks get one. */
const ALL_TAKEN = 20_000;
const LATER_INTERVAL = 200;
const FRAMES = 16;
const MOST_REMEMBERED = 4096;

/** Gives the functions as text, innermost first. */
export type WasmStack = () => string[];

export class WasmStacks {
  readonly #namer: FrameNamer;
  readonly #byText = new Map<string, WasmStack>();
  #allocations = 0;

  constructor(namer: FrameNamer) {
    this.#namer = namer;
  }

  /** The functions above the running call of `entry`, unless this allocation is not sampled. */
  take(entry: EntryPoint): WasmStack | undefined {
    if (++this.#allocations > ALL_TAKEN && Math.random() * LATER_INTERVAL >= 1) return undefined;
    const text = stackAbove(entry, FRAMES, true);
    let stack = this.#byText.get(text);
    if (stack) return stack;
    const named = this.#namer(wasmFramesIn(text));
    let frames: string[] | undefined;
    stack = () => {
      frames ??= describeWasm(named());
      return frames;
    };
    if (this.#byText.size >= MOST_REMEMBERED) this.#byText.clear();
    this.#byText.set(text, stack);
    return stack;
  }
}
