// What moves slabs between the pools and the pages. A slab that empties stays in its pool, which
// is likely to want it again, until some request finds no free run.

import { sameClass } from "./classes";
import { grow } from "./host";
import { lock, prepareForHost, root, self, shared, tryLock, unlock } from "./instance";
import { Pool, Slab } from "./layout";
import { slotAt } from "./map";
import { findRun, isBorrowed, releaseRun, returnRegions, takeRun, trailingPages } from "./pages";
import {
  draw,
  flush,
  forgetIdlePages,
  idlePages,
  placeSlab,
  put,
  rebuild,
  unshelve,
} from "./pools";
import {
  FULL_PAGES,
  format,
  joinPool,
  leavePool,
  parentTableOf,
  relist,
  slabPages,
  unwatch,
} from "./slabs";
import { keepSpare, releaseSpares, wantsSpares } from "./spares";
import { ensureListStack, ensureStepsStack } from "./stack";

/** A pool's slots are searched for remote frees once one in this many is one. */
const REMOTE_SHARE: u32 = 8;
/** A pool whose pages others wait for grows and shrinks by this part of itself at a time. */
const BATCH_SHARE: u32 = 8;
/** Empty slabs are released for a large block once they take this part of the heap. */
const CLUTTER_SHARE: u32 = 4;
/** Pools that compete for pages get this part of what is in use to keep, or this many pages. */
const SLACK_SHARE: u32 = 16;
const LEAST_SLACK: u32 = 1536;
/** A guest is not pressed to take back a heap smaller than this. */
const UNTRIMMED_PAGES: u32 = 256;

/** How far `collect` goes to find empty slabs. */
enum Effort {
  EmptySlabs,
  Flush,
  EveryRemoteFree,
}

/** Set while a walk over the slabs allocates, since that could release the slab it stands on. */
let walking = false;
/** A heap with fewer pages grows before it looks in its pools, or they would rob each other in turn. */
let roomyPages: u32 = 0;

export function setWalking(value: bool): void {
  walking = value;
}

/** Frees a block of metadata, under the lock. */
export function freeInternal(address: u32): void {
  const slot = slotAt(address);
  const pool = changetype<Pool>(Slab.of(slot).pool);
  if (!pool.isLarge) return put(pool, slot);
  release(Slab.of(slot));
  returnRegions();
}

export function freeInternalForHost(address: u32): void {
  ensureStepsStack();
  freeInternal(address);
}

/** Gives the pages of a slab with no live block back, under the lock. */
export function release(slab: Slab): void {
  const notes = slab.notes;
  const parents = inline.always(parentTableOf(slab));
  if (slab.window) unwatch(slab);
  releaseRun(slab);
  if (notes) freeInternal(notes);
  if (parents) freeInternal(parents);
}

/**
 * Frees a user's large block, under the lock. While a heap has spares it also keeps its empty
 * regions. To trade them for new ones would be slow, and would leave holes in the guest's memory.
 */
export function freeLarge(slab: Slab): void {
  const isSteady = inline.always(wantsSpares(slab));
  if (isSteady && inline.always(keepSpare(slab))) return;
  if (isBorrowed()) prepareForHost();
  release(slab);
  trim();
  if (isSteady) return;
  releaseSpares();
  returnRegions();
}

/** Under the lock. */
export function releaseEmptySlabs(pool: Pool): void {
  for (let slab = pool.empty; slab; slab = pool.empty) {
    unshelve(pool, slab);
    leavePool(slab, pool);
    release(slab);
  }
  returnRegions();
}

/** Searching every slot pays once enough of them are known to be free. */
function hasRemoteFrees(pool: Pool, anyWillDo: bool): bool {
  const count = pool.remoteFrees;
  return count != 0 && (anyWillDo || count >= pool.capacity / REMOTE_SHARE);
}

/** Returns to the pages every empty slab that the holder of the lock may touch. */
function collect(effort: Effort): void {
  if (walking) return;
  // The system worker is last on the list, and so also loses the notes of the slabs released.
  for (let worker = root.workers; worker; worker = worker!.next) {
    if (worker.running && worker != self) continue;
    for (let pool = worker.pools; pool; pool = pool!.next) {
      if (effort != Effort.EmptySlabs) {
        if (hasRemoteFrees(pool, effort == Effort.EveryRemoteFree)) rebuild(pool);
        else if (pool.head) flush(pool);
      }
      if (pool.empty) releaseEmptySlabs(pool);
    }
  }
  forgetIdlePages();
}

/** Each time that an attached heap's use halves, frees what keeps its regions from going back. */
export function trim(): void {
  if (!isBorrowed() || root.totalPages < UNTRIMMED_PAGES) return;
  if (root.totalPages - root.freePages >= root.trimBelow) return;
  releaseSpares();
  collect(Effort.Flush);
  returnRegions();
  root.trimBelow = (root.totalPages - root.freePages) >> 1;
}

/**
 * Releases what a shrinking pool can spare. Neither another worker nor a guest can ask it to, so
 * where there is one, `free` does this on its slow path, before it changes anything else.
 */
