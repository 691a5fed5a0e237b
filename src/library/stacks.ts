// Finds the program's own lines in a stack that runs through a library. Taking stacks is most of what
// watching costs, and the cost grows with each frame, so no more frames are taken than are needed.

import { type EntryPoint, framesIn, type Site, stackAbove } from "../core/sites.js";
import { AsyncOrigins } from "./async-origins.js";
import {
  forgetSourceMaps,
  originOf,
  originOfEvaluated,
  type SourcePosition,
  sourcesOf,
} from "./source-maps.js";

export interface StackFrame {
  site: Site;
  /** After source maps. */
  file: string;
  /** The script as the engine knows it, and in V8 the offset there. */
  script: string;
  offset: number | undefined;
  /** In a package, the host, keyheap, or a script from another origin. */
  isForeign: boolean;
  /** The name of the package that the file is in, if any. */
  package: string | undefined;
  /** In keyheap itself. */
  isOwn: boolean;
}

/** A line of the program with its callers. There is one object for each different list of frames. */
export class CallPath {
  /** The frame of the site. */
  readonly frame: StackFrame;
  readonly site: Site;
  /** All its frames as text, innermost first, or `undefined` if there is only the site. */
  readonly stack: string[] | undefined;
  /** The path of the same site without any other frame. */
  readonly bare: CallPath;
  #withCaller: Map<StackFrame, CallPath> | undefined;
  #withCallee: Map<StackFrame, CallPath> | undefined;

  constructor(frame: StackFrame, stack?: string[], bare?: CallPath) {
    this.frame = frame;
    this.site = frame.site;
    this.stack = stack;
    this.bare = bare ?? this;
  }

  calledFrom(caller: StackFrame): CallPath {
    this.#withCaller ??= new Map();
    return this.#withCaller.get(caller) ?? this.#add(this.#withCaller, caller, [], [caller.site]);
  }

  calling(callee: StackFrame): CallPath {
    this.#withCallee ??= new Map();
    return this.#withCallee.get(callee) ?? this.#add(this.#withCallee, callee, [callee.site], []);
  }

  #add(
    known: Map<StackFrame, CallPath>,
    frame: StackFrame,
    inner: string[],
    outer: string[],
  ): CallPath {
    const path = new CallPath(
      this.frame,
      [...inner, ...(this.stack ?? [this.site]), ...outer],
      this.bare,
    );
    known.set(frame, path);
    return path;
  }
}

/** Stands in for a line where one of a library's own threads has allocated. */
export const OTHER_THREADS: CallPath = /* @__PURE__ */ new CallPath({
  site: "Another thread",
  file: "",
  script: "",
  offset: undefined,
  package: undefined,
  isForeign: true,
  isOwn: false,
});

/** Where a call into wasm came from. */
export interface CallLocation {
  path: CallPath;
  /** The frame of a package's JavaScript that made the call, if the program did not do so itself. */
  packageFrame: StackFrame | undefined;
  /** How many frames lie between the program's line and wasm. */
  depth: number;
}

/** What V8 passes to `prepareStackTrace`. Other engines give only a place, as text. */
type RawFrame =
  (NodeJS.CallSite & { getPosition(): number; getScriptNameOrSourceURL(): string | null }) | string;

interface Script {
  name: string;
  isWasm: boolean;
  isForeign: boolean;
  frames: Map<number | string, StackFrame | undefined>;
}

