// The WebIDL binder's classes each keep their handles by address. A constructor ends by adding its
// own, and so does `wrapPointer`, which makes a borrower with `Object.create` first.

import { latestRecorder, onNextAllocation } from "../recorder.js";
import {
  announceObject,
  claimBlock,
  type ObjectFields,
  type ObjectListener,
} from "./library-object.js";

type WebIdlClass = { prototype?: object };

export class WebIdl {
  /** Whether a library with the binder has been loaded. */
  isInUse = false;
  readonly #listener: ObjectListener;
  /** A module is noticed before its classes are defined, so it waits here until it first allocates. */
  readonly #newModules: ObjectFields[] = [];
  readonly #prototypes = new WeakSet<object>();
  #isWrappingPointer = false;

  constructor(listener: ObjectListener) {
    this.#listener = listener;
    listener.patches.onAssignment("WrapperObject", (module) => {
      this.isInUse = true;
      this.#newModules.push(module as ObjectFields);
      onNextAllocation(() => {
        for (const module of this.#newModules.splice(0)) this.#findClasses(module);
      });
    });
  }

  /** Takes in a call of `Object.create` with no fields. */
  created(prototype: object): void {
    if (this.#prototypes.has(prototype)) this.#isWrappingPointer = true;
  }

  #findClasses(module: ObjectFields): void {
    const base = (module.WrapperObject as WebIdlClass | undefined)?.prototype ?? {};
    // A debug build has getters that abort.
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(module))) {
      const { prototype } = (typeof value === "function" ? value : {}) as WebIdlClass;
      if (!prototype || !Object.prototype.isPrototypeOf.call(base, prototype)) continue;
      const [key, cache] =
        Object.entries(value as ObjectFields).find(([, field]) => typeof field === "object") ?? [];
      if (!key || !cache || this.#prototypes.has(prototype)) continue;
      this.#prototypes.add(prototype);
      const label = { name };
      const set = (target: ObjectFields, address: string, handle: object): boolean => {
        target[address] = handle;
        if (!this.#isWrappingPointer) this.#constructed(handle, Number(address) >>> 0, label);
        this.#isWrappingPointer = false;
        return true;
      };
      this.#listener.patches.define(value as object, key, { value: new Proxy(cache, { set }) });
    }
  }

  #constructed(handle: object, address: number, label: { name: string }): void {
    const recorder = latestRecorder();
    if (!recorder) return;
    const allocation = claimBlock(recorder, address, label);
    announceObject(this.#listener, handle, {
      recorder,
      address,
      allocation,
      owns: !!allocation,
      isPlain: true,
    });
  }
}
