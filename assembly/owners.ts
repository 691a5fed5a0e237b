// The fast paths of the host's owners. Here a slot is named by its address over four.

import { LONGEST_LOOP } from "./allocator";
import { self } from "./instance";
import { HOLDER_SHIFT, Holder, NOTED, PAGE_SIZE, Pool, SEEN, Slab } from "./layout";
import { isSlot } from "./map";
import { pop, push } from "./pools";

const OWNED: u32 = Holder.Owner << HOLDER_SHIFT;

/** Hands the head of a pool to an owner, zeroed. Returns its slot, or 0 if the list is empty. */
export function own(pool: Pool, stamp: u32): u32 {
  const slot = pool.head;
  if (slot < PAGE_SIZE) return 0;
  const address = inline.always(pop(pool, slot, stamp | OWNED));
  const size = pool.blockSize;
  if (size > LONGEST_LOOP) {
    memory.fill(address, 0, size);
  } else {
    store<u32>(address, 0);
    for (let at = address + (size & 4); at < address + size; at += 8) store<u64>(at, 0);
  }
  return slot >> 2;
}

/** Frees an owner's block, if it is still that and lies in a pool of this worker's. */
export function disown(index: u32, stamp: u32): bool {
  const slot = index << 2;
  if (!inline.always(isSlot(slot))) return false;
  if ((load<u32>(slot) & ~(NOTED | SEEN)) != (stamp | OWNED)) return false;
  const pool = changetype<Pool>(Slab.of(slot).pool);
  if (pool.worker != self) return false;
  push(pool, Slab.of(slot), slot);
  return true;
}