export const WASM = "wasm";
/** A library has a dozen frames of JavaScript at most, but any number of wasm. */
const ALL_FRAMES = 200;
const FOREIGN = /[/\\]node_modules[/\\]|^(node|ext|bun):|_bg\.js\b/;
/** The bundle of keyheap that is put into a page and its workers has this in its name. */
const AGENT_SCRIPT = "keyheap-agent";
/** Vite bundles packages ahead in development, and only a source map says which one a frame is in. */
const PREBUNDLED = /^https?:.*\/\.vite\/deps\//;
const PACKAGE = /.*\/node_modules\/(?!\.)((@[^/]+\/)?[^/?#]+)/;
/** Generated JavaScript has one of these, however it is minified. */
const IN_GLUE = /new Int8Array\(|\bRuntimeError\b|\bpostRun\b|__wb(indgen|g)_/;
const FRAMES_TO_GLUE = 6;
const FRAMES_TO_ASYNC_ORIGIN = 16;
/** How many frames above the program's innermost line are searched for its callers. */
const CALLER_FRAMES = 3;
const FRAMES_IN_BUNDLE = 32;
const CONTEXTS = 64;
const MOST_SCRIPTS = 10_000;
const IS_V8 = /* @__PURE__ */ (() => /^\s+at /m.test(stackAbove(stackAbove, 1, true)))();

const scripts = new Map<string, Script>();
const glues = new Set<string | undefined>();
const paths = new WeakMap<StackFrame, CallPath>();
const asyncOrigins = /* @__PURE__ */ new AsyncOrigins(programFrameAbove);
let ownFolder: string | undefined;

function pathOf(frame: StackFrame): CallPath {
  let path = paths.get(frame);
  if (!path) {
    path = new CallPath(frame);
    paths.set(frame, path);
  }
  return path;
}

/** The innermost line of the program. A promise that wasm makes has many wasm frames below that. */
function programFrameAbove(entry: EntryPoint): StackFrame | undefined {
  const isProgram = (frame: StackFrame | typeof WASM): frame is StackFrame =>
    frame !== WASM && !frame.isForeign && !glues.has(frame.file);
  const near = framesAbove(entry, FRAMES_TO_ASYNC_ORIGIN);
  const isInWasm = near.includes(WASM);
  return (
    near.find(isProgram) ?? (isInWasm ? framesAbove(entry, ALL_FRAMES).find(isProgram) : undefined)
  );
}

function asItIs(_error: unknown, frames: unknown): unknown {
  return frames;
}

function rawFrames(entry: EntryPoint, limit: number): RawFrame[] {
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

export function parsePlace(text: string): SourcePosition | undefined {
  const [, file, line, column] = /^(?:async )?(.*):(\d+):(\d+)$/.exec(text) ?? [];
  return file ? { file, line: Number(line), column: Number(column) } : undefined;
}

/**
 * A test runner or a loader may have changed the script. Only its printer knows how, and that may
 * be in another realm, so the stack is taken again as text, down to the frame.
 */
function mappedByHost(
  place: SourcePosition,
  entry: EntryPoint,
  depth: number,
): SourcePosition | undefined {
  try {
    const printed = stackAbove(entry, depth + 1, false);
    const mapped = parsePlace(framesIn(printed).at(-1)?.[1] ?? "");
    const isSame = mapped?.line === place.line && mapped.column === place.column;
    return isSame && mapped.file === place.file ? undefined : mapped;
  } catch {
    return undefined;
  }
}

export function packageOf(file: string): string | undefined {
  return PACKAGE.exec(file.replaceAll("\\", "/"))?.[1];
}

function isOwn(file: string): boolean {
  return file.includes(AGENT_SCRIPT) || (!!ownFolder && file.startsWith(ownFolder));
}

export function isForeign(file: string): boolean {
  if (FOREIGN.test(file) || isOwn(file)) return true;
  return /^https?:/.test(file) && !!globalThis.location && !file.startsWith(`${location.origin}/`);
}

function nameOfScript(raw: RawFrame): string {
  return typeof raw === "string"
    ? raw.replace(/^async |:\d+:\d+$/g, "")
    : (raw.getScriptNameOrSourceURL() ?? "");
}

function scriptOf(raw: RawFrame): Script {
  const name = nameOfScript(raw);
  let script = scripts.get(name);
  if (script) return script;
  if (scripts.size >= MOST_SCRIPTS) scripts.clear();
  const isWasm =
    name.startsWith("wasm:") || (typeof raw !== "string" && `${raw}`.includes("wasm-function["));
  // A built-in has no name, and neither has evaluated code without a `sourceURL`.
  script = { name, isWasm, isForeign: !name || isForeign(name), frames: new Map() };
  scripts.set(name, script);
  return script;
}

/** The program's scripts, one of which may hold the text of evaluated code. */
function possibleBundles(): string[] {
  const inPage = Array.from(globalThis.document?.scripts ?? [], ({ src }) => src);
  const known = [
    globalThis.process?.argv?.[1] ?? globalThis.location?.href ?? "",
    ...inPage,
    ...scripts.keys(),
  ];
  return [...new Set(known)].filter(
    (name) => /^(file:|https?:|\/|\w:\\)/.test(name) && !isForeign(name),
  );
}

function describeFrame(
  raw: RawFrame,
  script: Script,
  entry: EntryPoint,
  depth: number,
): StackFrame | undefined {
  const isText = typeof raw === "string";
  const place = parsePlace(
    isText ? raw : `${nameOfScript(raw)}:${raw.getLineNumber()}:${raw.getColumnNumber()}`,
  );
  if (!place) return undefined;
  const isMapped = !script.isForeign || PREBUNDLED.test(script.name);
  const mappedHere = (): SourcePosition =>
    !isText && raw.isEval() ? originOfEvaluated(place, possibleBundles) : originOf(place);
  const { file, line, column } = isMapped
    ? (!isText && mappedByHost(place, entry, depth)) || mappedHere()
    : place;
  return {
    site: `${file}:${line}:${column}`,
    file,
    script: place.file,
    offset: isText ? undefined : raw.getPosition(),
    isForeign: isForeign(file),
    package: packageOf(file),
    isOwn: isOwn(file),
  };
}

/** `raw` is at `depth` above the call of `entry`, which is still running. */
function frameOf(
  raw: RawFrame,
  script: Script,
  entry: EntryPoint,
  depth: number,
): StackFrame | undefined {
  const key = typeof raw === "string" ? raw : raw.getPosition();
  if (!script.frames.has(key)) script.frames.set(key, describeFrame(raw, script, entry, depth));
  return script.frames.get(key);
}

function framesOf(raws: RawFrame[], entry: EntryPoint): (StackFrame | typeof WASM)[] {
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

/** The folder of keyheap's build, as a path or a URL. It is empty if keyheap has been bundled. */
export function folderOfKeyheap(): string {
  if (ownFolder === undefined) findOwnFolder();
  return ownFolder as string;
}

/** The frames above the running call of `entry`, innermost first, without built-ins. */
export function framesAbove(entry: EntryPoint, limit: number): (StackFrame | typeof WASM)[] {
  if (ownFolder === undefined) findOwnFolder();
  return framesOf(rawFrames(entry, limit), entry);
}

/** The script that called `entry`, perhaps through a built-in such as `then`. */
export function callerOf(entry: EntryPoint): StackFrame | undefined {
  return framesAbove(entry, 3).find((frame) => frame !== WASM);
}

/**
 * The scripts on the way to the running call of `entry`, innermost first: the nearest ones whoever
 * they belong to, and then the program's own. A loader may have been set going through promises.
 */
export function loadersOf(entry: EntryPoint): StackFrame[] {
  const frames = framesAbove(entry, ALL_FRAMES).filter((frame) => frame !== WASM);
  const further = frames.slice(FRAMES_TO_GLUE).filter(({ isForeign }) => !isForeign);
  const loaders = [...frames.slice(0, FRAMES_TO_GLUE), ...further.slice(0, CALLER_FRAMES)];
  const hasProgram = loaders.some(({ isForeign, file }) => !isForeign && !glues.has(file));
  const origin = hasProgram || !loaders[0]?.package ? undefined : asyncOrigins.current();
  return origin ? [...loaders, origin] : loaders;
}

/** The program's line among a module's loaders, or else the outermost line of a package. */
export function pathAmong(loaders: StackFrame[], glue: string | undefined): CallPath | undefined {
  const own = loaders.filter(({ isForeign, file }) => !isForeign && file !== glue);
  const [site = loaders.findLast((frame) => frame.package), ...callers] = own.slice(
    0,
    1 + CALLER_FRAMES,
  );
  return site && callers.reduce((path, caller) => path.calledFrom(caller), pathOf(site));
}

/**
 * A module's generated JavaScript. It is the first of the loaders, unless the user has stepped in to
 * instantiate the module, as with Emscripten's `instantiateWasm`.
 */
export function glueAmong(loaders: StackFrame[]): StackFrame | undefined {
  const glue = loaders.slice(0, FRAMES_TO_GLUE).find(({ file, isForeign }) => {
    const text = isForeign ? "" : sourcesOf(file).script;
    return !text || IN_GLUE.test(text);
  });
  glues.add(glue?.file);
  return glue;
}

/** Finds the program's lines above a library's frames, for the calls of one wasm function. */
export class Locator {
  /** How many frames were needed before, by a hash of the calls that came just before this one. */
  readonly #limits = new Uint8Array(CONTEXTS).fill(1 + CALLER_FRAMES);
  readonly #glue: string | undefined;
  readonly #stopsAtWasm: boolean;

  /**
   * `glue` is the file of generated JavaScript that belongs to the module. A locator that
   * `stopsAtWasm` returns `WASM` for a call that the library made into itself.
   */
  constructor(glue: string | undefined, stopsAtWasm = false) {
    this.#glue = glue;
    this.#stopsAtWasm = stopsAtWasm;
  }

  locate(entry: EntryPoint, context = 0): CallLocation | typeof WASM | undefined {
    if (ownFolder === undefined) findOwnFolder();
    const slot = context & (CONTEXTS - 1);
    const limit = this.#limits[slot];
    const frames = rawFrames(entry, limit);
    const found = this.#read(frames, entry);
    const isCutOff =
      frames.length >= limit &&
      (!found || (found !== WASM && found.depth + CALLER_FRAMES >= limit));
    if (!isCutOff) return found ?? this.#fallBack(frames, entry);
    const all = rawFrames(entry, ALL_FRAMES);
    const deeper = this.#read(all, entry);
    if (deeper === WASM) this.#limits[slot] = 1 + all.findIndex((raw) => scriptOf(raw).isWasm);
    else this.#limits[slot] = 1 + (deeper ? deeper.depth + CALLER_FRAMES : all.length);
    return deeper ?? this.#fallBack(all, entry);
  }

  /** Asks the engine about each frame only once, since each question is a call into C++. */
  #read(frames: RawFrame[], entry: EntryPoint): CallLocation | typeof WASM | undefined {
    let path: CallPath | undefined;
    let packageFrame: StackFrame | undefined;
    let depth = 0;
    for (let index = 0; index < frames.length && index <= depth + CALLER_FRAMES; index++) {
      if (!path) depth = index;
      const script = scriptOf(frames[index]);
      if (script.isWasm && this.#stopsAtWasm && !path) return WASM;
      const mayBeBetterInPackage = !path && this.#mayReplace(packageFrame, script);
      if (script.isWasm || (script.isForeign && !mayBeBetterInPackage)) continue;
      const frame = frameOf(frames[index], script, entry, index);
      if (!frame) continue;
      if (!frame.isForeign && frame.file !== this.#glue)
        path = path?.calledFrom(frame) ?? pathOf(frame);
      else if (
        mayBeBetterInPackage &&
        frame.package &&
        !frame.isOwn &&
        !(packageFrame && frame.file === this.#glue)
      )
        packageFrame = frame;
    }
    return path && { path, packageFrame, depth };
  }

  /** The frame to name in a package is the innermost of its handwritten code, or else of its glue. */
  #mayReplace(known: StackFrame | undefined, script: Script): boolean {
    return (
      !known || (known.file === this.#glue && (known.script !== script.name || !script.isForeign))
    );
  }

  #fallBack(raws: RawFrame[], entry: EntryPoint): CallLocation | undefined {
    const frames = framesOf(raws, entry).filter((frame) => frame !== WASM);
    const path = fallbackAmong(frames);
    const inPackages = frames.filter((frame) => frame.package && !frame.isOwn);
    const packageFrame = inPackages.find(({ file }) => file !== this.#glue) ?? inPackages[0];
    return path && { path, packageFrame, depth: raws.length };
  }
}

/**
 * The best site for a stack with no line of the program. In a bundle without a source map every
 * frame looks like glue, and a callback that a library has queued has only the library's frames.
 */
function fallbackAmong(frames: StackFrame[]): CallPath | undefined {
  const [outermost, ...inner] = frames
    .filter(({ isForeign }) => !isForeign)
    .slice(0, FRAMES_IN_BUNDLE)
    .reverse();
  // The inner frames are kept, so that a source map which is applied later can choose among them.
  if (outermost) return inner.reduce((path, callee) => path.calling(callee), pathOf(outermost));
  const frame =
    asyncOrigins.current() ??
    frames.findLast(({ file, isOwn }) => !isOwn && !file.startsWith("node:"));
  return frame && pathOf(frame);
}

export function forgetFrames(): void {
  scripts.clear();
  glues.clear();
  asyncOrigins.stop();
  forgetSourceMaps();
}
