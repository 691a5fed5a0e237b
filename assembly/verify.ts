// The integrity check: each invariant written above a structure is tested here. Under the lock.
// The lists of a running worker other than this one are in motion, so only their slabs are checked.

import { nextClassSize, poolFor } from "./classes";
import { broken } from "./host";
import { root, self } from "./instance";
import { Invariant } from "./invariants";
import { Branch, digitBit, LEAF_TAG, Leaf } from "./keys";
import {
  alignUp,
  BIN_COUNT,
  BIN_SHIFT,
  CLASS_COUNT,
  FREED_REMOTELY,
  GUARD,
  HOLDER_SHIFT,
  Holder,
  LARGEST_POOLED,
  LIVE,
  MALLOC_ALIGNMENT,
  MOST_SLOTS,
  NOTED,
  ONLY_BASE,
  PAGE_SHIFT,
  Pool,
  RESERVED,
  Slab,
  SPARE_BIN_COUNT,
  TypeRecord,
} from "./layout";
import { ALL_PAGES, isSlot, MILESTONE, runAt, runBefore, slotAt } from "./map";
import { noteAt } from "./notes";
import { binOf } from "./pages";
import { parentTableOf, reciprocalOf } from "./slabs";
import { spareBinOf } from "./spares";

let fuel: u32 = 0;
/** How many large blocks are free, less those that have been found in the bins of spares. */
let spares: u32 = 0;

function expect<T>(holds: bool, invariant: Invariant, where: T): void {
  if (!holds) broken(invariant, changetype<u32>(where));
}

/** Checks a link to metadata. Fuel ends a list that damage has made circular. */
function expectInternal(address: u32, invariant: Invariant): void {
  const slot = slotAt(address);
  expect(slot != 0 && load<u32>(slot) == RESERVED && fuel-- != 0, invariant, address);
}

function isMapped(run: Slab, page: u32): bool {
  const first = run.start >> PAGE_SHIFT;
  if (run.capacity > 1 || page == first || page == first + run.pages - 1) return true;
  if (!run.capacity) return false;
  for (let stride = MILESTONE; stride < ALL_PAGES; stride *= MILESTONE) {
    if (page == alignUp(first, stride)) return true;
  }
  return page == run.base >> PAGE_SHIFT;
}

function checkSlab(slab: Slab, pool: Pool): void {
  const size = slab.blockSize;
  expect(
    slab.capacity - 1 < MOST_SLOTS &&
      (pool.isLarge ? slab.capacity == 1 : size == pool.blockSize) &&
      slab.base >= slab.slot(slab.capacity) &&
      slab.base + slab.capacity * size == slab.end &&
      slab.bias + slab.slot(0) * pool.scale == slab.base &&
      slab.reciprocal == reciprocalOf(slab) &&
      (!pool.isLarge || (slab.list == slab.ownList && !slab.credit)),
    Invariant.SlabGeometry,
    slab,
  );
  if (slab.notes) expectInternal(slab.notes, Invariant.Note);
  if (parentTableOf(slab)) expectInternal(slab.window, Invariant.SlabGeometry);
  for (let slot = slab.slot(0); slot < slab.slot(slab.capacity); slot += 4) {
    const word = atomic.load<u32>(slot);
    if (word & LIVE) {
      const holder = word >> HOLDER_SHIFT;
      expect(holder <= u32(Holder.Dying), Invariant.Slot, slot);
      if (word & NOTED) {
        expect(slab.notes != 0, Invariant.Note, slot);
        fuel++;
        if (noteAt(slot).type) expectInternal(noteAt(slot).type, Invariant.Note);
      } else {
        expect(holder != Holder.Shared, Invariant.Note, slot);
      }
    } else if (word != RESERVED) {
      const isLink = !(word & 3) && (!word || isSlot(word));
      expect(pool.isLarge ? !word : isLink || word == FREED_REMOTELY, Invariant.Slot, slot);
      if (pool.isLarge) spares++;
    }
  }
}

