// Call sites. Taking a stack is cheap next to printing it, so that waits until somebody asks.

/** A guest's frames of these names only pass a call on. */
const FORWARDER = /^(\S*[./])?_*(\w*alloc|free|posix_memalign|strn?dup|new|renew|operator \S+)\b/;
const MOST_FORWARDERS = 4;

/**
 * The frame `depth` calls up a stack, as `file:line:column` or `function (wasm-function[n]…)`.
 * V8 writes `at name (place)` or `at place` under a heading; Firefox and Safari write `name@place`.
 */
export function siteIn(stack: string, depth: number): string | undefined {
  const lines = stack.split("\n");
  const v8Frames = lines.filter((line) => /^\s+at /.test(line));
  let site: string | undefined;
  for (const frame of (v8Frames.length ? v8Frames : lines).slice(depth)) {
    const [, name = "", place = ""] = v8Frames.length
      ? (/^\s+at (.*?) \((.*)\)$/.exec(frame) ?? /^\s+at ()(.*)$/.exec(frame) ?? [])
      : (/^(?:([^@]*)@)?(.*)$/.exec(frame) ?? []);
    const inWasm = /wasm-function\[.*?\](:0x\w+)?/.exec(frame)?.[0];
    if (inWasm) {
      // Safari gives the function's name as its index.
      site = name && !name.includes("wasm-function") ? `${name} (${inWasm})` : inWasm;
      if (!FORWARDER.test(name)) break;
    } else if (/:\d+:\d+$/.test(place)) {
      // Anything else is a built-in, such as `Array.prototype.map`.
      return site ?? place;
    }
  }
  return site;
}

export class Site {
  readonly #depth: number;
  #error: Error | undefined;
  #text: string | undefined;

  /** A depth of 0 is the place that constructs it. */
  constructor(depth: number) {
    const limit = Error.stackTraceLimit;
    this.#depth = depth + 1;
    // Hardened runtimes freeze `Error`.
    Reflect.set(Error, "stackTraceLimit", this.#depth + MOST_FORWARDERS);
    this.#error = new Error();
    Reflect.set(Error, "stackTraceLimit", limit);
  }

  toString(): string {
    this.#text ??= siteIn(this.#error?.stack ?? "", this.#depth) ?? "unknown";
    this.#error = undefined;
    return this.#text;
  }
}
