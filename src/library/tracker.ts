// Makes guests of instances. All watchers share one, so that a global is changed only once.

import type { Entry } from "../core/sites.js";
import { WASM_PAGE } from "../core/source.js";
import { OVERSEER, type Overseer } from "../heap/overseer.js";
import { type Allocator, BINDGEN, type Obstacle } from "./allocators.js";
import { acceptWrappers, type WasmFunction, wrapTable } from "./funcrefs.js";
import { GlobalPatches } from "./globals.js";
import { type Caught, engine, listen } from "./intercept.js";
import { ObjectTracker } from "./objects/index.js";
import type { LibraryObject } from "./objects/library-object.js";
import { Recorder } from "./recorder.js";
import { sizeOf } from "./sizes.js";
import { type Frame, forgetFrames, framesAbove, glueAmong, WASM } from "./stacks.js";
import { type Sizer, walkerFor } from "./walkers.js";
import { type Hooked, WatchedLibrary } from "./watched-library.js";

export interface Subscriber {
  readonly interval: number;
  /** Whether a scope is open. */
  readonly wantsOwners: boolean;
  readonly guests: readonly WatchedLibrary[];
  ignores(name: string): boolean;
  add(guest: WatchedLibrary): void;
  made(wrapper: object, made: LibraryObject): void;
  /** A library that was never caught is in use. */
  missed(name: string): void;
}

const COMPILED_EARLIER: Obstacle = {
  allocator: "unknown",
  cause: "was compiled before watch() was called, or in another thread",
  advice: "Call watch() first, and compile the module here.",
};
/** wasm-bindgen calls these around a function, to pass its arguments and free its result. */
const PRELUDE = /^__wbindgen_(?!start)/;
/** Of the imports or exports of a module that comes with generated JavaScript. */
const GENERATED = /^(a\.[\w$]+|.*\b(_*emscripten_|_embind_|__syscall|__wb(indgen|g)_).*)$/;

