// Blocks that are too large, or too aligned, for a pool. Each is a slab with one slot, so `free`,
// views and the walk treat it like any other block.

import { grow } from "./host";
import { lock, prepareForHost, self, unlock, workerId } from "./instance";
import {
  alignUp,
  LIVE,
  MALLOC_ALIGNMENT,
  PAGE_MASK,
  PAGE_SHIFT,
  Pool,
  SINGLE_OFFSET,
  Slab,
  Worker,
} from "./layout";
import { paint, runBefore } from "./map";
import { findRun, isTop, reachOf, releaseRun, resizeRun, takeRun } from "./pages";
import { FULL_PAGES, parentTableOf, publish, unwatch } from "./slabs";
import { releaseSpares, takeSpare } from "./spares";
import { ensureListStack } from "./stack";
import { acquireRun } from "./supply";

/** A block that moves to grow by a step gets this part more, so that growing takes linear time. */
const HEADROOM_SHARE: u32 = 8;
/** A block that grows by steps at the top of memory keeps a gap below it of at least this part of itself. */
const GAP_SHARE: u32 = 32;

/** The sum can pass 2^32. */
function pagesFor(offset: u32, size: u32): u32 {
  return u32((u64(offset) + max<u32>(size, 1) + PAGE_MASK) >> PAGE_SHIFT);
}

/** Where the block starts in a slab that starts at `start`. */
function baseFor(start: u32, alignment: u32): u32 {
  return alignUp(start + SINGLE_OFFSET, alignment);
}

/** Makes an unmapped run the slab of one block. */
function occupy(slab: Slab, worker: Worker, base: u32, word: u32, notes: u32): void {
  store<u32>(slab.slot(0), word);
  slab.list = slab.ownList;
  slab.credit = 0;
  slab.allocatedBy = workerId;
  slab.notes = notes;
  slab.window = 0;
  publish(slab, worker.large, 1, slab.end - base);
}

function allocateFresh(worker: Worker, size: u32, alignment: u32, word: u32): u32 {
  let address: u32 = 0;
  ensureListStack();
  lock();
  const slab = acquireRun(pagesFor(baseFor(0, alignment), size));
  if (slab) {
    address = baseFor(slab.start, alignment);
    occupy(slab, worker, address, word, 0);
  }
  unlock();
  return address;
}

export function allocateLarge(worker: Worker, size: u32, alignment: u32, word: u32): u32 {
  const isOrdinary = alignment == MALLOC_ALIGNMENT && word == LIVE;
  const pages = inline.always(pagesFor(SINGLE_OFFSET, size));
  const spare = isOrdinary ? inline.always(takeSpare(pages)) : null;
  if (!spare) return allocateFresh(worker, size, alignment, word);
  store<u32>(spare.slot(0), LIVE);
  return spare.base;
}

function endsAtTop(slab: Slab): bool {
  return isTop(slab.start + (reachOf(slab) << PAGE_SHIFT));
}

/** Whether the block could be `pages` long where it is, once memory has grown if that helps. */
function canReach(slab: Slab, pages: u32): bool {
  // Rather than grow by a whole copy of the block, grow by what it lacks.
  if (pages > reachOf(slab) && endsAtTop(slab) && !findRun(pages)) {
    prepareForHost();
    grow(pages, pages - reachOf(slab));
  }
  return pages <= reachOf(slab);
}

/**
 * Moves a block, with its slot's word and its note, to `pages` at `to`. If it `slides` they lie in
 * the run that the block and its free neighbours make. Otherwise they have been taken already.
 */
function move(slab: Slab, to: Slab, pages: u32, alignment: u32, slides: bool): Slab {
  const word = load<u32>(slab.slot(0));
  const notes = slab.notes;
  const parents = parentTableOf(slab);
  const base = baseFor(to.start, alignment);
  unwatch(slab);
  // A worker that is killed from here on leaves no two slabs with the same stamp or notes.
  store<u32>(slab.slot(0), LIVE);
  slab.notes = 0;
  const run = slides ? releaseRun(slab) : slab;
  memory.copy(base, slab.base, slab.blockSize);
  // Only now are headers written, since they may lie where the bytes were.
  if (slides) takeRun(run, (to.start - run.start) >> PAGE_SHIFT, pages);
  occupy(to, self, base, word, notes);
  if (parents) to.window = parents;
  if (!slides) releaseRun(slab);
  return to;
}

/**
 * How far up a block at the top of memory should move, if there is little room for others below
 * it. They would land above it, and its next step would need room for two copies.
 */
function gapToLeave(slab: Slab, pages: u32): u32 {
  if (!endsAtTop(slab)) return 0;
  const gap = findRun(max(pages / GAP_SHARE, FULL_PAGES));
  return gap && !isTop(gap.end) ? 0 : max(pages / HEADROOM_SHARE, 2 * FULL_PAGES);
}

/**
 * Makes a large block hold `size` bytes, under the lock. Returns its slab, which may be another, or
 * null if there is no room and nothing has changed.
 */
export function resizeLarge(slab: Slab, size: u32, alignment: u32): Slab | null {
  const inPlace = pagesFor(slab.base - slab.start, size);
  if (inPlace <= slab.pages && inPlace + inPlace / HEADROOM_SHARE >= slab.pages) return slab;
  // Copying the block would cost far more than spares save, and they may be what it could grow into.
  releaseSpares();
  const needed = pagesFor(baseFor(0, alignment), size);
  const isStep = inPlace - slab.pages <= slab.pages / HEADROOM_SHARE;

  const gap = isStep ? gapToLeave(slab, needed) : 0;
  if (gap && canReach(slab, gap + needed)) {
    return move(slab, changetype<Slab>(slab.start + (gap << PAGE_SHIFT)), needed, alignment, true);
  }
  if (canReach(slab, inPlace)) {
    paint(slab, null);
    resizeRun(slab, inPlace);
    publish(slab, changetype<Pool>(slab.pool), 1, slab.end - slab.base);
    return slab;
  }
  const pages = needed + (isStep ? needed / HEADROOM_SHARE : 0);
  const before = runBefore(slab);
  if (before && !before.pool && before.pages + reachOf(slab) >= pages) {
    return move(slab, before, pages, alignment, true);
  }
  const taken = acquireRun(pages) || (isStep ? acquireRun(needed) : null);
  return taken ? move(slab, taken, taken.pages, alignment, false) : null;
}
