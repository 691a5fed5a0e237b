// Spares: large blocks that have been freed, and wait whole for a request of about their size.
//
// A program that replaces images or buffers asks for much the same sizes again. Reusing a block as
// it is saves merging its run, splitting another, and writing a header to memory that is not in the
// cache. A spare is still a mapped slab, whose one slot is free. It has no notes and no window.
//
//   a bin's bit is set exactly if the bin is not empty

import { root, shared } from "./instance";
import { BIN_SHIFT, PAGE_SHIFT, Region, SINGLE_OFFSET, Slab, SPARE_BIN_COUNT } from "./layout";
import { binOf, isBorrowed, releaseRun } from "./pages";
import { unwatch } from "./slabs";

/** A bin of spares spans this many bins of free runs, so there are eight for each power of two. */
const BIN_WIDTH_SHIFT: u32 = BIN_SHIFT - 3;
/** The length at which the first bin starts. */
const SHORTEST_PAGES: u32 = 64;
/** A spare serves a request if it is longer by at most this part. */
const EXCESS_SHARE: u32 = 4;
/**
 * Frees in a row stop making spares once they pass this part of the heap. In a heap that has its own
 * memory, they must also pass LEAST_BURST pages.
 */
const BURST_SHARE: u32 = 8;
const LEAST_BURST: u32 = 2048;
/** There are no spares in this part at the top of the heap, less this many pages. */
const TOP_SHARE: u32 = 4;
/** A guest's regions never merge, so long runs are scarcer in them. */
const BORROWED_TOP_SHARE: u32 = 2;
const TOP_ALLOWANCE: u32 = 1024;

/** The pages of the large blocks that have been freed since one was last allocated. */
let burstPages: u32 = 0;

/** For a length that no bin holds, the result is SPARE_BIN_COUNT or more. */
export function spareBinOf(pages: u32): u32 {
  return (inline.always(binOf(pages)) - SHORTEST_PAGES) >> BIN_WIDTH_SHIFT;
}

/**
 * Counts a large block that is being freed, and returns whether the heap should have spares. After
 * many frees in a row the program is likely to want other sizes, for which spares would be in the
 * way. So they would be in a heap that is near its limit, or in a guest's memory that cannot grow.
 */
export function wantsSpares(freed: Slab): bool {
  const total = root.totalPages;
  burstPages = min(burstPages + freed.pages, total);
  const isBurst = burstPages > max(total / BURST_SHARE, isBorrowed() ? 0 : LEAST_BURST);
  return !isBurst && total < root.mostPages >> 1 && !shared && !root.mayBeFixed;
}

/** Blocks near the top merge at once. That leaves a long run for a peak, so the heap grows less. */
function isNearTop(slab: Slab): bool {
  const pagesAbove = (changetype<Region>(root.regions).end - slab.end) >> PAGE_SHIFT;
  return (
    pagesAbove + TOP_ALLOWANCE < root.totalPages / (isBorrowed() ? BORROWED_TOP_SHARE : TOP_SHARE)
  );
}

/** Makes a spare of a large block that is being freed, if it is an ordinary one. */
export function keepSpare(slab: Slab): bool {
  const pages = slab.pages;
  const bin = inline.always(spareBinOf(pages));
  if (bin >= SPARE_BIN_COUNT || slab.notes || slab.base != slab.start + SINGLE_OFFSET) return false;
  if (isNearTop(slab)) return false;
  if (slab.window) unwatch(slab);
  store<u32>(slab.slot(0), 0);
  slab.next = load<Slab | null>(root.spareBin(bin));
  store<Slab>(root.spareBin(bin), slab);
  root.spareBits |= u64(1) << bin;
  return true;
}

/** Takes the first spare out of a bin that has one. */
function takeFirst(bin: u32): Slab {
  const slab = load<Slab>(root.spareBin(bin));
  const next = slab.next;
  store<Slab | null>(root.spareBin(bin), next);
  root.spareBits ^= u64(!next) << bin;
  return slab;
}

/** Takes a spare that is as long as `pages` or a little longer, if there is one. */
export function takeSpare(pages: u32): Slab | null {
  burstPages = 0;
  const own = inline.always(spareBinOf(pages));
  if (own >= SPARE_BIN_COUNT) return null;
  let bits = root.spareBits & (~u64(0) << own);
  // A spare in the request's own bin may be too short. One in a later bin cannot be.
  if (bits) bits &= bits - u64(load<Slab>(root.spareBin(u32(ctz(bits)))).pages < pages);
  if (!bits) return null;
  const bin = u32(ctz(bits));
  const excess = load<Slab>(root.spareBin(bin)).pages - pages;
  return excess <= pages / EXCESS_SHARE ? inline.always(takeFirst(bin)) : null;
}

/** Returns every spare to the pages. */
export function releaseSpares(): void {
  while (root.spareBits) releaseRun(takeFirst(u32(ctz(root.spareBits))));
}
