// Destroys the library objects that a function made and left. A leak is better than a double free,
// so whatever may belong to somebody else is left alone.

import { disposerOf, isGone } from "../features/tracking/disposers.js";
import { clock } from "./clock.js";
import { reachableFrom } from "./globals.js";
import { type LibraryObject, objectsByHandle } from "./objects/library-object.js";
import type { Recorder } from "./recorder.js";
import type { WatchedLibrary } from "./watched-library.js";

export interface LibraryScope {
  /**
   * Leaves an object, and every library object that its fields lead to, to you or to the library
   * that has taken it over. No enclosing scope destroys it either. Returns its argument.
   */
  keep<Value>(value: Value): Value;
}

export type ScopedObject = [handle: object, made: LibraryObject];

/** Splits a scope's objects into those that some values lead to, and the rest. */
export function partition(
  entries: ScopedObject[],
  values: unknown[],
): [reached: ScopedObject[], rest: ScopedObject[]] {
  if (!entries.length) return [[], []];
  const reached = reachableFrom(values, Number.POSITIVE_INFINITY, (object) =>
    objectsByHandle.has(object),
  );
  // The WebIDL binder casts by making a second handle, which has the address and nothing else.
  const casts = new Set(
    [...reached]
      .filter((object) => "__destroy__" in object)
      .flatMap((object) => Object.values(object)),
  );
  const isReached = ([handle, { address }]: ScopedObject): boolean =>
    reached.has(handle) || ("__destroy__" in handle && casts.has(address | 0));
  return [entries.filter(isReached), entries.filter((entry) => !isReached(entry))];
}

/** Finds the blocks of objects. It walks a heap again only if something has been allocated since. */
class BlockLiveness {
  readonly #updatedAt = new Map<Recorder, number>();

  /** The index of the object's block in its table, or -1 if that has been freed. */
  find({ recorder, address, allocation }: LibraryObject): number {
    if (this.#updatedAt.get(recorder) !== clock.stamp) recorder.update();
    this.#updatedAt.set(recorder, clock.stamp);
    const { live, walker } = recorder.table;
    const index = recorder.failure ? -1 : live.around(address);
    const isSame = index >= 0 && live.stamps[index] === allocation?.stamp;
    return isSame && !walker.isSurelyFree(live.addresses[index], live.sizes[index]) ? index : -1;
  }
}

/**
 * Of some blocks, those that the library can still reach: a word of static data or of a live block
 * points there. What came with a block may point back at it, if nothing else leads to that.
 */
function referenced({ recorder, memory }: WatchedLibrary, indexes: number[]): Set<number> {
  const { live } = recorder.table;
  if (!indexes.length) return new Set();
  const families = new Set(indexes.map((index) => live.calls[index]));
  const [fromOutside, fromInside] = [new Set<number>(), new Set<number>()];
  const [low, high] = [
    live.addresses[0],
    live.addresses[live.count - 1] + live.sizes[live.count - 1],
  ];
  const words = new Uint32Array(memory.buffer);
  const scan = (start: number, end: number, own: number): void => {
    for (let at = start >>> 2; at < end >>> 2; at++) {
      const index = words[at] < low || words[at] >= high ? -1 : live.around(words[at]);
      if (index < 0 || index === own || !families.has(live.calls[index])) continue;
      // dlmalloc's own pointers to the next chunk land on a block's last word.
      if (words[at] >= live.addresses[index] + Math.max(live.sizes[index] - 4, 1)) continue;
      (live.calls[index] === live.calls[own] ? fromInside : fromOutside).add(index);
    }
  };
  scan(0, low, -1);
  for (let index = 0; index < live.count; index++)
    scan(live.addresses[index], live.addresses[index] + live.sizes[index], index);
  const reached = new Set([...fromOutside].map((index) => live.calls[index]));
  return new Set(
    indexes.filter(
      (index) =>
        fromOutside.has(index) || (fromInside.has(index) && reached.has(live.calls[index])),
    ),
  );
}

/** Destroys the objects, last first, and returns what their destructors threw. */
export function destroyAll(entries: ScopedObject[], guests: readonly WatchedLibrary[]): unknown[] {
  const survey = new BlockLiveness();
  const left = entries.filter(([handle]) => !isGone(handle));
  const lent = new Set<LibraryObject>();
  for (const guest of guests) {
    const doubtful = left
      .filter(([, { owns, recorder }]) => owns === "alone" && recorder === guest.recorder)
      .map(([, made]) => [made, survey.find(made)] as const);
    const held = referenced(
      guest,
      doubtful.map(([, index]) => index).filter((index) => index >= 0),
    );
    for (const [made, index] of doubtful) if (held.has(index)) lent.add(made);
  }
  const errors: unknown[] = [];
  for (const [handle, made] of left.reverse()) {
    // The library may have freed what it took over, even in the destructor before this one.
    if (lent.has(made) || (made.isPlain && made.allocation && survey.find(made) < 0)) continue;
    try {
      disposerOf(handle)?.();
    } catch (error) {
      errors.push(error);
    }
  }
  return errors;
}
