// A pool's lists. Nothing here takes the lock, calls the host or touches the pages.
//
// Small blocks that are allocated together should lie together, since a program uses them together.
// So a pool hands out one slab at a time, and a block of any other slab waits on that slab's own
// list. Larger blocks share no cache lines, and are reused last in, first out.

import { FREED_REMOTELY, FreeList, LIVE, Pool, Slab, Worker } from "./layout";
import { link, unlink } from "./pages";
import { relist, thread } from "./slabs";

/** A pool's own list holds about this much. */
const KEPT_BYTES: u32 = 64 * 1024;
const FEWEST_KEPT: u32 = 16;
/** A slab is worth a refill once more than one in this many of its blocks is free. */
const REFILL_SHARE: u32 = 8;
/** A pool that would fit its own list has little to waste, so it waits longer, and refills less. */
const SMALL_REFILL_SHARE: u32 = 3;

/** About how many pages lie in this worker's empty slabs. It only prompts their release. */
export let idlePages: i32 = 0;

export function forgetIdlePages(): void {
  idlePages = 0;
}

/** Sets up a zeroed pool. */
export function initializePool(pool: Pool, worker: Worker, blockSize: u32, type: u32): void {
  pool.scale = blockSize >> 2;
  pool.worker = worker;
  pool.limit = max(KEPT_BYTES / blockSize, FEWEST_KEPT);
  pool.type = type;
  pool.next = worker.pools;
  worker.pools = pool;
}

/** Hands out the block of `slot`, which is the head of the pool's list. */
export function pop(pool: Pool, slot: u32, word: u32): u32 {
  // Loads come first, since a processor may hold one back until it knows where earlier stores go.
  const address = Slab.of(slot).bias + slot * pool.scale;
  const next = load<u32>(slot);
  pool.credit++;
  pool.head = next;
  store<u32>(slot, word);
  return address;
}

/** Frees a block to a list whose credit, which the caller has read, is not 0. */
export function push(list: FreeList, credit: u32, slot: u32): void {
  store<u32>(slot, list.head);
  list.head = slot;
  list.credit = credit - 1;
}

/** Frees a block of a pool that the caller owns, whether or not its list has credit. */
export function put(pool: Pool, slot: u32): void {
  const slab = Slab.of(slot);
  const list = slab.list;
  if (list.credit) return push(list, list.credit, slot);
  if (slab == pool.current) dropCurrent(pool);
  returnToSlab(pool, slot);
}

/** Frees a block of another worker's pool. Returns false if it had been freed meanwhile. */
export function putRemote(pool: Pool, slot: u32): bool {
  let word: u32;
  do {
    word = atomic.load<u32>(slot);
    if (!(word & LIVE)) return false;
  } while (atomic.cmpxchg<u32>(slot, word, FREED_REMOTELY) != word);
  // The slab may be gone by now, but pools are never freed.
  atomic.add<u32>(changetype<u32>(pool), 1, offsetof<Pool>("remoteFrees"));
  return true;
}

function refillShare(pool: Pool): u32 {
  return pool.capacity <= pool.limit ? SMALL_REFILL_SHARE : REFILL_SHARE;
}

/** Puts a slab that is on neither list, and has `count` free blocks, where it belongs. */
export function shelve(pool: Pool, slab: Slab, count: u32): void {
  const capacity = slab.capacity;
  if (count) {
    const shelf = pool.shelf(count == capacity);
    inline.always(link(shelf, slab));
    slab.limit = max(count, capacity - 1);
    if (count == capacity) {
      pool.emptied += count;
      idlePages += slab.pages;
    }
  } else {
    slab.limit = pool.starved ? 0 : capacity / refillShare(pool);
  }
  slab.credit = slab.limit - count;
}

/** Takes a slab off `partial` or `empty`. Returns the number of its free blocks. */
export function unshelve(pool: Pool, slab: Slab): u32 {
  const count = slab.freeCount;
  inline.always(unlink(slab));
  if (count == slab.capacity) {
    pool.emptied -= count;
    idlePages -= slab.pages;
  }
  return count;
}

function returnToSlab(pool: Pool, slot: u32): void {
  const slab = Slab.of(slot);
  if (slab.credit) return push(slab.ownList, slab.credit, slot);
  const count = slab.limit + 1;
  if (slab.isPartial) unshelve(pool, slab);
  store<u32>(slot, slab.head);
  slab.head = slot;
  if (count == slab.capacity) thread(slab, count);
  shelve(pool, slab, count);
}

function dropCurrent(pool: Pool): void {
  const slab = pool.current;
  if (slab) slab.list = slab.ownList;
  pool.current = null;
}

/** Gives a pool whose list is empty the free blocks of one of its slabs. Returns the first. */
export function draw(pool: Pool, slab: Slab): u32 {
  pool.credit = pool.limit - unshelve(pool, slab);
  pool.head = slab.head;
  slab.head = 0;
  shelve(pool, slab, 0);
  if (pool.isSmall) {
    dropCurrent(pool);
    pool.current = slab;
    slab.list = pool.list;
  }
  return pool.head;
}

/** Empties the pool's own list and leaves the pool draining. */
export function flush(pool: Pool): void {
  dropCurrent(pool);
  for (let slot = pool.head; slot; slot = pool.head) {
    pool.head = load<u32>(slot);
    returnToSlab(pool, slot);
  }
  pool.credit = 0;
}

/** Makes all of a pool's lists anew from its slots, whatever state they were in. */
export function rebuild(pool: Pool): void {
  atomic.store<u32>(changetype<u32>(pool), 0, offsetof<Pool>("remoteFrees"));
  pool.head = 0;
  pool.credit = 0;
  pool.current = null;
  pool.partial = null;
  pool.empty = null;
  pool.emptied = 0;
  for (let slab = pool.slabs; slab; slab = slab!.nextInPool) {
    if (pool.isSmall) slab.list = slab.ownList;
    shelve(pool, slab, relist(slab));
  }
}
