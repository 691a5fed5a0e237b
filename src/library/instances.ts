// The instances that one watcher has caught. It holds them weakly, so that a program which makes an
// instance for each job does not keep them all because it is watched.

import { type WeakReference, weakly } from "../types/weak.js";
import { clock } from "./clock.js";
import type { CallPath } from "./stacks.js";
import type { WatchedLibrary } from "./watched-library.js";

export interface InstanceRecord {
  name: string;
  /** The line that loaded it. */
  path: CallPath | undefined;
  stamp: number;
  tick: number;
  /** How many instances of its library came before it. */
  ordinal: number;
}

export interface LiveInstance extends InstanceRecord {
  memoryBytes: number;
  /** Whether it has survived a full collection that the watcher did nothing to make it survive. */
  isSurelyHeld: boolean;
}

interface InstanceReference {
  record: InstanceRecord;
  reference: WeakReference<WatchedLibrary>;
  /**
   * Making or reading a weak reference keeps its target alive until the running job ends. This
   * points to an object that nothing holds, and is made or read whenever `reference` is. So while it
   * survives a collection, the instance's own survival proves nothing.
   */
  witness: WeakReference<object>;
}

export class Instances {
  /** How many there have ever been. */
  count = 0;
  readonly #slots = new Set<InstanceReference>();
  readonly #countsByName = new Map<string, number>();
  /** Modules without an allocator, by their memory. */
  readonly #helpers = new WeakMap<WebAssembly.Memory, InstanceReference>();
  readonly #collected = globalThis.FinalizationRegistry
    ? new FinalizationRegistry<InstanceReference>((slot) => this.#slots.delete(slot))
    : undefined;

  add(library: WatchedLibrary, path: CallPath | undefined): void {
    const { name, memory } = library;
    const ordinal = this.#countsByName.get(name) ?? 0;
    this.#countsByName.set(name, ordinal + 1);
    const record = { name, path, stamp: clock.nextStamp(), tick: clock.tick, ordinal };
    const slot = { record, reference: weakly(library), witness: weakly({}) };
    // A helper that shares a library's memory may be instantiated before the library itself.
    this.#slots.delete(this.#helpers.get(memory) as InstanceReference);
    if (!library.hasAllocator) this.#helpers.set(memory, slot);
    this.#slots.add(slot);
    this.#collected?.register(library, slot);
    this.count++;
  }

  /** Those that may be alive. Asking does not keep them so. */
  records(): InstanceRecord[] {
    return Array.from(this.#slots, ({ record }) => record);
  }

  /** Oldest first. */
  libraries(): WatchedLibrary[] {
    const witness = weakly({});
    return [...this.#slots].flatMap((slot) => {
      slot.witness = witness;
      return slot.reference.deref() ?? [];
    });
  }

  /** Those that are alive. `isCollected` says whether a full collection has just run. */
  alive(isCollected: boolean): LiveInstance[] {
    const witness = weakly({});
    return [...this.#slots].flatMap((slot) => {
      const isSurelyHeld = isCollected && !slot.witness.deref();
      const memoryBytes = slot.reference.deref()?.memory.buffer.byteLength;
      slot.witness = witness;
      return memoryBytes === undefined ? [] : [{ ...slot.record, memoryBytes, isSurelyHeld }];
    });
  }
}
