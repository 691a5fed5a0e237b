// Creates a watched library for each wasm instance that the program makes. All watchers share one
// tracker, so that each global is patched only once.

import type { EntryPoint } from "../core/sites.js";
import { WASM_PAGE } from "../core/source.js";
import { WATCHER_HOOKS, type WatcherHooks } from "../features/tracking/watcher-hooks.js";
import { DeletedObjects } from "../sanitizer/deleted-objects.js";
import type { HeapError } from "../types/error.js";
import { BINDGEN, type Obstacle } from "./allocators.js";
import { walkerOf } from "./choose-walker.js";
import { acceptWrappers, type WasmFunction, wrapTable } from "./funcrefs.js";
import { GlobalPatches } from "./globals.js";
import { type Caught, engine, listen } from "./intercept.js";
import { ObjectTracker } from "./objects/index.js";
import type { LibraryObject } from "./objects/library-object.js";
import { allocateForHeap, onNextAllocation, Recorder } from "./recorder.js";
import { SanitizedLibrary } from "./sanitizing.js";
import { sizeOf } from "./sizes.js";
import {
  type CallPath,
  forgetFrames,
  framesAbove,
  glueAmong,
  pathAmong,
  type StackFrame,
  WASM,
} from "./stacks.js";
import {
  isThreadOfLibrary,
  joinAsThread,
  keepReading,
  shareWithThreads,
} from "./threaded-builds.js";
import { type ThreadedLibrary, ThreadLog } from "./threads.js";
import { isShared } from "./walkers.js";
import { WatchedLibrary } from "./watched-library.js";

/** What the tracker needs of a watcher. */
export interface Subscriber {
  readonly interval: number;
  readonly sanitizes: boolean;
  /** The sanitizer has found an error. */
  failed(error: HeapError): void;
  /** Whether a scope is open. */
  readonly wantsOwners: boolean;
  readonly libraries: readonly WatchedLibrary[];
  ignores(name: string): boolean;
  /** `path` is the line that loaded it. */
  add(library: WatchedLibrary, path: CallPath | undefined): void;
  made(handle: object, object: LibraryObject): void;
  /** Passes a threaded library on to the workers. Returns false if they are not watched. */
  shareWithWorkers(library: ThreadedLibrary): boolean;
  /** The threaded libraries that this thread's parent has passed on, oldest first. */
  sharedByParent(): ThreadedLibrary[];
  /** A library that was never caught is in use. */
  missed(name: string): void;
}

const COMPILED_EARLIER: Obstacle = {
  allocator: "unknown",
  cause: "was compiled before watch() was called, or in another thread",
  advice: "Call watch() first, and compile the module here.",
};
const NOT_REWRITTEN = "was compiled before watch({ sanitize: true }) was called";
/** wasm-bindgen calls these around a function, to pass its arguments and free its result. */
const PRELUDE = /^__wbindgen_(?!start)/;
/** Matches an import or an export of any module that comes with generated JavaScript. */
const GENERATED = /^(a\.[\w$]+|.*\b(_*emscripten_|_embind_|__syscall|__wb(indgen|g)_).*)$/;

