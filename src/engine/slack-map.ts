const LEAST_SLACK = 64;

/**
 * A map whose keys come and go. In V8 a key that is deleted and set again gets slower each time,
 * until the `Map` is built anew, and a small `Map` is built anew at nearly every `delete`. So this
 * one leaves removed keys in place until they are most of it.
 */
export class SlackMap<Key, Value> {
  size = 0;
  readonly #entries = new Map<Key, Value | undefined>();

  get(key: Key): Value | undefined {
    // A look-up hashes a new string even if there is nothing to find.
    return this.size === 0 ? undefined : this.#entries.get(key);
  }

  /** Setting a key to undefined removes it. Returns the key's value from before. */
  set(key: Key, value: Value | undefined): Value | undefined {
    const entries = this.#entries;
    const old = entries.get(key);
    this.size += +(value !== undefined) - +(old !== undefined);
    // An object must not be kept alive.
    if (value === undefined && Object(key) === key) entries.delete(key);
    else entries.set(key, value);
    if (entries.size > this.size * 2 + LEAST_SLACK)
      for (const [other, kept] of entries) if (kept === undefined) entries.delete(other);
    return old;
  }
}
