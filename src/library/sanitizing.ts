// Joins the sanitizer to the watcher, which tells it the lines and the classes for its reports.

import type { DeletedObjects } from "../sanitizer/deleted-objects.js";
import type { FaultPlace } from "../sanitizer/findings.js";
import type { Rewriting } from "../sanitizer/rewrite/index.js";
import { Sanitizer } from "../sanitizer/sanitizer.js";
import { runningFunctions } from "../sanitizer/wasm-stack.js";
import { demangleRust } from "../symbols/demangle.js";
import type { HeapError } from "../types/error.js";
import { BINDGEN } from "./allocators.js";
import { standIn, type WasmFunction } from "./funcrefs.js";
import { type Caught, engine } from "./intercept.js";
import type { LibraryObject } from "./objects/library-object.js";
import type { Recorder } from "./recorder.js";
import type { HeapWalker, Totals } from "./walkers.js";

/** The next walk waits for this many allocations for each block that the last one visited. */
const ALLOCATIONS_PER_STEP = 4;
/** It never waits for more than this many, since each takes memory in the watcher's log. */
const MOST_BETWEEN_WALKS = 1 << 18;

/** Lists the blocks as the program has them: without guards or the quarantine. */
class ProgramsBlocks implements HeapWalker {
  readonly knowsExtent: boolean;
  /** A walk steps over the whole quarantine, and looks up the record of each block. */
  smallestLog = 0;
  readonly #walker: HeapWalker;
  readonly #sanitizer: Sanitizer;

  constructor(walker: HeapWalker, sanitizer: Sanitizer) {
    this.knowsExtent = walker.knowsExtent;
    this.#walker = walker;
    this.#sanitizer = sanitizer;
  }

  get size(): number {
    return this.#walker.size;
  }

  get inheritedEnd(): number {
    return this.#walker.inheritedEnd;
  }

  get damage(): string | undefined {
    return this.#walker.damage;
  }

  get overheadBytes(): number {
    return this.#sanitizer.mostOverheadBytes;
  }

  takeFreedBytes(): number {
    return this.#sanitizer.takeFreedBytes();
  }

  hooked(which: number, result: number, a: number, b: number, c: number, d: number): number {
    return this.#walker.hooked(which, result, a, b, c, d);
  }

  isSurelyFree(address: number): boolean {
    return this.#sanitizer.isFreed(address);
  }

  walk(visit: (address: number, size: number) => void): Totals {
    let [steps, quarantined] = [0, 0];
    const { freeBytes, totalBytes } = this.#walker.walk((address, usable) => {
      const size = this.#sanitizer.liveSize(address, usable);
      steps++;
      if (size === undefined) quarantined += usable;
      else visit(address, size);
    });
    this.smallestLog = Math.min(ALLOCATIONS_PER_STEP * steps, MOST_BETWEEN_WALKS);
    return { freeBytes: freeBytes + quarantined, totalBytes };
  }
}

/** The sanitizer of one watched instance. */
export class SanitizedLibrary {
  readonly sanitizer: Sanitizer;
  readonly #name: string;
  #recorder: Recorder | undefined;

  constructor(
    name: string,
    { exports, memory, frameNamer }: Caught,
    rewriting: Rewriting,
    failed: (error: HeapError) => void,
  ) {
    this.#name = name;
    const { functionNames } = rewriting;
    const here = (): FaultPlace => ({
      site: this.#recorder?.siteAbove(here),
      functions: functionNames.size ? runningFunctions(here, frameNamer) : [],
    });
    const call = (): ReturnType<Recorder["noteCall"]> | undefined => this.#recorder?.noteCall(call);
    const functionName = (index: number): string | undefined => {
      const name = functionNames.get(index);
      return name && demangleRust(name);
    };
    this.sanitizer = new Sanitizer(
      { engine, exports, memory, rewriting },
      { library: name, here, call, failed, functionName },
    );
  }

  filter(walker: HeapWalker): HeapWalker {
    return new ProgramsBlocks(walker, this.sanitizer);
  }

  /** Comes once the recorder has wrapped the exports. */
  start(recorder: Recorder, { shown, exports }: Caught, deleted: DeletedObjects): void {
    this.#recorder = recorder;
    if (!Object.keys(shown).some((key) => BINDGEN.test(key))) return;
    // wasm-bindgen refuses a deleted object from inside wasm.
    for (const [key, wrapper] of Object.entries(shown)) {
      if (typeof wrapper !== "function") continue;
      shown[key] = standIn(exports[key] as WasmFunction, (...parameters) => {
        try {
          return wrapper(...parameters);
        } catch (error) {
          deleted.explain(error);
          throw error;
        }
      });
    }
  }

  /** Takes in an object that a binding layer has made. */
  made(handle: object, { address, allocation }: LibraryObject, deleted: DeletedObjects): void {
    const label = allocation?.call.objects?.get(allocation.stamp);
    const block = this.sanitizer.label(address, label);
    const [type, allocatedIn] = [block?.type, block?.allocatedIn];
    const here = (): FaultPlace => ({ site: this.#recorder?.siteAbove(here), functions: [] });
    const describe = (): { type: string; allocated: FaultPlace | undefined } => ({
      type: type?.name ?? handle.constructor?.name,
      allocated: allocatedIn && { site: allocatedIn.site, functions: [] },
    });
    deleted.follow(handle, {
      library: this.#name,
      here,
      describe,
      noteNextCall: () => this.#recorder?.noteNextCall(),
      dropNextCall: () => this.#recorder?.dropNextCall(),
    });
  }
}
