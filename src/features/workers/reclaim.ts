// Cleaning up after a worker that has ended. It may have been killed in the middle of any
// operation.

import { Holder, Note, Root } from "../../core/abi.generated.js";
import { BlockList } from "../../core/block-list.js";
import type { Block } from "../../core/seams.js";
import { blockAddress, forEachLive, holderOf, setHolder } from "../../core/slots.js";
import { ensureStack, StackRoom } from "../../core/stack.js";
import type { Store } from "../../core/store.js";
import { Destruction } from "../../pointers/destroy.js";
import { forEachLink } from "../../pointers/parents.js";
import { purge } from "../../pointers/purge.js";
import type { Row } from "../../report/model.js";
import { leavesBySlot } from "../../tables/leaves.js";
import { rowAt } from "../../tables/rows.js";
import { attempt, checkInteger, refuse, throwAll } from "../../types/error.js";
import { releaseMutex } from "./locks.js";
import { notedWorker } from "./store.js";

/** Returns the blocks that only `worker` would have freed. Call it under the lock. */
function findOrphans(store: Store, worker: number): Block[] {
  const leaves = leavesBySlot(store);
  const children = new Set<number>();
  forEachLink(store, (_parent, child) => children.add(child));
  const orphanAt = (slot: number): Block | false => {
    const holder = holderOf(store, slot);
    const isHeld =
      (holder === Holder.Key && leaves.has(slot)) ||
      (holder === Holder.None && children.has(blockAddress(store, slot))) ||
      [Holder.Parent, Holder.Shared, Holder.Transit].includes(holder);
    return !isHeld && notedWorker(store, slot, Note.keeper) === worker && store.blockAt(slot);
  };
  const orphans: Block[] = [];
  forEachLive(store, (slot) => {
    const block = store.readWhole(slot, orphanAt);
    if (block) orphans.push(block);
  });
  return orphans;
}

/**
 * Frees blocks whose destructors have begun and must not run again, and destroys their children.
 */
function finishDestroying(store: Store, blocks: Block[]): void {
  const destruction = new Destruction(store);
  for (const block of blocks) destruction.destructOne({ ...block, type: undefined });
  for (const { type, address } of blocks) if (type?.owns) destruction.addChildren(type, address);
  destruction.run(undefined);
}

/** See `Heap.reclaim`. */
export function reclaim(store: Store, worker: number, keep: boolean): Row[] {
  store.checkOpen();
  checkInteger(worker, "A worker's id", 1, store.load(store.root + Root.lastWorkerId));
  if (worker === store.worker) refuse("The worker to reclaim", "another than this one", worker);

  ensureStack(store, StackRoom.Operation);
  const rows: Row[] = [];
  const whole = new BlockList();
  const dying: Block[] = [];
  // The lock is taken straight from the dead worker, if it held it. That keeps other workers out
  // until the heap is repaired, and stops them taking over its slabs before its blocks have been
  // listed.
  store.wasm.seize(worker);
  try {
    store.wasm.retire(worker);
    for (const block of findOrphans(store, worker)) {
      rows.push(rowAt(store, block.slot, block.type));
      const holder = setHolder(store, block.slot, block.stamp, Holder.None);
      if (holder === Holder.Dying) dying.push(block);
      else whole.add(block.slot, block.stamp);
    }
  } finally {
    store.wasm.unlock();
  }
  releaseMutex(store, worker);

  const errors: unknown[] = [];
  attempt(errors, () => finishDestroying(store, dying));
  if (!keep) attempt(errors, () => purge(store, whole, undefined));
  throwAll(errors);
  return rows;
}
