// `heap.dispose()`, in the thread that created the heap.

import { Abi, Holder, Root } from "../core/abi.generated.js";
import type { BlockList } from "../core/block-list.js";
import { holderOf } from "../core/slots.js";
import { ensureStack, StackRoom } from "../core/stack.js";
import type { Store } from "../core/store.js";
import { countRunning } from "../features/workers/store.js";
import { purge } from "../pointers/purge.js";
import type { Row } from "../report/model.js";
import { listRows } from "../tables/rows.js";
import { attempt, throwAll } from "../types/error.js";

/**
 * Destructors may allocate more blocks that need destroying. This limits how often that can repeat.
 */
const MOST_ROUNDS = 100;

/**
 * Returns the blocks to destroy next. Resources that destructors may use come after all other
 * blocks.
 */
function nextToDestroy(store: Store): BlockList {
  const blocksThat = (outlive: boolean): BlockList =>
    store.types
      .blocksOf(
        store.types
          .all()
          .filter(({ type }) => !type.isPlain && !!type.resource?.outlivesBlocks === outlive),
      )
      .filter((slot) => holderOf(store, slot) !== Holder.Dying);
  const first = blocksThat(false);
  return first.length ? first : blocksThat(true);
}

/** Destroys what is left, gives the guest its memory back, and returns the rows that were left. */
export function disposeHeap(store: Store): Row[] {
  ensureStack(store, StackRoom.Operation);
  const rows = listRows(store, () => true);
  const errors: unknown[] = [];
  attempt(errors, () => store.checker?.verify());
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const victims = nextToDestroy(store);
    if (!victims.length) break;
    attempt(errors, () => purge(store, victims, undefined));
  }

  const isAlone = store.locked(() => {
    store.write(store.root + Root.identity, 0);
    // This sends other workers' views down the slow path, where they learn that the heap has ended.
    store.add(store.root + Root.epoch, 1);
    return countRunning(store) === 1;
  });
  if (store.source.guest && isAlone) store.source.returnAll();
  if (store.source.guest || store.shared) {
    store.wasm.leave();
  } else {
    // A guest may still call the allocator. Once the heap has no pages, each such call reaches the
    // host, which refuses it.
    store.bytes(store.root, Abi.ROOT_SIZE).fill(0);
    store.wasm.initialize();
  }
  store.close();
  throwAll(errors);
  return rows;
}
