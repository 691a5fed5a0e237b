// A block from the guest's own `malloc`, for a function that will `free` what it is given.

import { keepFrame } from "../engine/tricks.js";
import { borrow } from "../pointers/borrow.js";
import { Draft } from "../pointers/draft.js";
import type { Owned } from "../pointers/owned.js";
import { fail, HeapError, refuse } from "../types/error.js";
import type { ForeignType, Init, View } from "../types/infer.js";
import { checkSized, type Type } from "../types/type.js";
import type { RegionAllocator } from "./guest-allocator.js";
import { Heap } from "./heap.js";

/**
 * Allocates a `type` with the `malloc` that `heap` was attached with. Disposing the owner calls the
 * guest's `free`, and `release()` gives an address that the guest may `free` or `realloc` itself.
 */
export function allocInGuest<T extends Type>(
  heap: Heap,
  type: T,
  init?: Init<T>,
): Owned<ForeignType<View<T>>> {
  if (!(heap instanceof Heap)) refuse("The first argument of allocInGuest", "a heap", heap);
  const { store, tracker } = heap;
  const { size, align, name, isPlain } = checkSized(type, "The type");
  const allocator = (store.source.guest as RegionAllocator | undefined)?.own;
  store.checkOpen();
  if (!allocator)
    fail(
      "INVALID_VALUE",
      "This heap has no guest's malloc. A guest that imports heap.allocator can free any block that is released.",
    );
  const draft = isPlain && init !== undefined ? new Draft(store, type, init, name) : undefined;
  if (!isPlain || draft?.pending)
    fail(
      "TYPE_MISMATCH",
      `The guest's free would not destroy what a ${name} owns. Use pointer fields and addresses.`,
    );

  // Rust's allocator must not be asked for zero bytes.
  const bytes = Math.max(size, 1);
  const free = (address: number): void => allocator.free(address, bytes, align);
  let address = 0;
  let cause: unknown;
  try {
    address = allocator.malloc(bytes, align) >>> 0;
  } catch (error) {
    cause = error;
  }
  if (!address)
    throw new HeapError("OUT_OF_MEMORY", `The guest has no ${size} bytes for a ${name}.`, {
      cause,
    });
  try {
    if (address % align)
      fail("INVALID_ADDRESS", `The guest's malloc does not align a ${name} to ${align} bytes.`);
    // `borrow` is called for its check: it refuses an address outside the memory or inside the
    // heap.
    borrow(store, type, address);
    if (draft) draft.commit(address, undefined);
    else store.bytes(address, size).fill(0);
    const options = { type: name, size, destroy: () => free(address) };
    return keepFrame(
      tracker.track(address, options, allocInGuest, {
        type,
        show: () => borrow(store, type, address),
      }),
    ) as never;
  } catch (error) {
    free(address);
    throw error;
  }
}