/** A library is named after its package, or else after the file of its module or of its loader. */
function libraryNameOf(loader: StackFrame | undefined, moduleName?: string): string {
  // `instantiateGuest` has loaded it for the program.
  if (loader?.package === "keyheap") return moduleName ?? "a guest";
  // Node has loaded it for an `import`, and does not say from which file.
  if (loader?.file.startsWith("node:")) return moduleName ?? "an imported module";
  const file = /[^/\\]*$/.exec((loader?.file ?? "").replace(/[?#].*/, ""))?.[0];
  return loader?.package ?? moduleName ?? (file || "a module");
}

export class InstanceTracker {
  static #current: InstanceTracker | undefined;

  readonly #subscribers = new Set<Subscriber>();
  readonly #patches = new GlobalPatches();
  readonly #objects: ObjectTracker;
  readonly #deleted = new DeletedObjects((holder, key, make) =>
    this.#patches.replace(holder as Record<string, Parameters<typeof make>[0]>, key, make),
  );
  readonly #stopListening: () => void;
  /** The memories of all instances that were caught, keyheap's own and ignored ones included. */
  readonly #knownMemories = new WeakSet<WebAssembly.Memory>();
  /**
   * The libraries in each memory, newest last. An ignored one leaves an empty list. This is what
   * keeps a library alive for exactly as long as its memory, since watchers hold it only weakly.
   */
  readonly #librariesByMemory = new WeakMap<WebAssembly.Memory, WatchedLibrary[]>();

  /** Returns what ends the subscription. */
  static subscribe(subscriber: Subscriber): () => void {
    InstanceTracker.#current ??= new InstanceTracker();
    const tracker = InstanceTracker.#current;
    tracker.#subscribers.add(subscriber);
    return () => tracker.#unsubscribe(subscriber);
  }

  /** False where built-ins are frozen. */
  static get seesObjects(): boolean {
    return !!InstanceTracker.#current && InstanceTracker.#current.#objects.isOn;
  }

  constructor() {
    const subscribers = this.#subscribers;
    this.#stopListening = listen({
      needs: "hooks",
      get wantsChecks() {
        return [...subscribers].some(({ sanitizes }) => sanitizes);
      },
      caught: (caught) => this.#catch(caught),
      ownMemory: (memory) => this.#knownMemories.add(memory),
    });
    this.#objects = new ObjectTracker({
      patches: this.#patches,
      get wantsOwners() {
        for (const subscriber of subscribers) if (subscriber.wantsOwners) return true;
        return false;
      },
      made: (handle, object) => {
        const library = this.#librariesByMemory.get(object.recorder.memory)?.at(-1);
        library?.sanitizing?.made(handle, object, this.#deleted);
        for (const subscriber of subscribers) subscriber.made(handle, object);
      },
      missed: (caller) => this.#missedAt(caller),
    });
    acceptWrappers(this.#patches);
    this.#noticeGrowth();
    const overseer: WatcherHooks = {
      sizeOf: (resource, memory) =>
        sizeOf(
          resource,
          memory,
          [...subscribers].flatMap(({ libraries }) => libraries),
        ),
      forHeap: allocateForHeap,
    };
    this.#patches.define(globalThis, WATCHER_HOOKS, { value: overseer });
  }

  #unsubscribe(leaving: Subscriber): void {
    if (!this.#subscribers.delete(leaving)) return;
    const wanted = new Set([...this.#subscribers].flatMap(({ libraries }) => libraries));
    for (const library of leaving.libraries) if (!wanted.has(library)) library.stop();
    if (this.#subscribers.size) return;
    this.#patches.undo();
    this.#stopListening();
    forgetFrames();
    onNextAllocation(undefined);
    InstanceTracker.#current = undefined;
  }

  #catch(caught: Caught): void {
    const { module, memory, loaders, shown, allocator = COMPILED_EARLIER } = caught;
    const isKnown = "roles" in allocator;
    const isSideModule = !isKnown && this.#librariesByMemory.has(memory);
    this.#knownMemories.add(memory);
    if (isSideModule) this.#librariesByMemory.get(memory)?.at(-1)?.addSideModule(caught);
    if (!isSideModule && isThreadOfLibrary(caught)) {
      this.#librariesByMemory.set(memory, []);
      joinAsThread(
        caught,
        [...this.#subscribers].flatMap((subscriber) => subscriber.sharedByParent()),
      );
      return;
    }
    if (isSideModule || !Object.values(shown).some((value) => typeof value === "function")) return;
    const neighbours = this.#librariesByMemory.get(memory) ?? [];
    this.#librariesByMemory.set(memory, neighbours);

    const imports = engine.Module.imports(module).map(({ module, name }) => `${module}.${name}`);
    const hasGlue = [...imports, ...Object.keys(shown)].some((name) => GENERATED.test(name));
    const glue = hasGlue ? glueAmong(loaders) : undefined;
    const loader = glue && !glue.file.startsWith("node:") ? glue : loaders[0];
    const name = libraryNameOf(loader, caught.name);
    const subscribers = [...this.#subscribers].filter((subscriber) => !subscriber.ignores(name));
    if (!subscribers.length) {
      this.#objects.bindgen.caught(Object.keys(shown), undefined);
      return;
    }
    const sanitizers = subscribers.filter(({ sanitizes }) => sanitizes);
    const sanitizing =
      isKnown && sanitizers.length && caught.rewriting
        ? new SanitizedLibrary(name, caught, caught.rewriting, (error) => {
            for (const subscriber of sanitizers) subscriber.failed(error);
          })
        : undefined;
    const hiddenHeaders =
      sanitizing && ((address: number) => sanitizing.sanitizer.hiddenHeader(address));
    const walker = isKnown ? walkerOf(allocator, caught, hiddenHeaders) : undefined;
    const threadLog = isKnown && isShared(memory) ? new ThreadLog() : undefined;
    const obstacle = isKnown
      ? threadLog &&
        shareWithThreads(caught, allocator, threadLog, subscribers, !!walker?.knowsExtent)
      : allocator;
    const recorder = new Recorder({
      memory,
      probes: caught.probes,
      walker: obstacle ? undefined : walker && sanitizing ? sanitizing.filter(walker) : walker,
      threadLog,
      frameNamer: caught.frameNamer,
      glue: glue?.file,
      dataEnd: caught.dataEnd ?? 0,
      // A report of the sanitizer needs the site of whichever block it is about.
      interval: sanitizing ? 1 : Math.min(...subscribers.map(({ interval }) => interval)),
    });
    if (threadLog) keepReading(recorder.reference);
    // The program sees the instance's own exports if the module was not patched.
    if (caught.prefix) this.#wrapFunctions(caught, recorder);
    sanitizing?.start(recorder, caught, this.#deleted);
    this.#objects.bindgen.caught(Object.keys(shown), obstacle ? undefined : recorder);
    const sanitizer = sanitizers.length
      ? (sanitizing ?? caught.unsuitable ?? NOT_REWRITTEN)
      : undefined;
    const allocatorName = isKnown ? allocator.name : allocator.allocator;
    const inPage =
      !loader?.package && /^https?:/.test(loader?.file ?? "") ? loader.site : undefined;
    const library = new WatchedLibrary(name, allocatorName, recorder, obstacle, sanitizer, inPage);
    neighbours.push(library);
    const path = pathAmong(loaders, glue?.file);
    for (const subscriber of subscribers) subscriber.add(library, path);
  }

  #wrapFunctions({ shown, functionTables }: Caught, recorder: Recorder): void {
    // Sampling takes few stacks, so there a wrapper is worth its cost only to find objects.
    const isBindgen = Object.keys(shown).some((key) => BINDGEN.test(key));
    if (recorder.interval === 1 || isBindgen || this.#objects.webIdl.isInUse) {
      for (const [key, value] of Object.entries(shown))
        if (typeof value === "function")
          shown[key] = recorder.wrap(value as WasmFunction, PRELUDE.test(key));
    }
    for (const table of functionTables) wrapTable(table, (original) => recorder.wrap(original));
  }

  /** Emscripten grows a memory from JavaScript, and not with an instruction. */
  #noticeGrowth(): void {
    const notice = (
      memory: WebAssembly.Memory,
      bytes: number,
      isRefused: boolean,
      entry: EntryPoint,
    ): void => {
      if (this.#patches.isUndone) return;
      this.#librariesByMemory.get(memory)?.at(-1)?.recorder.grew(bytes, isRefused, entry);
      if (isRefused || this.#knownMemories.has(memory)) return;
      // This is how a library that was loaded too early gives itself away.
      this.#knownMemories.add(memory);
      const [first, ...rest] = framesAbove(entry, 4);
      if (first && first !== WASM && rest.includes(WASM) && !first.isOwn) this.#missedAt(first);
    };
    this.#patches.replace(WebAssembly.Memory.prototype, "grow", (original) => {
      function grow(this: WebAssembly.Memory, pages: number): number {
        let pagesBefore: number | undefined;
        try {
          pagesBefore = original.call(this, pages);
          return pagesBefore;
        } finally {
          const bytes =
            pagesBefore === undefined
              ? 0
              : this.buffer.byteLength - Number(pagesBefore) * WASM_PAGE;
          notice(this, bytes, pagesBefore === undefined, grow);
        }
      }
      return grow;
    });
  }

  #missedAt(frame: StackFrame | undefined): void {
    const name = libraryNameOf(frame);
    for (const subscriber of this.#subscribers)
      if (!subscriber.ignores(name)) subscriber.missed(name);
  }
}
