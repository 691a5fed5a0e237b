// `heap.verify` runs assembly/verify.ts, and then checks the data that only the host understands.

import {
  Abi,
  Holder,
  Invariant,
  Note,
  Pool,
  Region,
  Root,
  Slab,
  Worker,
} from "../core/abi.generated.js";
import { failCorrupted } from "../core/faults.js";
import {
  blockAddress,
  blockSize,
  forEachLiveIn,
  forEachRun,
  holderOf,
  noteOf,
  slotAround,
} from "../core/slots.js";
import { REGION_PADDING } from "../core/source.js";
import type { Store } from "../core/store.js";
import { fail } from "../types/error.js";
import { isUnsized } from "../types/type.js";
import { leavesBySlot } from "./leaves.js";

function checkInvariant(holds: unknown, invariant: Invariant, address: number): void {
  if (!holds) failCorrupted(invariant, address);
}

function checkRoot(store: Store): void {
  const { root } = store;
  for (let at = store.load(root + Root.regions); at; at = store.load(at + Region.next)) {
    const origin = store.load(at + Region.origin);
    const isNear = origin <= at && origin > at - REGION_PADDING;
    checkInvariant(store.source.guest ? isNear : !origin, Invariant.Regions, at);
  }
  const buffer = store.load(root + Root.keyBuffer);
  const slot = slotAround(store, buffer);
  const isReserved = slot && store.load(slot * 4) === Abi.RESERVED;
  const room = isReserved ? blockAddress(store, slot) + blockSize(store, slot) - buffer : 0;
  checkInvariant(store.load(root + Root.keyBufferSize) <= room, Invariant.KeyIndex, buffer);
}

/** Returns each worker's pool of large blocks, having checked that its free list is empty. */
function largePools(store: Store): number[] {
  const pools: number[] = [];
  for (let at = store.load(store.root + Root.workers); at; at = store.load(at + Worker.next)) {
    const pool = at + Abi.POOL_SIZE;
    checkInvariant(
      !store.load(pool + Pool.head) && !store.load(pool + Pool.credit),
      Invariant.Pool,
      pool,
    );
    pools.push(pool);
  }
  return pools;
}

function checkSlotAndNote(store: Store, slot: number, isKeyed: boolean): void {
  const holder = holderOf(store, slot);
  checkInvariant(
    holder === Holder.Dying || isKeyed === (holder === Holder.Key),
    Invariant.Slot,
    slot * 4,
  );
  const note = noteOf(store, slot);
  if (!note) return;
  const room = blockSize(store, slot);
  const type = store.types.registeredAt(slot)?.type;
  const extent = store.load(note + Note.extent);
  const size = extent ? (extent - 1) * (type?.definition.element?.size ?? 1) : (type?.size ?? 0);
  const fits = Math.max(size, store.load(note + Note.size)) <= room;
  const { withLength, isStandIn } = type?.definition ?? {};
  const hasLengths = type && (isUnsized(type) || withLength || (isStandIn && extent));
  checkInvariant(fits && !extent === !hasLengths, Invariant.Note, note);
}

function checkBlocks(store: Store): void {
  const large = largePools(store);
  const records = new Set([0, ...store.types.records()]);
  const leaves = leavesBySlot(store);
  const windows: number[] = [];
  forEachRun(store, (slab, pool) => {
    if (!pool) return;
    windows.push(store.load(slab + Slab.window));
    const isKnown = store.load(pool + Pool.scale) || large.includes(pool);
    checkInvariant(isKnown && records.has(store.load(pool + Pool.type)), Invariant.Pool, slab);
    // Other workers change their blocks without the lock, so a slot and its note may briefly
    // disagree.
    if (store.shared) return;
    forEachLiveIn(store, slab, (slot) => {
      const note = noteOf(store, slot);
      checkInvariant(!note || records.has(store.load(note + Note.type)), Invariant.Note, note);
      checkSlotAndNote(store, slot, leaves.has(slot));
    });
  });
  checkInvariant(store.windows.matches(windows), Invariant.SlabGeometry, store.root);
}

export function verify(store: Store): void {
  store.locked(() => {
    try {
      store.wasm.verify();
    } catch (error) {
      if (!(error instanceof WebAssembly.RuntimeError)) throw error;
      fail("CORRUPTED", "A link in the heap's metadata leads outside memory.");
    }
    checkRoot(store);
    checkBlocks(store);
    store.checker?.verify();
  });
}
