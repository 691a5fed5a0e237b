// Patches to objects that are not keyheap's, and how they are undone.

import type { EntryPoint } from "../core/sites.js";
import { type WeakReference, weakly } from "../types/weak.js";

interface Patch {
  key: PropertyKey;
  before: PropertyDescriptor | undefined;
  after: PropertyDescriptor;
}

export class GlobalPatches {
  /** Held weakly, since some targets belong to a library that the program may drop. */
  #targets: WeakReference<object>[] = [];
  #sweepAt = 1024;
  readonly #patchesByTarget = new WeakMap<object, Patch[]>();
  /** From then on, a patch that could not be taken back must only pass its calls on. */
  isUndone = false;

  /** Returns false if the object is frozen. */
  define(target: object, key: PropertyKey, descriptor: PropertyDescriptor): boolean {
    const patch = { key, before: Object.getOwnPropertyDescriptor(target, key), after: descriptor };
    if (!this.#patchesByTarget.get(target)?.push(patch)) {
      this.#patchesByTarget.set(target, [patch]);
      this.#targets.push(weakly(target));
    }
    if (this.#targets.length > this.#sweepAt) {
      this.#targets = this.#targets.filter((reference) => reference.deref());
      this.#sweepAt = 2 * Math.max(this.#targets.length, this.#sweepAt / 2);
    }
    return Reflect.defineProperty(target, key, { configurable: true, ...descriptor });
  }

  /** Replaces a function, if it is there, with one that has the same name and length. */
  replace<Target extends object, Key extends keyof Target & string>(
    target: Target,
    key: Key,
    make: (original: Target[Key]) => Target[Key],
  ): boolean {
    const original = target?.[key];
    if (typeof original !== "function") return true;
    const value = make(original);
    for (const property of ["name", "length"] as const)
      Reflect.defineProperty(value as object, property, { value: original[property] });
    return this.define(target, key, { value });
  }

  /** Calls `tell` whenever any object is first assigned a property of this name. */
  onAssignment(
    key: string,
    tell: (target: object, value: unknown, setter: EntryPoint) => void,
  ): boolean {
    const before = Object.getOwnPropertyDescriptor(Object.prototype, key)?.set;
    const isOn = (): boolean => !this.isUndone;
    function set(this: object, value: unknown): void {
      if (before) before.call(this, value);
      else assign(this, key, value);
      if (isOn()) tell(this, value, set);
    }
    return this.define(Object.prototype, key, { get: () => undefined, set });
  }

  undo(): void {
    this.isUndone = true;
    for (const target of this.#targets.splice(0).map((reference) => reference.deref() ?? {})) {
      for (const { key, before, after } of this.#patchesByTarget.get(target)?.reverse() ?? []) {
        const now = Object.getOwnPropertyDescriptor(target, key);
        // Somebody else has wrapped this patch since, and needs it to stay.
        if (now?.value !== after.value || now?.set !== after.set) continue;
        if (before) Reflect.defineProperty(target, key, before);
        else Reflect.deleteProperty(target, key);
      }
    }
  }
}

/** Does what an assignment would have done if no setter had been in its way. */
export function assign(target: object, key: string, value: unknown): void {
  Object.defineProperty(target, key, {
    value,
    writable: true,
    enumerable: true,
    configurable: true,
  });
}

/** The values of an object's own data properties, or a collection's. None of its code runs. */
export function valuesIn(object: object): unknown[] {
  if (ArrayBuffer.isView(object)) return [];
  const values = Reflect.ownKeys(object).map(
    (key) => Object.getOwnPropertyDescriptor(object, key)?.value,
  );
  if (object instanceof Map)
    return [...values, ...Map.prototype.keys.call(object), ...Map.prototype.values.call(object)];
  return object instanceof Set ? [...values, ...Set.prototype.values.call(object)] : values;
}

/** The objects that some values lead to in up to `depth` steps, without going through `isLeaf`. */
export function reachableFrom(
  roots: unknown[],
  depth: number,
  isLeaf: (object: object) => boolean = () => false,
): Set<object> {
  const found = new Set<object>();
  for (let level = roots, steps = 0; level.length && steps <= depth; steps++) {
    level = level.flatMap((value) => {
      if (typeof value !== "object" || !value || found.has(value) || value === globalThis)
        return [];
      found.add(value);
      try {
        return isLeaf(value) || steps === depth ? [] : valuesIn(value);
      } catch {
        // A revoked proxy, or a module that has not finished loading.
        return [];
      }
    });
  }
  return found;
}
