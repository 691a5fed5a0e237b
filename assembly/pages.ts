// Free runs of pages, in two-level segregated bins. Every call here is under the heap's lock.
//
//   no two free runs touch
//   root.freePages == the sum of their lengths
//   a bin's bit is set exactly if the bin is not empty
//
// A worker can be killed between any two stores. The runs of a region can still be walked by their
// lengths, because a header is complete before the one store that makes it part of the chain.
//
// Whether a list or a bin is empty is hard to predict, so what follows selects and does not branch.

import { giveBack } from "./host";
import { root } from "./instance";
import {
  alignUp,
  BIN_SHIFT,
  GUARD,
  ONLY_BASE,
  PAGE_MASK,
  PAGE_SHIFT,
  PAGE_SIZE,
  Region,
  Root,
  Slab,
} from "./layout";
import { paint, paintEnds, runAfter, runAt, runBefore } from "./map";

const BINS_PER_LEVEL: u32 = 1 << BIN_SHIFT;
/** An empty region up to this long stays while the heap has less than this free elsewhere. */
const KEPT_PAGES: u32 = 128;

/** Set when a region of a guest's empties, until `returnRegions` has looked for it. */
let hasEmptyRegions = false;

/** Lengths below 64 have a bin each. Above that a bin spans 1/32 of a power of two. */
export function binOf(pages: u32): u32 {
  const shift = 31 - BIN_SHIFT - clz(pages | BINS_PER_LEVEL);
  return (shift << BIN_SHIFT) + (pages >> shift);
}

/** Puts a run at the front of the list whose head is stored at `list`. */
export function link(list: u32, run: Slab): void {
  const next = load<Slab>(list);
  select<Slab>(next, run, next.start).link = run.nextLink;
  run.next = next;
  run.link = list;
  store<Slab>(list, run);
}

export function unlink(run: Slab): void {
  const next = changetype<Slab>(run.next);
  const link = run.link;
  select<Slab>(next, run, next.start).link = link;
  store<Slab>(link, next);
}

/** Makes an unmapped run a free one. Its neighbours must not be free. */
function insert(run: Slab): void {
  const heap = root;
  const pages = run.pages;
  const bin = inline.always(binOf(pages));
  const level = bin >> BIN_SHIFT;
  inline.always(clear(run));
  inline.always(link(heap.bin(bin), run));
  store<u32>(heap.bitmap(level), load<u32>(heap.bitmap(level)) | (1 << bin));
  heap.binLevels |= 1 << level;
  heap.freePages += pages;
  inline.always(paintEnds(run, run));
}

function remove(run: Slab): void {
  const heap = root;
  const pages = run.pages;
  const bin = inline.always(binOf(pages));
  const level = bin >> BIN_SHIFT;
  inline.always(unlink(run));
  const bits = load<u32>(heap.bitmap(level)) ^ (u32(!load<u32>(heap.bin(bin))) << bin);
  store<u32>(heap.bitmap(level), bits);
  heap.binLevels ^= u32(!bits) << level;
  heap.freePages -= pages;
  inline.always(paintEnds(run, null));
}

function newRun(start: u32, end: u32): Slab {
  const run = changetype<Slab>(start);
  run.guard = GUARD;
  run.pages = (end - start) >> PAGE_SHIFT;
  run.pool = null;
  return run;
}

/** Leaves `free`, which does not ask whether a run is a slab, no live slot to find in it. */
function clear(run: Slab): void {
  run.capacity = 0;
  run.reciprocal = ONLY_BASE;
  store<u32>(run.slot(0), 0);
}

/** Bins an unmapped run that has no pool, joined with its free neighbours. Returns the result. */
export function coalesce(run: Slab): Slab {
  // The header may end up inside a longer run, where a worker with no lock can still be reading it.
  inline.always(clear(run));
  const after = inline.always(runAfter(run));
  const before = inline.always(runBefore(run));
  if (after && !after.pool) {
    remove(after);
    run.pages += after.pages;
  }
  if (before && !before.pool) {
    remove(before);
    before.pages += run.pages;
    run = before;
  }
  insert(run);
  return run;
}

/** Cuts an unmapped run down to `pages`, and frees the rest. The run after it must not be free. */
function trim(run: Slab, pages: u32): void {
  if (run.pages > pages) {
    const rest = inline.always(newRun(run.start + (pages << PAGE_SHIFT), run.end));
    run.pages = pages;
    insert(rest);
  }
  root.trimBelow = max(root.trimBelow, (root.totalPages - root.freePages) >> 1);
}

