import { type Entry, framesIn, stackAbove } from "../core/sites.js";

const FRAMES = 40;
/** What engines call a function that has no name, such as those that the sanitizer adds. */
const UNNAMED = /^$|wasm-function\[|^\$func\d+$|^\d+$|^<\?>|keyheap:/;

/** The names of the wasm functions above the running call of `entry`, innermost first. */
export function runningFunctions(entry: Entry): string[] {
  return framesIn(stackAbove(entry, FRAMES, true).trimEnd())
    .filter(([, place]) => place.includes("wasm-function["))
    .map(([name]) => name.replace(/^[^\s<(:]*\.wasm\.|^\$(?!func\d)/, ""))
    .filter((name) => !UNNAMED.test(name));
}
