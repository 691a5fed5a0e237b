export {
  aligned_alloc,
  allocateAligned,
  allocateInternal,
  calloc,
  free,
  malloc,
  malloc_usable_size,
  realloc,
  resizeInPlace,
  sampledMalloc,
  sharedFree,
} from "./allocator";
export { enter, leave, lock, seize, unlock } from "./instance";
export { findKey, insertKey, lookup, nextKey, removeKey, slotOfLeaf } from "./keys";
export { isSlot, nextRun, slotAround } from "./map";
export { ensureNote } from "./notes";
export { disown, own } from "./owners";
export { addRegion, overlaps } from "./pages";
export { freeInternal, refill, reserve } from "./pools";
export { verify } from "./verify";
export { initialize, join, poolOfType, retire } from "./workers";
