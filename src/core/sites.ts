// Call sites and call stacks. An engine's record of a stack keeps every receiver on it alive until it
// is printed, so a stack is printed at once and only its text is kept.

import { hasRoomForRegExp } from "./stack.js";

/** `file:line:column`, or `function (place)` for a call that a guest made. */
export type Site = string;

/** A function whose running call marks where a stack starts. */
export type EntryPoint = (...parameters: never[]) => unknown;

/** Where a block was allocated. */
export interface Trace {
  readonly site: Site;
  /** The site and then its callers, if any are known. */
  readonly stack: string[] | undefined;
}

/** A wasm function on a stack. `place` is `wasm-function[index]:offset`, or a place in its source. */
export type WasmFrame = [name: string, place: string];

/**
 * Gives wasm frames the names and places that only their module knows. The work is put off until
 * the returned function is called, so that many stacks can be looked up at once.
 */
export type FrameNamer = (frames: WasmFrame[]) => () => WasmFrame[];

/** A guest's frames of these names only pass a call on: C's, C++'s and Rust's, mangled or not. */
const FORWARDER =
  /(^|[ ./:<])(_*(\w*alloc(_zeroed)?|free|posix_memalign|strn?dup|new|renew|operator (new|delete))(\W*$|\[)|(std|alloc|core)::|_Z(n[wa]|d[la]|NK?St|N5alloc))/;
/** Frames of guest/, and of Rust's and AssemblyScript's libraries, in either of Rust's manglings. */
const RUNTIME =
  /keyheap(_|::)|memalign$|guest\/(collector|runtime)\/|~lib\/(\w*array\w*|string|number|map|set|memory|util|rt)\/|(_ZN|_R[^C]*C(s[^_]*_)?)(3std|4core|5alloc|7keyheap|9hashbrown)|_ZN\d+_\$LT\$(T\$|(std|core|alloc|hashbrown)\.\.)|\$alloc\.\.vec\.\.spec|(^|[.<])hashbrown::|(^|\.)<(T|u8) as /;
/** The heap's own module has this name. Most engines put it before a function's name. */
const OWN_MODULE = /^keyheap(\.|:wasm-function|$)/;
const IN_WASM = /wasm-function\[.*?\](:0x\w+)?/;
/** How many frames above the program's line are searched for its callers. */
const CALLER_FRAMES = 3;
/** The first is enough to get through an unoptimised `std::vector`, and the second most recursion. */
const [GUEST_FRAMES, DEEP_FRAMES] = [24, 72];
const MOST_WASM_FRAMES = 8;
const MOST_REMEMBERED = 4096;

const UNKNOWN: Trace = { site: "unknown", stack: undefined };

/** V8 writes `at name (place)` or `at place` under a heading; Firefox and Safari write `name@place`. */
export function framesIn(stack: string): [name: string, place: string][] {
  const lines = stack.split("\n");
  const v8Frames = lines.filter((line) => /^\s+at /.test(line));
  return (v8Frames.length ? v8Frames : lines).map((frame) => {
    const [, name = "", place = ""] = v8Frames.length
      ? (/^\s+at (.*?) \((.*)\)$/.exec(frame) ?? /^\s+at (?:async )?()(.*)$/.exec(frame) ?? [])
      : (/^(?:([^@]*)@)?(.*)$/.exec(frame) ?? []);
    return [name, place];
  });
}

/** Splits a stack into the guest's functions at its top, and the lines of JavaScript from there on. */
function splitStack(stack: string, depth: number): [wasm: WasmFrame[], lines: string[]] {
  const [wasm, lines]: [WasmFrame[], string[]] = [[], []];
  for (const [name, place] of framesIn(stack).slice(depth)) {
    const index = (IN_WASM.exec(place) ?? IN_WASM.exec(name))?.[0];
    // A frame with neither an index nor a line is a built-in, such as `Array.prototype.map`.
    if (!index && /:\d+:\d+$/.test(place)) lines.push(place);
    if (!index || lines.length || OWN_MODULE.test(name) || OWN_MODULE.test(place)) continue;
    // For a function without a name Safari prints its index, or "(null)".
    wasm.push([IN_WASM.test(name) || name === "(null)" ? "" : name, index]);
  }
  return [wasm, lines];
}

/** The frames as text, without those of allocators and standard libraries. */
export function describeWasm(frames: WasmFrame[]): string[] {
  return frames
    .filter(([name]) => !FORWARDER.test(name.replace(/(?!^)[(<].*/, "")) && !RUNTIME.test(name))
    .slice(0, MOST_WASM_FRAMES)
    .map(([name, place]) => (name ? `${name} (${place})` : place));
}

/** The guest's functions at the top of a stack, as the engine names them. */
export function wasmFramesIn(stack: string): WasmFrame[] {
  return splitStack(stack, 0)[0];
}

/** The first frame, from `depth` calls up a stack, that is somebody's own code. */
export function siteIn(stack: string, depth: number): Site | undefined {
  const [wasm, lines] = splitStack(stack, depth);
  return describeWasm(wasm)[0] ?? lines[0];
}

/** V8's frames as it prints them itself. */
function printPlainly(_error: unknown, frames: unknown[]): string {
  return ["", ...frames].join("\n at ");
}

/**
 * The stack above the topmost running call of `entry`. A `plain` one has not been through the
 * host's `prepareStackTrace`, which is where source maps are applied.
 */
export function stackAbove(entry: EntryPoint, frames: number, plain: boolean): string {
  const { stackTraceLimit, prepareStackTrace, captureStackTrace } = Error as Partial<typeof Error>;
  // Hardened runtimes freeze `Error`, and then these do nothing.
  Reflect.set(Error, "stackTraceLimit", captureStackTrace ? frames : frames + GUEST_FRAMES);
  if (plain) Reflect.set(Error, "prepareStackTrace", printPlainly);
  try {
    if (!captureStackTrace) {
      const lines = `${new Error().stack}`.split("\n");
      const last = lines.findIndex((line) =>
        `.${line}`.replace("/", ".").includes(`.${entry.name}@`),
      );
      return last < 0 ? "" : lines.slice(last + 1).join("\n");
    }
    const holder: { stack?: unknown } = {};
    captureStackTrace(holder, entry);
    const { stack } = holder;
    return Array.isArray(stack) ? printPlainly(holder, stack) : `${stack}`;
  } catch {
    return "";
  } finally {
    Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
    if (plain) Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  }
}

let ownFolder: string | undefined;

/** Whether a place is in Node, in a package or in keyheap, which need not be under node_modules. */
export function isOutsideProgram(place: string): boolean {
  ownFolder ??=
    /^(.*[/\\])(chunks[/\\]|core[/\\]sites\.)/.exec(
      siteIn(stackAbove(stackAbove, 1, false), 0) ?? "",
    )?.[1] ?? "";
  return (
    /^node:|[/\\]node_modules[/\\]/.test(place) || (!!ownFolder && place.startsWith(ownFolder))
  );
}

const namers = /* @__PURE__ */ new WeakMap<object, FrameNamer>();

/** Has the frames of the guest that uses a heap's memory named by `namer`. */
export function nameFramesIn(memory: object, namer: FrameNamer): void {
  namers.set(memory, namer);
}

/** A trace whose wasm frames are named only when somebody reads it. */
class LazyTrace implements Trace {
  readonly #wasm: () => WasmFrame[];
  readonly #lines: string[];
  #frames: string[] | undefined;

  constructor(wasm: () => WasmFrame[], lines: string[]) {
    this.#wasm = wasm;
    this.#lines = lines;
  }

  get site(): Site {
    return this.#describe()[0] ?? UNKNOWN.site;
  }

  get stack(): string[] | undefined {
    return this.#describe().length > 1 ? this.#frames : undefined;
  }

  #describe(): string[] {
    this.#frames ??= [...describeWasm(this.#wasm()), ...this.#lines];
    return this.#frames;
  }
}

/** Takes the traces of one heap. Source maps make printing slow, so each stack goes through them once. */
export class Traces {
  /** `undefined` is for a stack that was cut off before it reached JavaScript. */
  readonly #byStack = new Map<string, Trace | undefined>();
  readonly #callers: number;
  readonly #memory: object;

  /** `memory` is that of the heap, by which its guest's namer is found. */
  constructor(memory: object, callers: number = CALLER_FRAMES) {
    this.#memory = memory;
    this.#callers = callers;
  }

  /**
   * Where the topmost running call of `entry` was made: a public method, a setter, or a function
   * that wasm imported. Safari drops the frame of a function that ends in a call, so `entry` must not.
   */
  above(entry: EntryPoint): Trace {
    // Each frame costs time, and a call from JavaScript needs only a few.
    for (const limit of [1 + this.#callers, GUEST_FRAMES, DEEP_FRAMES]) {
      const stack = stackAbove(entry, limit, true);
      if (!this.#byStack.has(stack)) {
        if (!hasRoomForRegExp()) break;
        if (this.#byStack.size >= MOST_REMEMBERED) this.#byStack.clear();
        this.#byStack.set(stack, this.#read(stack, entry, limit));
      }
      const trace = this.#byStack.get(stack);
      if (trace) return trace;
    }
    return UNKNOWN;
  }

  #read(stack: string, entry: EntryPoint, limit: number): Trace | undefined {
    const [wasm, plain] = splitStack(stack, 0);
    const isEnough = this.#callers ? limit === DEEP_FRAMES : describeWasm(wasm).length;
    if (!plain.length && !(wasm.length && isEnough)) return undefined;
    // A host's printer applies source maps, but may know nothing of wasm frames.
    const [, mapped] = splitStack(stackAbove(entry, limit, false), 0);
    const [line, ...above] = mapped.length ? mapped : plain;
    const callers = above.slice(0, this.#callers).filter((place) => !isOutsideProgram(place));
    return new LazyTrace(
      namers.get(this.#memory)?.(wasm) ?? (() => wasm),
      line ? [line, ...callers] : [],
    );
  }
}

const sites = /* @__PURE__ */ new Traces({}, 0);

/** The site alone, for where a block was freed. */
export function siteAbove(entry: EntryPoint): Site {
  return sites.above(entry).site;
}