/** Returns the number of slabs that should be on pools' lists. */
function checkRegions(): u32 {
  let slabs: u32 = 0;
  let totalPages: u32 = 0;
  let freePages: u32 = 0;
  let entries: u32 = 0;
  for (let region = root.regions; region; region = region!.next) {
    expect(region.start < region.end && totalPages < root.totalPages, Invariant.Regions, region);
    for (let run = changetype<Slab>(region.start); run.start != region.end; ) {
      root.pulse++;
      expect(run.guard == GUARD, Invariant.Guard, run);
      expect(run.pages - 1 < (region.end - run.start) >> PAGE_SHIFT, Invariant.Regions, run);
      const pool = run.pool;
      if (pool) {
        checkSlab(run, pool);
        if (!pool.isLarge) slabs++;
      } else {
        const before = runBefore(run);
        const isClear = !run.capacity && !load<u32>(run.slot(0)) && run.reciprocal == ONLY_BASE;
        expect(isClear && (!before || before.pool != null), Invariant.FreeRuns, run);
        freePages += run.pages;
      }
      for (let page = run.start >> PAGE_SHIFT; page < run.end >> PAGE_SHIFT; page++) {
        const mapped = isMapped(run, page);
        expect(runAt(page) == (mapped ? run : null), Invariant.PageMap, page << PAGE_SHIFT);
        entries += u32(mapped);
      }
      totalPages += run.pages;
      run = changetype<Slab>(run.end);
    }
  }
  for (let page: u32 = 0; page < root.pageCount; page++) entries -= u32(runAt(page) != null);
  expect(entries == 0, Invariant.PageMap, root.map);
  expect(totalPages == root.totalPages && root.alwaysLive == LIVE, Invariant.Regions, root);
  expect(root.signature == (changetype<u32>(root) ^ GUARD), Invariant.Regions, root);
  expect(freePages == root.freePages, Invariant.FreeRuns, root);
  return slabs;
}

function isRunOf(run: Slab, pool: Pool | null): bool {
  return runAt(run.start >> PAGE_SHIFT) == run && run.pool == pool;
}

function checkBins(): void {
  let pages: u32 = 0;
  for (let bin: u32 = 0; bin < BIN_COUNT; bin++) {
    let link = root.bin(bin);
    for (let run = load<Slab | null>(link); run; run = run!.next) {
      const belongs = isRunOf(run, null) && binOf(run.pages) == bin;
      expect(belongs && run.link == link, Invariant.FreeRuns, run);
      pages += run.pages;
      link = run.nextLink;
    }
    const bits = load<u32>(root.bitmap(bin >> BIN_SHIFT));
    expect(
      ((bits >> bin) & 1) == u32(link != root.bin(bin)) &&
        ((root.binLevels >> (bin >> BIN_SHIFT)) & 1) == u32(bits != 0),
      Invariant.FreeRuns,
      root.bin(bin),
    );
  }
  expect(pages == root.freePages, Invariant.FreeRuns, root);
}

function checkSpares(): void {
  for (let bin: u32 = 0; bin < SPARE_BIN_COUNT; bin++) {
    let slab = load<Slab | null>(root.spareBin(bin));
    expect(bool((root.spareBits >> bin) & 1) == (slab != null), Invariant.FreeRuns, root);
    for (; slab; slab = slab!.next) {
      const belongs = isRunOf(slab, self.large) && spareBinOf(slab.pages) == bin;
      const isBare = belongs && !(load<u32>(slab.slot(0)) | slab.notes | slab.window);
      expect(isBare && spares-- != 0, Invariant.FreeRuns, slab);
    }
  }
  expect(spares == 0, Invariant.FreeRuns, root);
}

/** The length of a list of free slots of `pool`, and of `slab` unless that is null. */
function listLength(head: u32, pool: Pool, slab: Slab | null): u32 {
  let length: u32 = 0;
  for (let slot = head; slot; slot = load<u32>(slot)) {
    const belongs = slab ? Slab.of(slot) == slab : Slab.of(slot).pool == pool;
    const isFree = !(slot & 3) && isSlot(slot) && !(load<u32>(slot) & 3);
    expect(isFree && belongs && length++ < pool.capacity, Invariant.FreeList, slot);
  }
  return length;
}

/** The sum of the capacities on `pool.empty`, or else on `pool.partial`. */
function checkShelf(pool: Pool, isEmpty: bool): u32 {
  let capacity: u32 = 0;
  let link = pool.shelf(isEmpty);
  for (let slab = load<Slab | null>(link); slab; slab = slab!.next) {
    const belongs = isRunOf(slab, pool) && (isEmpty ? slab.limit == slab.capacity : slab.isPartial);
    expect(belongs && slab.head != 0 && slab.link == link, Invariant.Pool, slab);
    capacity += slab.capacity;
    link = slab.nextLink;
  }
  return capacity;
}

