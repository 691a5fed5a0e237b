// The errors for a bad address and for a damaged heap. These functions run only once a check has
// failed, so they can take their time to find out what exactly is wrong.

import { fail, hex } from "../types/error.js";
import { Abi, type Invariant, Slab } from "./abi.generated.js";
import type { Arena } from "./arena.js";
import type { Tracer } from "./seams.js";
import { blockAddress, holdsMetadata, poolOf, slotAround } from "./slots.js";

/** A slab that has several blocks is never longer than this. */
const LONGEST_SLAB = 64 * Abi.PAGE_SIZE;

/** What the messages call each `Invariant`, in the order of assembly/invariants.ts. */
const STRUCTURES =
  "region,run header,page map,free run,slab,slot,note,free list,pool,key index".split(",");

export function failCorrupted(invariant: Invariant, address: number): never {
  fail(
    "CORRUPTED",
    `The heap's ${STRUCTURES[invariant]} at ${hex(address)} is damaged. To find a guest's stray write, use debug: true.`,
  );
}

/**
 * Whether a slab that has been released had a block at an address. That can be known because a
 * slab's header stays in memory until its page is reused.
 */
function wasBlock(arena: Arena, address: number): boolean {
  const page = address - (address % Abi.PAGE_SIZE);
  if (!arena.reach(page + Abi.PAGE_SIZE)) return false;
  for (let slab = page; slab > 0 && slab > page - LONGEST_SLAB; slab -= Abi.PAGE_SIZE) {
    if (arena.load(slab + Slab.guard) !== Abi.GUARD) continue;
    const offset = address - arena.load(slab + Slab.base);
    const size = arena.load(slab + Slab.blockSize);
    const isFree = !arena.load(slab + Slab.pool);
    if (isFree && offset >= 0 && offset < LONGEST_SLAB && offset % size === 0) return true;
  }
  return false;
}

/**
 * Throws for an address at which no live block starts. If one used to, the error's code is
 * `ifFreed`.
 */
export function refuseAddress(
  arena: Arena & { tracer: Tracer | undefined },
  address: number,
  ifFreed: "DOUBLE_FREE" | "USE_AFTER_FREE",
): never {
  // A guest frees this address to report that its own data or stack overlaps the heap.
  if (address === Abi.GUARD) {
    fail(
      "CORRUPTED",
      "The guest's data or stack is on the heap. Raise reserve, or use keyheap/guest.",
    );
  }
  arena.checkOpen();
  const slot = slotAround(arena, address);
  const isUsers = slot && !holdsMetadata(arena, poolOf(arena, slot));
  const start = isUsers ? blockAddress(arena, slot) : 0;
  const story = (isUsers && arena.tracer?.storyAt(slot)) || "";
  const isLive = isUsers && arena.load(slot * 4) & Abi.LIVE;
  if (isLive && start !== address) {
    fail(
      "INVALID_ADDRESS",
      `${hex(address)} is inside the block at ${hex(start)}. Use that address.${story}`,
    );
  }
  const isInside = ifFreed === "USE_AFTER_FREE" && isUsers;
  if (slot ? start === address || isInside : wasBlock(arena, address)) {
    fail(
      ifFreed,
      `The block at ${hex(address)} has already been freed. Drop this copy of its address.${story}`,
    );
  }
  fail(
    "INVALID_ADDRESS",
    `${hex(address)} is not a block of this heap. ${address ? "Free it where it was allocated" : "Check for null first"}.`,
  );
}
