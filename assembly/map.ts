// The address side of the key index: address → page → slab → slot.
//
// A slab of several blocks maps all its pages. Any other run maps its first and last page, which
// is what coalescing needs. A slab of one block adds the page where the block starts, for `free`,
// and up to three milestones: its first page at a multiple of 64, of 64^2 and of 64^3. So mapping a
// block takes constant time, and an interior address is still a short walk from an entry.

import { root } from "./instance";
import { alignUp, PAGE_SHIFT, SLAB_SIZE, Slab } from "./layout";

export const MILESTONE: u32 = 64;
/** The number of pages in the address space. */
export const ALL_PAGES: u32 = 1 << (32 - PAGE_SHIFT);

export function runAt(page: u32): Slab | null {
  return page < root.pageCount ? load<Slab | null>(root.map + (page << 2)) : null;
}

export function setRunAt(page: u32, run: Slab | null): void {
  store<Slab | null>(root.map + (page << 2), run);
}

export function runBefore(run: Slab): Slab | null {
  const page = (run.start >> PAGE_SHIFT) - 1;
  return inline.always(runAt(page));
}

export function runAfter(run: Slab): Slab | null {
  const page = run.end >> PAGE_SHIFT;
  return inline.always(runAt(page));
}

/** Writes `value` to the entries of a run's first and last page. */
export function paintEnds(run: Slab, value: Slab | null): void {
  const first = root.map + (run.start >> (PAGE_SHIFT - 2));
  const last = first + ((run.pages - 1) << 2);
  store<Slab | null>(first, value);
  store<Slab | null>(last, value);
}

/** Writes `value` to every entry that a slab is meant to have. */
export function paint(slab: Slab, value: Slab | null): void {
  const map = root.map;
  const first = slab.start >> PAGE_SHIFT;
  const last = first + slab.pages - 1;
  if (slab.capacity > 1) {
    for (let page = first; page <= last; page++) store<Slab | null>(map + (page << 2), value);
    return;
  }
  store<Slab | null>(map + (first << 2), value);
  store<Slab | null>(map + (last << 2), value);
  store<Slab | null>(map + ((slab.base >> PAGE_SHIFT) << 2), value);
  for (let stride = MILESTONE; stride < ALL_PAGES; stride *= MILESTONE) {
    store<Slab | null>(map + (min(alignUp(first, stride), last) << 2), value);
  }
}

/** The slot of the block, live or not, that starts exactly at `address`, or 0. */
export function slotAt(address: u32): u32 {
  const slab = inline.always(runAt(address >> PAGE_SHIFT));
  if (!slab) return 0;
  const index = slab.indexAt(address);
  return index < slab.capacity ? slab.slot(u32(index)) : 0;
}

/** The slot of the block, live or not, that contains `address`, or 0. */
export function slotAround(address: u32): u32 {
  let page = address >> PAGE_SHIFT;
  let slab = inline.always(runAt(page));
  // The walk takes longer steps each time that it reaches a page where a milestone could be.
  for (let stride: u32 = 1; !slab && page; slab = inline.always(runAt(page))) {
    while (!(page & (stride * MILESTONE - 1))) stride *= MILESTONE;
    page -= stride;
  }
  if (!slab || !slab.capacity || address < slab.base || address >= slab.end) return 0;
  return slab.slot((address - slab.base) / slab.blockSize);
}

/** The address of a slot's block. */
export function blockOf(slot: u32): u32 {
  const slab = Slab.of(slot);
  return slab.base + ((slot - slab.slot(0)) >> 2) * slab.blockSize;
}

/** Whether an address that once was a slot's still is. */
export function isSlot(slot: u32): bool {
  const slab = Slab.of(slot);
  return runAt(slot >> PAGE_SHIFT) == slab && (slot - slab.start - SLAB_SIZE) >> 2 < slab.capacity;
}

/** The walk over the heap: the run that follows `run`, or the first if that is null. */
export function nextRun(run: Slab | null): Slab | null {
  root.pulse++;
  for (let page = run ? run.end >> PAGE_SHIFT : 0; page < root.pageCount; page++) {
    const next = runAt(page);
    if (next) return next;
  }
  return null;
}