function checkLists(pool: Pool): void {
  let unlisted: u32 = 0;
  let shelved: u32 = 0;
  let current: Slab | null = null;
  for (let slab = pool.slabs; slab; slab = slab!.nextInPool) {
    for (let index: u32 = 0; index < slab.capacity; index++) {
      unlisted += u32(!(load<u32>(slab.slot(index)) & 3));
    }
    if (slab == pool.current && !slab.head) current = slab;
    const isEmpty = slab.limit == slab.capacity;
    expect(
      listLength(slab.head, pool, slab) == slab.freeCount &&
        (isEmpty ? !slab.credit : slab.credit <= slab.limit && slab.limit < slab.capacity) &&
        slab.list == (slab == current || !pool.isSmall ? pool.list : slab.ownList),
      Invariant.FreeList,
      slab,
    );
    unlisted -= slab.freeCount;
    if (isEmpty || slab.isPartial) shelved += slab.capacity;
  }
  const length = listLength(pool.head, pool, null);
  expect(length == unlisted, Invariant.FreeList, pool);
  const isDraining = (length | pool.credit) == 0;
  expect(
    (isDraining || pool.credit + length == pool.limit) &&
      current == pool.current &&
      checkShelf(pool, true) == pool.emptied &&
      checkShelf(pool, false) + pool.emptied == shelved,
    Invariant.Pool,
    pool,
  );
}

/** Returns the number of slabs on pools' lists. */
function checkWorkers(): u32 {
  let slabs: u32 = 0;
  for (let worker = root.workers; worker; worker = worker!.next) {
    let size: u32 = 0;
    for (let index: u32 = 0; index < CLASS_COUNT; index++) {
      const pool = worker.sizeClass(index);
      for (let request = size + 1; request <= min(pool.blockSize, LARGEST_POOLED); ) {
        expect(poolFor(worker, request) == pool, Invariant.Pool, root.classTable);
        request += MALLOC_ALIGNMENT;
      }
      size = nextClassSize(size);
      expect(pool.blockSize == size, Invariant.Pool, pool);
    }
    for (let pool = worker.pools; pool; pool = pool!.next) {
      expect(pool.worker == worker && fuel-- != 0, Invariant.Pool, pool);
      let capacity: u32 = 0;
      let previous: Slab | null = null;
      for (let slab = pool.slabs; slab; slab = slab!.nextInPool) {
        expect(isRunOf(slab, pool) && slab.previousInPool == previous, Invariant.Pool, slab);
        capacity += slab.capacity;
        previous = slab;
        slabs++;
      }
      expect(capacity == pool.capacity, Invariant.Pool, pool);
      if (worker == self || !worker.running) checkLists(pool);
      root.pulse++;
    }
  }
  return slabs;
}

/** Visits the leaves in order with no stack, and checks each node before it follows a link. */
function checkKeys(type: TypeRecord): void {
  let subtree = type.keys;
  while (subtree) {
    fuel = root.totalPages << PAGE_SHIFT;
    let node = subtree;
    while (!(node & LEAF_TAG)) {
      expectInternal(node, Invariant.KeyIndex);
      node = load<u32>(changetype<Branch>(node).linkFor(1));
    }
    expectInternal(node - LEAF_TAG, Invariant.KeyIndex);
    const leaf = changetype<Leaf>(node - LEAF_TAG);
    const room = Slab.of(slotAt(node - LEAF_TAG)).blockSize - offsetof<Leaf>();
    expect(leaf.length <= room, Invariant.KeyIndex, leaf);

    // The leaf's own key must lead through `subtree` to the leaf, and shows what to visit next.
    let next: u32 = 0;
    let passed = false;
    let lowest: u32 = 0;
    for (let at = type.keys; ; ) {
      if (at == subtree) passed = true;
      if (at == node) break;
      expectInternal(at, Invariant.KeyIndex);
      const branch = changetype<Branch>(at);
      const bit = digitBit(leaf.bytes, leaf.length, branch.position);
      const isSound = popcnt(branch.digits) >= 2 && branch.position >= lowest;
      expect(isSound && (branch.digits & bit) != 0, Invariant.KeyIndex, branch);
      if (branch.digits >= bit << 1) next = load<u32>(branch.linkFor(bit << 1));
      lowest = branch.position + 1;
      at = load<u32>(branch.linkFor(bit));
    }
    expect(passed && next != subtree, Invariant.KeyIndex, leaf);
    root.pulse++;
    subtree = next;
  }
}

export function verify(): void {
  fuel = (root.totalPages + CLASS_COUNT) << 5;
  spares = 0;
  const slabs = checkRegions();
  checkBins();
  checkSpares();
  expect(checkWorkers() == slabs, Invariant.Pool, root);
  let types = fuel;
  for (let type = root.types; type; type = type!.next) {
    expectInternal(changetype<u32>(type), Invariant.KeyIndex);
    expect(types-- != 0, Invariant.KeyIndex, type);
    checkKeys(type);
  }
}
