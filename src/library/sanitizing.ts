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
import type { HeapWalker } from "./walkers.js";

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

  /** A walker that lists the blocks as the program has them: without guards or the quarantine. */
  filter(walker: HeapWalker): HeapWalker {
    const { sanitizer } = this;
    return {
      get size() {
        return walker.size;
      },
      get inheritedEnd() {
        return walker.inheritedEnd;
      },
      get damage() {
        return walker.damage;
      },
      get overheadBytes() {
        return sanitizer.mostOverheadBytes;
      },
      knowsExtent: walker.knowsExtent,
      hooked: walker.hooked.bind(walker),
      isSurelyFree: (address) => sanitizer.isFreed(address),
      walk(visit) {
        let quarantined = 0;
        const { freeBytes, totalBytes } = walker.walk((address, usable) => {
          const size = sanitizer.liveSize(address, usable);
          if (size === undefined) quarantined += usable;
          else visit(address, size);
        });
        return { freeBytes: freeBytes + quarantined, totalBytes };
      },
    };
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
    const here = (): FaultPlace => ({ site: this.#recorder?.siteAbove(here), functions: [] });
    const describe = (): { type: string; allocated: FaultPlace | undefined } => ({
      type: block?.type?.name ?? handle.constructor?.name,
      allocated: block && { site: block.allocatedIn?.site, functions: [] },
    });
    deleted.follow(handle, { library: this.#name, here, describe });
  }
}
