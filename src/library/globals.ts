// Changes to objects that are not ours, and their undoing.

import type { Entry } from "../core/sites.js";

export class GlobalPatches {
  readonly #undos: (() => void)[] = [];
  /** Once undone, whatever could not be taken back must only pass calls on. */
  isUndone = false;

  /** Returns false if the object is frozen. */
  define(target: object, key: PropertyKey, descriptor: PropertyDescriptor): boolean {
    const before = Object.getOwnPropertyDescriptor(target, key);
    this.#undos.push(() => {
      const now = Object.getOwnPropertyDescriptor(target, key);
      // Somebody else has wrapped ours since, and will want it there.
      if (now?.value !== descriptor.value || now?.set !== descriptor.set) return;
      if (before) Reflect.defineProperty(target, key, before);
      else Reflect.deleteProperty(target, key);
    });
    return Reflect.defineProperty(target, key, { configurable: true, ...descriptor });
  }

  /** Replaces a function that the host has, by one that looks like it. */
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

  /** Tells of each first assignment of a property of this name, to any object. */
  onAssignment(
    key: string,
    tell: (target: object, value: unknown, setter: Entry) => void,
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
    for (const undo of this.#undos.splice(0).reverse()) undo();
  }
}

/** What an assignment would have done, had no setter been in its way. */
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