export function shed(pool: Pool): void {
  // Blocks on a full list keep their slabs from emptying, unless they are alone in them.
  if (!pool.credit && pool.head && Slab.of(pool.head).capacity > 1) flush(pool);
  if (pool.emptied <= pool.limit + pool.capacity / BATCH_SHARE) return;
  if (!shared) prepareForHost();
  if (!tryLock()) return;
  releaseEmptySlabs(pool);
  trim();
  unlock();
}

/** Flushes every pool. If that spares the heap from growing, notes how much room it should have. */
function flushFor(pages: u32): void {
  collect(Effort.Flush);
  const used = root.totalPages - root.freePages;
  // A guest's memory may be fixed, so it is not asked for more than is needed.
  if (findRun(pages) && !isBorrowed()) roomyPages = used + max(used / SLACK_SHARE, LEAST_SLACK);
}

/**
 * Returns an unmapped run of `pages`, or null. Memory grows only when there are no spares, and the
 * pools have little or nothing to give.
 */
export function acquireRun(pages: u32): Slab | null {
  // Empty slabs that are reused where they lie would split up the room that large blocks need.
  const isCluttered = pages > FULL_PAGES && idlePages > i32(root.totalPages / CLUTTER_SHARE);
  let run: Slab | null = isCluttered ? null : findRun(pages);
  if (!run && root.spareBits) {
    releaseSpares();
    if (!isCluttered) run = findRun(pages);
  }
  if (!run) prepareForHost();
  const isCramped = root.totalPages + pages < roomyPages;
  for (let attempt = isCramped ? 0 : 1; !run; attempt++) {
    if (attempt == 0 || attempt == 3) grow(pages, pages - trailingPages());
    else if (attempt == 1) collect(Effort.EmptySlabs);
    else if (attempt == 2) flushFor(pages);
    else if (attempt == 4) collect(Effort.EveryRemoteFree);
    else if (attempt == 5 && returnRegions()) grow(pages, pages);
    else return null;
    run = findRun(pages);
  }
  takeRun(run!, 0, pages);
  return run;
}

function readySlab(pool: Pool): Slab | null {
  return pool.partial || pool.empty;
}

/** Takes over a slab with free blocks from the same pool of a worker that has left. */
function inherit(pool: Pool): void {
  for (let worker = root.workers; worker && !readySlab(pool); worker = worker!.next) {
    if (worker.running || worker == root.system) continue;
    let other: Pool | null = pool.type ? worker.pools : sameClass(worker, pool);
    while (other && other.type != pool.type) other = other.next;
    if (!other) continue;
    if (hasRemoteFrees(other, false)) rebuild(other);
    const slab = readySlab(other);
    if (!slab) continue;
    unshelve(other, slab);
    leavePool(slab, other);
    joinPool(slab, pool);
    // The hint of its remote frees stays with the other pool.
    placeSlab(pool, slab, relist(slab));
  }
}

/** Returns the number of blocks added, which is 0 if memory has run out. */
function addSlab(pool: Pool): u32 {
  // A pool doubles, so that a rare type costs little. In a full heap any gap will do.
  const slab = acquireRun(slabPages(pool, pool.capacity)) || acquireRun(slabPages(pool, 1));
  if (!slab) {
    const wasStarved = pool.starved;
    pool.starved = 1;
    if (!wasStarved) rebuild(pool);
    return 0;
  }
  pool.starved = 0;
  format(slab, pool);
  joinPool(slab, pool);
  placeSlab(pool, slab, slab.capacity);
  return slab.capacity;
}

/** How many blocks the pool's two lists of slabs have, counted no further than `enough`. */
function countReady(pool: Pool, enough: u32): u32 {
  let count = pool.emptied;
  for (let slab = pool.partial; slab && count < enough; slab = slab!.next) count += slab.freeCount;
  return count;
}

/** Makes sure that the pool has `count` free blocks. Under the lock. */
export function reserve(pool: Pool, count: u32): bool {
  ensureStepsStack();
  flush(pool);
  if (countReady(pool, count) >= count) return true;
  // One search now, and none while counting, since a search could release what has been counted.
  collect(Effort.Flush);
  walking = true;
  let ready = countReady(pool, count);
  for (let added: u32 = 1; added && ready < count; ready += added) added = addSlab(pool);
  walking = false;
  if (ready >= count || countReady(pool, count) >= count) return true;
  releaseEmptySlabs(pool);
  return false;
}

/** Fills a pool's list, which is empty. Returns its head, or 0. */
export function refill(pool: Pool): u32 {
  ensureListStack();
  if (!readySlab(pool) && hasRemoteFrees(pool, false)) rebuild(pool);
  if (!readySlab(pool)) {
    lock();
    if (shared && pool.worker == self) inherit(pool);
    if (!readySlab(pool)) {
      const wanted = pool.capacity + pool.capacity / BATCH_SHARE;
      while (addSlab(pool) && shared && pool.capacity < wanted && findRun(FULL_PAGES)) {}
    }
    unlock();
  }
  // Looking for pages can free notes, and with that fill a pool of metadata.
  return pool.head || draw(pool);
}
