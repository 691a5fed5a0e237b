// The user's own line in a stack that runs through a library. Taking a stack is most of what
// watching costs, and that goes by the frame, so no more are taken or read than have to be.

import { type Entry, framesIn, type Site, stackAbove } from "../core/sites.js";
import { AsyncOrigins } from "./async-origins.js";
import { forgetSourceMaps, originOf, type Place, sourcesOf } from "./source-maps.js";

export interface Frame {
  site: Site;
  /** After source maps. */
  file: string;
  /** The script as the engine knows it, and in V8 the offset there. */
  script: string;
  offset: number | undefined;
  /** In a package, the host, keyheap, or a script from another origin. */
  isForeign: boolean;
  isOwn: boolean;
}

/** What V8 passes to `prepareStackTrace`. Other engines give only a place, as text. */
type RawFrame = (NodeJS.CallSite & { getPosition(): number }) | string;

interface Script {
  isWasm: boolean;
  isForeign: boolean;
  frames: Map<number | string, Frame | undefined>;
}

export const WASM = "wasm";
/** A library has a dozen frames of JavaScript at most, but any number of wasm. */
const ALL_FRAMES = 200;
const FOREIGN = /[/\\]node_modules[/\\]|^(node|ext|bun):|_bg\.js\b/;
/** Generated JavaScript has one of these, however it is minified. */
const IN_GLUE = /new Int8Array\(|\bRuntimeError\b|\bpostRun\b|__wb(indgen|g)_/;
const FRAMES_TO_GLUE = 6;
const FRAMES_TO_STARTER = 16;
const CONTEXTS = 64;
const MOST_SCRIPTS = 10_000;
const IS_V8 = /* @__PURE__ */ (() => /^\s+at /m.test(stackAbove(stackAbove, 1, true)))();

const scripts = new Map<string, Script>();
const glues = new Set<string | undefined>();
const asyncOrigins = /* @__PURE__ */ new AsyncOrigins((entry) =>
  framesAbove(entry, FRAMES_TO_STARTER).find(
    (frame): frame is Frame => frame !== WASM && !frame.isForeign && !glues.has(frame.file),
  ),
);
let ownFolder: string | undefined;

function asItIs(_error: unknown, frames: unknown): unknown {
  return frames;
}

function rawFrames(entry: Entry, limit: number): RawFrame[] {
  if (IS_V8) {
    const { stackTraceLimit, prepareStackTrace } = Error;
    // These throw where `Error` is frozen, but are far quicker than `Reflect.set`.
    try {
      Error.stackTraceLimit = limit;
      Error.prepareStackTrace = asItIs;
      const holder: { stack?: unknown } = {};
      Error.captureStackTrace(holder, entry);
      if (Array.isArray(holder.stack)) return holder.stack;
    } catch {
    } finally {
      try {
        Error.stackTraceLimit = stackTraceLimit;
        Error.prepareStackTrace = prepareStackTrace;
      } catch {}
    }
  }
  return framesIn(stackAbove(entry, limit, true).trimEnd()).map(([name, place]) =>
    `${name}${place}`.includes("wasm-function") ? "wasm:" : place,
  );
}

function parsePlace(text: string): Place | undefined {
  const [, file, line, column] = /^(?:async )?(.*):(\d+):(\d+)$/.exec(text) ?? [];
  return file ? { file, line: Number(line), column: Number(column) } : undefined;
}

/**
 * A test runner or a loader may have changed the script. Only its printer knows how, and that may
 * be in another realm, so the stack is taken again as text, down to the frame.
 */
function mappedByHost(place: Place, entry: Entry, depth: number): Place | undefined {
  try {
    const printed = stackAbove(entry, depth + 1, false);
    const mapped = parsePlace(framesIn(printed).at(-1)?.[1] ?? "");
    const isSame = mapped?.line === place.line && mapped.column === place.column;
    return isSame && mapped.file === place.file ? undefined : mapped;
  } catch {
    return undefined;
  }
}

function isOwn(file: string): boolean {
  return !!ownFolder && file.startsWith(ownFolder);
}

function isForeign(file: string): boolean {
  if (FOREIGN.test(file) || isOwn(file)) return true;
  return /^https?:/.test(file) && !!globalThis.location && !file.startsWith(`${location.origin}/`);
}

function nameOfScript(raw: RawFrame): string {
  return typeof raw === "string"
    ? raw.replace(/^async |:\d+:\d+$/g, "")
    : (raw.getFileName() ?? "");
}

function scriptOf(raw: RawFrame): Script {
  const name = nameOfScript(raw);
  let script = scripts.get(name);
  if (script) return script;
  if (scripts.size >= MOST_SCRIPTS) scripts.clear();
  const isWasm =
    name.startsWith("wasm:") || (typeof raw !== "string" && `${raw}`.includes("wasm-function["));
  // A built-in, and code made by `new Function`, have no name.
  script = { isWasm, isForeign: !name || isForeign(name), frames: new Map() };
  scripts.set(name, script);
  return script;
}

function describe(raw: RawFrame, script: Script, entry: Entry, depth: number): Frame | undefined {
  const isText = typeof raw === "string";
  const place = parsePlace(
    isText ? raw : `${nameOfScript(raw)}:${raw.getLineNumber()}:${raw.getColumnNumber()}`,
  );
  if (!place) return undefined;
  const { file, line, column } = script.isForeign
    ? place
    : (!isText && mappedByHost(place, entry, depth)) || originOf(place);
  return {
    site: `${file}:${line}:${column}`,
    file,
    script: place.file,
    offset: isText ? undefined : raw.getPosition(),
    isForeign: isForeign(file),
    isOwn: isOwn(file),
  };
}

/** `raw` is at `depth` above the call of `entry`, which is still running. */
function frameOf(raw: RawFrame, script: Script, entry: Entry, depth: number): Frame | undefined {
  const key = typeof raw === "string" ? raw : raw.getPosition();
  if (!script.frames.has(key)) script.frames.set(key, describe(raw, script, entry, depth));
  return script.frames.get(key);
}

function framesOf(raws: RawFrame[], entry: Entry): (Frame | typeof WASM)[] {
  return raws.flatMap((raw, depth) => {
    const script = scriptOf(raw);
    return script.isWasm ? WASM : (frameOf(raw, script, entry, depth) ?? []);
  });
}

/** keyheap is not always under node_modules: it may be linked, or served from a folder. */
function findOwnFolder(): void {
  ownFolder = "";
  const file = callerOf(rawFrames)?.file ?? "";
  ownFolder = /^(.*[/\\])(chunks|library)[/\\][^/\\]+$/.exec(file)?.[1] ?? "";
  scripts.clear();
}

/** The frames above the running call of `entry`, innermost first, without built-ins. */
export function framesAbove(entry: Entry, limit: number): (Frame | typeof WASM)[] {
  if (ownFolder === undefined) findOwnFolder();
  return framesOf(rawFrames(entry, limit), entry);
}

/** The script that called `entry`, perhaps through a built-in such as `then`. */
export function callerOf(entry: Entry): Frame | undefined {
  return framesAbove(entry, 3).find((frame) => frame !== WASM);
}

/** The scripts on the way to the running call of `entry`, innermost first. */
export function loadersOf(entry: Entry): Frame[] {
  return framesAbove(entry, FRAMES_TO_GLUE).filter((frame) => frame !== WASM);
}

/**
 * A module's generated JavaScript. It is the first of the loaders, unless the user has stepped in to
 * instantiate the module, as with Emscripten's `instantiateWasm`.
 */
export function glueAmong(loaders: Frame[]): Frame | undefined {
  const glue = loaders.find(({ file, isForeign }) => {
    const text = isForeign ? "" : sourcesOf(file).script;
    return !text || IN_GLUE.test(text);
  });
  glues.add(glue?.file);
  return glue;
}

/** Finds the first frame outside the library, for the calls of one function. */
export class Locator {
  /** How far up the user has been, by a hash of the calls that came just before. */
  readonly #depths = new Uint8Array(CONTEXTS).fill(1);
  readonly #stopsAtWasm: boolean;

  /** One that `stopsAtWasm` gives `WASM` for a call that the guest made, and not the user. */
  constructor(stopsAtWasm: boolean) {
    this.#stopsAtWasm = stopsAtWasm;
  }

  /** `glue` is the file of generated JavaScript that belongs to the module. */
  locate(entry: Entry, glue: string | undefined, context = 0): Frame | typeof WASM | undefined {
    if (ownFolder === undefined) findOwnFolder();
    const slot = context & (CONTEXTS - 1);
    let frames = rawFrames(entry, this.#depths[slot]);
    let index = this.#search(frames, entry, glue);
    if (index < 0 && frames.length >= this.#depths[slot]) {
      frames = rawFrames(entry, ALL_FRAMES);
      index = this.#search(frames, entry, glue);
      this.#depths[slot] = 1 + (index < 0 ? frames.length : index);
    }
    if (index < 0) return outermost(framesOf(frames, entry).filter((frame) => frame !== WASM));
    const script = scriptOf(frames[index]);
    return script.isWasm ? WASM : frameOf(frames[index], script, entry, index);
  }

  #search(frames: RawFrame[], entry: Entry, glue: string | undefined): number {
    for (let index = 0; index < frames.length; index++) {
      const script = scriptOf(frames[index]);
      if (script.isWasm && this.#stopsAtWasm) return index;
      const frame =
        script.isWasm || script.isForeign
          ? undefined
          : frameOf(frames[index], script, entry, index);
      if (frame && !frame.isForeign && frame.file !== glue) return index;
    }
    return -1;
  }
}

/** In a bundle with no map all frames are the glue's, and a library's own timer has only its own. */
function outermost(frames: Frame[]): Frame | undefined {
  return (
    frames.findLast(({ isForeign }) => !isForeign) ??
    asyncOrigins.current() ??
    frames.findLast(({ file, isOwn }) => !isOwn && !file.startsWith("node:"))
  );
}

export function forgetFrames(): void {
  scripts.clear();
  glues.clear();
  asyncOrigins.stop();
  forgetSourceMaps();
}
