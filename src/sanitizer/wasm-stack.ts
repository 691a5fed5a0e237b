import {
  describeWasm,
  type EntryPoint,
  type FrameNamer,
  framesIn,
  isOutsideProgram,
  stackAbove,
  wasmFramesIn,
} from "../core/sites.js";
import { demangleRust } from "../symbols/demangle.js";

const FRAMES = 40;
/** A stack that has overflowed has any number of wasm frames before its first line of JavaScript. */
const ALL_FRAMES = 20_000;
/** What engines call a function that has no name, such as one that the sanitizer has added. */
const UNNAMED = /^$|^\$func\d+$|^\d+$|keyheap:/;
/** The place of a frame whose source is not known. It is one in the rewritten module, so it is no help. */
const OFFSET = / \(wasm-function\[.*\)$/;
/** The frames of the sanitizer's own JavaScript, which come before the first of wasm. */
const OWN_FRAMES = /^[\s\S]*?(?=\n.*wasm-function\[)/;

/** Keeps the frames that have a name, or a place in their source. */
export function namedFrames(frames: string[]): string[] {
  return frames
    .map((frame) => frame.replace(OFFSET, ""))
    .filter((frame) => !UNNAMED.test(frame) && !frame.startsWith("wasm-function["));
}

/** The wasm functions above the running call of `entry`, innermost first. */
export function runningFunctions(entry: EntryPoint, namer: FrameNamer | undefined): string[] {
  const frames = wasmFramesIn(stackAbove(entry, FRAMES, true).trimEnd().replace(OWN_FRAMES, ""));
  return namedFrames(
    describeWasm(namer?.(frames)() ?? frames.map(([name, place]) => [demangleRust(name), place])),
  );
}

/** The lines of JavaScript above the running call of `entry`, without those of packages and keyheap. */
export function programLines(entry: EntryPoint): string[] {
  return framesIn(stackAbove(entry, ALL_FRAMES, false).trimEnd())
    .map(([, place]) => place)
    .filter((place) => isScriptLine(place) && !isOutsideProgram(place));
}

export function isScriptLine(frame: string): boolean {
  return /:\d+:\d+$/.test(frame);
}
