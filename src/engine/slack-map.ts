const LEAST_SLACK = 64;

/**
 * A map for a few keys that come and go. V8 builds a small `Map` anew at nearly every `delete`, so
 * this one leaves removed keys in place until they are most of it.
 */
export class SlackMap<Value> {
  readonly #entries = new Map<number, Value | undefined>();
  #sweepAt = LEAST_SLACK;

  get(key: number): Value | undefined {
    return this.#entries.get(key);
  }

  /** Setting a key to undefined removes it. */
  set(key: number, value: Value | undefined): void {
    const entries = this.#entries;
    if (entries.set(key, value).size <= this.#sweepAt) return;
    for (const [other, kept] of entries) if (kept === undefined) entries.delete(other);
    this.#sweepAt = entries.size * 2 + LEAST_SLACK;
  }
}
