export interface WeakReference<Value> {
  deref(): Value | undefined;
}

/** Returns a weak reference, or a strong one if the host has no `WeakRef`. */
export function weakly<Value extends object>(value: Value): WeakReference<Value> {
  return globalThis.WeakRef ? new WeakRef(value) : { deref: () => value };
}

/** Finds an object by its name for as long as something else keeps it alive. */
export class WeakValues<Value extends object> {
  readonly #references = new Map<string, WeakReference<Value>>();
  #sweepAt = 0;

  get(name: string): Value | undefined {
    return this.#references.get(name)?.deref();
  }

  set(name: string, value: Value): Value {
    const references = this.#references;
    references.set(name, weakly(value));
    if (references.size >= this.#sweepAt) {
      for (const other of references.keys()) if (!this.get(other)) references.delete(other);
      this.#sweepAt = references.size * 2;
    }
    return value;
  }
}
