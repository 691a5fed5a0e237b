// One worker's store on a shared heap. "How it works" in docs/workers.md says who may change what.

import { Abi, Note, Pool, Root, Slab, Worker } from "../../core/abi.generated.js";
import type { Arena } from "../../core/arena.js";
import type { Host } from "../../core/module.js";
import type { TypeRegistry } from "../../core/registry.js";
import { ensureNote, noteOf, poolOf, slabOf, stampOf } from "../../core/slots.js";
import { Store } from "../../core/store.js";
import type { Windows } from "../../core/windows.js";
import { attempt, throwAll } from "../../types/error.js";
import type { HeapServices } from "../../types/view.js";
import { lockWaiter, releaseMutex } from "./locks.js";
import { SharedTypeRegistry } from "./registry.js";
import { SharedWindows } from "./windows.js";

/**
 * `readWhole` tries this often. A transfer gives a live block a new stamp, so a changed stamp does
 * not prove that the block was freed.
 */
const READ_ATTEMPTS = 4;

/**
 * Returns the worker that a field of a block's note names. If the block has no note, it returns the
 * worker that allocated the block.
 */
export function notedWorker(arena: Arena, slot: number, field: Note.worker | Note.keeper): number {
  const note = noteOf(arena, slot);
  if (note) return arena.load(note + field);
  const worker = arena.load(poolOf(arena, slot) + Pool.worker);
  return arena.load(worker ? worker + Worker.id : slabOf(slot) + Slab.allocatedBy);
}

/** Returns how many workers have joined a heap and not left it. */
export function countRunning(arena: Arena): number {
  const workers = arena.listAt(arena.root + Root.workers, Worker.next);
  return workers.filter((worker) => arena.load(worker + Worker.running)).length;
}

/** Ends a worker's part in a heap. Its pools go to the other workers, and its blocks stay. */
export function leaveHeap(store: Store): void {
  const errors: unknown[] = [];
  if (!store.hasEnded) {
    attempt(errors, () => store.checker?.flush());
    releaseMutex(store, store.worker);
    store.locked(() => store.wasm.retire(store.worker));
  }
  store.wasm.leave();
  store.close();
  throwAll(errors);
}

export class SharedStore extends Store {
  protected override createHost(): Host {
    const waitForLock = lockWaiter(this, () => this.settings.lockTimeout);
    return { ...super.createHost(), waitForLock };
  }

  protected override createWindows(services: HeapServices, outsideSlot: number): Windows<this> {
    return new SharedWindows(this, services, outsideSlot);
  }

  protected override createRegistry(hasPools: boolean): TypeRegistry {
    return new SharedTypeRegistry(this, hasPools);
  }

  protected override renew(end: number): boolean {
    // After another thread has grown the memory, `memory.buffer` can stay short until `grow` is
    // called.
    if (!this.isDisposed && end > this.memory.buffer.byteLength) this.memory.grow(0);
    return super.renew(end);
  }

  override add(address: number, amount: number): number {
    this.reach(address + 4);
    return Atomics.add(this.words, address >>> 2, amount) >>> 0;
  }

  override replace(address: number, expected: number, next: number): boolean {
    return Atomics.compareExchange(this.words, address >>> 2, expected, next) >>> 0 === expected;
  }

  /** Taking the lock also checks that the stack has room for `action`. */
  override locked<Result>(action: () => Result): Result {
    this.checkOpen();
    this.wasm.lock();
    try {
      return action();
    } finally {
      this.wasm.unlock();
    }
  }

  /** The lock keeps a slab in place, but other workers free and reuse its blocks without the lock. */
  override readWhole<Result>(slot: number, read: (slot: number) => Result): Result | undefined {
    for (let attempts = 0; attempts < READ_ATTEMPTS; attempts++) {
      const stamp = stampOf(this, slot);
      if (!stamp) break;
      const result = read(slot);
      if ((Atomics.load(this.words, slot) & Abi.STAMP_MASK) === stamp) return result;
    }
    return undefined;
  }

  override get freeBlock(): (address: number) => void {
    return this.wasm.sharedFree;
  }

  /** If this worker is killed, `reclaim` destroys the blocks that it was keeping. */
  override setKeeper(slot: number): boolean {
    if (notedWorker(this, slot, Note.keeper) === this.worker) return true;
    const note = ensureNote(this, slot);
    if (note) this.write(note + Note.keeper, this.worker);
    return note !== 0;
  }

  override workerOf(slot: number): number {
    return notedWorker(this, slot, Note.worker);
  }
}