/** Its package, or else the file of the module or of its loader. */
function nameOf(caller: Frame | undefined, own?: string): string {
  const path = (caller?.file ?? "").replace(/[?#].*/, "").replaceAll("\\", "/");
  const [, name] = /.*\/node_modules\/(?!\.)((@[^/]+\/)?[^/]+)/.exec(path) ?? [];
  // instantiateGuest has loaded it for the program.
  if (name === "keyheap") return own ?? "a guest";
  return name ?? own ?? (path.slice(path.lastIndexOf("/") + 1) || "a module");
}

export class InstanceTracker {
  static #current: InstanceTracker | undefined;

  readonly #subscribers = new Set<Subscriber>();
  readonly #patches = new GlobalPatches();
  readonly #objects: ObjectTracker;
  readonly #stopListening: () => void;
  readonly #knownMemories = new WeakSet<WebAssembly.Memory>();
  readonly #guestMemories = new WeakSet<WebAssembly.Memory>();
  readonly #grownByScript = new WeakMap<WebAssembly.Memory, number>();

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
      caught: (caught) => this.#catch(caught),
      ownMemory: (memory) => this.#knownMemories.add(memory),
    });
    this.#objects = new ObjectTracker({
      patches: this.#patches,
      get wantsOwners() {
        for (const subscriber of subscribers) if (subscriber.wantsOwners) return true;
        return false;
      },
      made(wrapper, made) {
        for (const subscriber of subscribers) subscriber.made(wrapper, made);
      },
      stranger: (caller) => this.#missedAt(caller),
    });
    acceptWrappers(this.#patches);
    this.#noticeGrowth();
    const overseer: Overseer = {
      sizeOf: (resource, memory) =>
        sizeOf(
          resource,
          memory,
          [...subscribers].flatMap(({ guests }) => guests),
        ),
      forHeap(allocate) {
        Recorder.isForHeap = true;
        try {
          return allocate();
        } finally {
          Recorder.isForHeap = false;
        }
      },
    };
    this.#patches.define(globalThis, OVERSEER, { value: overseer });
  }

  #unsubscribe(leaving: Subscriber): void {
    if (!this.#subscribers.delete(leaving)) return;
    const wanted = new Set([...this.#subscribers].flatMap(({ guests }) => guests));
    for (const guest of leaving.guests) if (!wanted.has(guest)) guest.stop();
    if (this.#subscribers.size) return;
    this.#patches.undo();
    this.#stopListening();
    forgetFrames();
    Recorder.beforeNextAllocation = undefined;
    InstanceTracker.#current = undefined;
  }

  #catch(caught: Caught): void {
    const { module, memory, loaders, shown, allocator = COMPILED_EARLIER } = caught;
    const isKnown = "roles" in allocator;
    const isSideModule = !isKnown && this.#guestMemories.has(memory);
    this.#knownMemories.add(memory);
    if (isSideModule || !Object.values(shown).some((value) => typeof value === "function")) return;
    this.#guestMemories.add(memory);
    const imports = engine.Module.imports(module).map(({ module, name }) => `${module}.${name}`);
    const hasGlue = [...imports, ...Object.keys(shown)].some((name) => GENERATED.test(name));
    const glue = hasGlue ? glueAmong(loaders) : undefined;
    const name = nameOf(glue && !glue.file.startsWith("node:") ? glue : loaders[0], caught.name);
    const subscribers = [...this.#subscribers].filter((subscriber) => !subscriber.ignores(name));
    const interval = Math.min(...subscribers.map(({ interval }) => interval));
    const hooked =
      isKnown && subscribers.length ? this.#hook(caught, allocator, interval) : undefined;
    if (hooked) hooked.recorder.glue = glue?.file;
    this.#objects.bindgen.caught(Object.keys(shown), hooked?.recorder);
    if (!subscribers.length) return;
    const guest = isKnown
      ? new WatchedLibrary(name, memory, allocator.name, hooked as Hooked)
      : new WatchedLibrary(name, memory, allocator.allocator, allocator);
    // The instance holds its hook, and so keeps its guest for a watcher that holds that weakly.
    if (hooked) hooked.recorder.keeps = guest;
    for (const subscriber of subscribers) subscriber.add(guest);
  }

  #hook(caught: Caught, allocator: Allocator, interval: number): Hooked {
    const { exports, shown, memory, probes, sizer, functionTables } = caught;
    const recorder = new Recorder(
      walkerFor(allocator, memory, sizer ? (exports[sizer] as Sizer) : undefined),
      interval,
    );

    // Sampling takes few stacks, so there a wrapper is worth its cost only to find objects.
    const isBindgen = Object.keys(shown).some((key) => BINDGEN.test(key));
    if (interval === 1 || isBindgen || this.#objects.webIdl.isInUse) {
      for (const [key, value] of Object.entries(shown))
        if (typeof value === "function")
          shown[key] = recorder.wrap(value as WasmFunction, PRELUDE.test(key));
    }
    for (const table of functionTables) wrapTable(table, (original) => recorder.wrap(original));

    probes.onAllocation(recorder.hook);
    const ownBytes = (): number =>
      memory.buffer.byteLength - (this.#grownByScript.get(memory) ?? 0);
    const initial = ownBytes();
    return {
      recorder,
      arm: (isOn) => probes.onAllocation(isOn ? recorder.hook : undefined),
      grownBytes: () => ownBytes() - initial,
    };
  }

  /** An Emscripten library that was loaded too early gives itself away when its memory grows. */
  #noticeGrowth(): void {
    const notice = (memory: WebAssembly.Memory, entry: Entry): void => {
      if (this.#patches.isUndone || this.#knownMemories.has(memory)) return;
      this.#knownMemories.add(memory);
      const [first, ...rest] = framesAbove(entry, 4);
      if (first && first !== WASM && rest.includes(WASM) && !first.isOwn) this.#missedAt(first);
    };
    const grownByScript = this.#grownByScript;
    this.#patches.replace(WebAssembly.Memory.prototype, "grow", (original) => {
      function grow(this: WebAssembly.Memory, pages: number): number {
        const before = original.call(this, pages);
        const growth = this.buffer.byteLength - before * WASM_PAGE;
        grownByScript.set(this, growth + (grownByScript.get(this) ?? 0));
        notice(this, grow);
        return before;
      }
      return grow;
    });
  }

  #missedAt(frame: Frame | undefined): void {
    const name = nameOf(frame);
    for (const subscriber of this.#subscribers)
      if (!subscriber.ignores(name)) subscriber.missed(name);
  }
}
