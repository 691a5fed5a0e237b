// Blocks that are too large, or too aligned, for a pool. Each is a slab with one slot, so `free`,
// views and the walk treat it like any other block.

import { grow } from "./host";
import { lock, root, unlock, workerId } from "./instance";
import { alignUp, PAGE_MASK, PAGE_SHIFT, Pool, SINGLE_OFFSET, Slab, Worker } from "./layout";
import { paint } from "./map";
import { findRun, reachOf, resizeRun } from "./pages";
import { acquireRun } from "./pools";
import { publish } from "./slabs";

/** The sum can pass 2^32. */
function pagesFor(offset: u32, size: u32): u32 {
  return u32((u64(offset) + max<u32>(size, 1) + PAGE_MASK) >> PAGE_SHIFT);
}

export function allocateLarge(worker: Worker, size: u32, alignment: u32, word: u32): u32 {
  let address: u32 = 0;
  lock();
  const slab = acquireRun(pagesFor(alignUp(SINGLE_OFFSET, alignment), size));
  if (slab) {
    address = alignUp(slab.start + SINGLE_OFFSET, alignment);
    store<u32>(slab.slot(0), word);
    slab.allocatedBy = workerId;
    slab.notes = 0;
    slab.shiftAndWindow = 0;
    publish(slab, worker.large, 1, slab.end - address);
  }
  unlock();
  return address;
}

/** Resizes a large block where it is, if the pages after it allow that. */
export function resizeLarge(slab: Slab, size: u32): bool {
  const pages = pagesFor(slab.base - slab.start, size);
  if (pages == slab.pages) return true;
  lock();
  const reach = reachOf(slab);
  const newest = root.regions;
  // Rather than grow by a whole copy of the block, grow by what it lacks.
  if (pages > reach && newest && newest.end == slab.start + (reach << PAGE_SHIFT)) {
    if (!findRun(pages)) grow(pages, pages - reach);
  }
  const fits = pages <= reachOf(slab);
  if (fits) {
    paint(slab, null);
    resizeRun(slab, pages);
    publish(slab, changetype<Pool>(slab.pool), 1, slab.end - slab.base);
  }
  unlock();
  return fits;
}