/** The first run of the lowest bin, from `bin` on, that has any. */
function runFrom(bin: u32): Slab | null {
  const own = bin >> BIN_SHIFT;
  const ownBits = load<u32>(root.bitmap(own)) & (~0 << bin);
  const levels = (root.binLevels & (~1 << own)) | (u32(ownBits != 0) << own);
  if (!levels) return null;
  const level = ctz(levels);
  const bits = select<u32>(ownBits, load<u32>(root.bitmap(level)), ownBits);
  return load<Slab>(root.bin((level << BIN_SHIFT) + ctz(bits)));
}

/** Whether the regions are blocks of a guest's allocator, which can go back and cannot be extended. */
export function isBorrowed(): bool {
  const region = root.regions;
  return region != null && region.origin != 0;
}

/** Whether growing the memory would add pages at this address. */
export function isTop(address: u32): bool {
  const region = root.regions;
  return region != null && !region.origin && region.end == address;
}

/** A free run of at least `pages`, from the lowest bin that is sure to have one. */
export function findRun(pages: u32): Slab | null {
  const bin = inline.always(binOf(pages));
  let near = inline.always(runFrom(bin));
  const run = near && near.pages < pages ? runFrom(bin + 1) : near;
  if (!run) {
    // Only now, when the alternative is to grow, is the request's own bin worth searching.
    while (near && near.pages < pages) near = near.next;
    return near;
  }
  if (!inline.always(isTop(run.end))) return run;
  // The top is used last, since the block below it can grow only while it is free.
  const next = run.next;
  return next && next.pages >= pages ? next : runFrom(binOf(run.pages) + 1) || run;
}

/** Takes `pages` of a free run, after its first `skipped`, which stay free. They end unmapped. */
export function takeRun(run: Slab, skipped: u32, pages: u32): void {
  remove(run);
  let taken = run;
  if (skipped) {
    taken = newRun(run.start + (skipped << PAGE_SHIFT), run.end);
    run.pages = skipped;
    insert(run);
  }
  inline.always(trim(taken, pages));
}

/** Makes an unmapped run `pages` long, which is at most its reach. */
export function resizeRun(run: Slab, pages: u32): void {
  const after = runAfter(run);
  if (after && !after.pool) {
    remove(after);
    run.pages += after.pages;
  }
  trim(run, pages);
}

/** How long `run` could become where it is. */
export function reachOf(run: Slab): u32 {
  const after = runAfter(run);
  return run.pages + (after && !after.pool ? after.pages : 0);
}

/** The length of the free run that ends the newest region. */
export function trailingPages(): u32 {
  const region = root.regions;
  const last = region ? runAt((region.end >> PAGE_SHIFT) - 1) : null;
  return last && !last.pool ? last.pages : 0;
}

/** Frees a slab's pages, and returns the run that they are then in. No block's bytes change. */
export function releaseRun(slab: Slab): Slab {
  slab.pool = null;
  inline.always(paint(slab, null));
  const run = coalesce(slab);
  if (isBorrowed() && !runBefore(run) && !runAfter(run)) hasEmptyRegions = true;
  return run;
}

/**
 * Gives the empty regions back to the guest, and returns whether there may have been any. That calls
 * the guest's `free`, so the heap must be whole.
 */
export function returnRegions(): bool {
  if (!hasEmptyRegions) return false;
  hasEmptyRegions = false;
  let previous = changetype<Region>(changetype<u32>(root) + offsetof<Root>("regions"));
  for (let region = previous.next; region; region = previous.next) {
    const run = changetype<Slab>(region.start);
    const pages = run.pages;
    const isKept = pages <= KEPT_PAGES && root.freePages - pages < KEPT_PAGES;
    if (!region.origin || run.pool || run.end != region.end || isKept) {
      previous = region;
      continue;
    }
    remove(run);
    previous.next = region.next;
    root.totalPages -= pages;
    giveBack(region.origin, pages << PAGE_SHIFT);
  }
  return true;
}

/** Adds the whole pages between two addresses, which the page map must already cover. */
export function addRegion(start: u32, end: u32, origin: u32): void {
  end &= ~PAGE_MASK;
  let region = root.regions;
  let run: Slab;
  if (region && !origin && region.end == start) {
    run = newRun(start, end);
    region.end = end;
  } else {
    run = newRun(alignUp(start + offsetof<Region>(), PAGE_SIZE), end);
    region = changetype<Region>(run.start - offsetof<Region>());
    region.next = root.regions;
    region.end = end;
    region.origin = origin;
    root.regions = region;
  }
  root.totalPages += run.pages;
  coalesce(run);
}
