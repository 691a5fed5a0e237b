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

/** Hands out the first block of a pool's list, whose state and scale the caller has at hand. */
export function popWith(pool: Pool, state: u64, scale: u32, word: u32): u32 {
  // Loads come first, since a processor may hold one back until it knows where earlier stores go.
  const slot = FreeList.headIn(state);
  const address = Slab.of(slot).bias + slot * scale;
  pool.list.setState(load<u32>(slot), FreeList.creditIn(state) + 1);
  store<u32>(slot, word);
  return address;
}

/** Hands out the first block of a pool's list, which must have one. */
export function pop(pool: Pool, word: u32): u32 {
  const state = pool.list.state;
  const scale = pool.scale;
  return inline.always(popWith(pool, state, scale, word));
}

/** Frees a block to a list whose state the caller has read, and whose credit is not 0. */
export function push(list: FreeList, state: u64, slot: u32): void {
  store<u32>(slot, FreeList.headIn(state));
  list.setState(slot, FreeList.creditIn(state) - 1);
}

/**
 * Frees a block of a pool that the caller owns, whether or not its list has credit. It calls
 * nothing, so it needs no proof of room on the stack.
 */
export function put(pool: Pool, slot: u32): void {
  const slab = Slab.of(slot);
  const list = slab.list;
  const state = list.state;
  if (FreeList.creditIn(state)) return inline.always(push(list, state, slot));
  if (slab == pool.current) inline.always(dropCurrent(pool));
  store<u32>(slot, slab.head);
  slab.head = slot;
  if (slab.credit) {
    slab.credit--;
    return;
  }
  const count = slab.limit + 1;
  if (slab.isPartial) inline.always(unlink(slab));
  if (count == slab.capacity) inline.always(thread(slab, count));
  inline.always(shelve(pool, slab, count));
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

/** Sets how many frees a full slab waits for before it is worth a refill. */
function waitForFrees(pool: Pool, slab: Slab): void {
  const capacity = slab.capacity;
  const isSmallPool = pool.capacity <= pool.limit;
  const share = select<u32>(capacity / SMALL_REFILL_SHARE, capacity / REFILL_SHARE, isSmallPool);
  slab.limit = pool.starved ? 0 : share;
  slab.credit = slab.limit;
}

/** Puts a slab that is on neither list on `partial` or `empty`. `count` is not 0. */
function shelve(pool: Pool, slab: Slab, count: u32): void {
  const capacity = slab.capacity;
  const shelf = pool.shelf(count == capacity);
  inline.always(link(shelf, slab));
  slab.limit = max(count, capacity - 1);
  slab.credit = slab.limit - count;
  if (count == capacity) {
    pool.emptied += count;
    idlePages += slab.pages;
  }
}

/** Puts a slab that is on neither list, and has `count` free blocks, where it belongs. */
export function placeSlab(pool: Pool, slab: Slab, count: u32): void {
  if (count) shelve(pool, slab, count);
  else waitForFrees(pool, slab);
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

function dropCurrent(pool: Pool): void {
  const slab = pool.current;
  if (slab) slab.list = slab.ownList;
  pool.current = null;
}

/**
 * Gives a pool whose list is empty the free blocks of one of its slabs. Returns the first, or 0 if
 * no slab is ready. It calls nothing, so it needs no proof of room on the stack.
 */
export function draw(pool: Pool): u32 {
  const slab = pool.partial || pool.empty;
  if (!slab) return 0;
  const head = slab.head;
  pool.credit = pool.limit - inline.always(unshelve(pool, slab));
  pool.head = head;
  slab.head = 0;
  inline.always(waitForFrees(pool, slab));
  if (pool.isSmall) {
    inline.always(dropCurrent(pool));
    pool.current = slab;
    slab.list = pool.list;
  }
  return head;
}

/** Empties the pool's own list and leaves the pool draining. */
export function flush(pool: Pool): void {
  dropCurrent(pool);
  pool.credit = 0;
  for (let slot = pool.head; slot; slot = pool.head) {
    pool.head = load<u32>(slot);
    put(pool, slot);
  }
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
    placeSlab(pool, slab, relist(slab));
  }
}
