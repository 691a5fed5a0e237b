// wasm-bindgen's handles are given a `__wbg_ptr`, and each class frees its own through an export
// that is named after it. By Rust's rules a handle owns whatever it is given.

import type { EntryPoint } from "../../core/sites.js";
import { hex } from "../../types/error.js";
import { type WeakReference, weakly } from "../../types/weak.js";
import { assign } from "../globals.js";
import { latestRecorder, type Recorder } from "../recorder.js";
import { sourcesOf } from "../source-maps.js";
import { callerOf } from "../stacks.js";
import {
  announceObject,
  claimBlock,
  type ObjectFields,
  type ObjectListener,
} from "./library-object.js";

const FREE = /__wbg_(\w+)_free/;
const SHORTEST_REAL_NAME = 4;
/** Rust gives an object of no size a small address that is in no block. */
const LOWEST_BLOCK = 1024;

interface BindgenClass {
  readonly name: string;
  /** The export that frees it. */
  free: string | undefined;
  /** Whether one of its objects has been found in a block. */
  isProven: boolean;
}

/**
 * A minifier renames a class, but the export that frees it still has its name in lower case. The
 * script or its source map may have the proper spelling.
 */
function realName(given: string, lower: string | undefined, script: string | undefined): string {
  if (!lower || given.toLowerCase() === lower) return given;
  if (given.length >= SHORTEST_REAL_NAME && !given.startsWith("_")) return given;
  const sources = script === undefined ? undefined : sourcesOf(script);
  const spellings = `${sources?.script} ${sources?.map}`.match(new RegExp(`\\b${lower}\\b`, "gi"));
  return spellings?.find((spelling) => spelling !== lower) ?? lower;
}

export class Bindgen {
  readonly #listener: ObjectListener;
  /** For each export that frees, the libraries that have it. One that is not watched has no recorder. */
  readonly #owners = new Map<string, (WeakReference<Recorder> | undefined)[]>();
  readonly #classes = new WeakMap<object, BindgenClass>();
  readonly #isOld = new WeakMap<object, boolean>();

  constructor(listener: ObjectListener) {
    this.#listener = listener;
    listener.patches.onAssignment("__wbg_ptr", (handle, address, setter) =>
      this.#made(handle, address, setter),
    );
  }

  caught(exports: string[], recorder: Recorder | undefined): void {
    for (const name of exports.filter((name) => FREE.test(name))) {
      const others = this.#owners.get(name)?.filter((owner) => !owner || owner.deref()) ?? [];
      this.#owners.set(name, [...new Set([...others, recorder && weakly(recorder)])]);
    }
  }

  /**
   * Takes in a call of `Object.create` with no fields. Before 0.2.85 every handle was made so, and
   * its address was `ptr`, which is too common a name to catch on every object.
   */
  created(object: object, prototype: object): void {
    if (!this.#owners.size) return;
    if (!this.#isOld.has(prototype)) {
      const source = ["free", "__destroy_into_raw"]
        .map((key) => Object.getOwnPropertyDescriptor(prototype, key)?.value)
        .filter((method) => typeof method === "function")
        .join();
      this.#isOld.set(prototype, FREE.test(source) && /this\.ptr\b/.test(source));
    }
    if (!this.#isOld.get(prototype)) return;
    const set = (address: unknown): void => {
      assign(object, "ptr", address);
      this.#made(object, address, set);
    };
    Object.defineProperty(object, "ptr", { set, configurable: true });
  }

  #classOf(prototype: ObjectFields, setter: EntryPoint): BindgenClass {
    const known = this.#classes.get(prototype);
    if (known) return known;
    const [free, lower] = FREE.exec(`${prototype.free}`) ?? [];
    const [given, script] = [prototype.constructor.name, callerOf(setter)?.script];
    let name: string | undefined;
    const found = {
      free,
      isProven: false,
      // The script is read only once the name is needed.
      get name() {
        name ??= realName(given, lower, script);
        return name;
      },
    };
    this.#classes.set(prototype, found);
    return found;
  }

  #made(handle: object, given: unknown, setter: EntryPoint): void {
    const prototype = Reflect.getPrototypeOf(handle) as ObjectFields | null;
    if (typeof given !== "number" || !given || typeof prototype?.free !== "function") return;
    const type = this.#classOf(prototype, setter);
    const owners = type.free
      ? this.#owners.get(type.free)?.map((owner) => owner?.deref())
      : [latestRecorder()];
    if (!owners) this.#listener.missed(callerOf(setter));
    const recorder = owners?.includes(latestRecorder()) ? latestRecorder() : owners?.[0];
    if (!recorder) return;
    const address = given >>> 0;
    const allocation = claimBlock(recorder, address, type);
    if (
      !allocation &&
      !type.isProven &&
      type.free &&
      owners?.length === 1 &&
      address >= LOWEST_BLOCK
    ) {
      recorder.update();
      if (recorder.table.live.around(address) < 0)
        recorder.distrust(`its ${type.name} at ${hex(address)} is in no block that was seen`);
    }
    type.isProven = true;
    announceObject(this.#listener, handle, {
      recorder,
      address,
      allocation,
      owns: true,
      isPlain: false,
    });
  }
}
