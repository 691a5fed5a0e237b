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
export { enter, lock, unlock } from "./instance";
export { findKey, insertKey, lookup, nextKey, removeKey, slotOfLeaf } from "./keys";
export { isSlot, nextRun, slotAround } from "./map";
export { ensureNote, retag, watch } from "./notes";
export { addRegion, contains } from "./pages";
export { drain, freeInternal, refill, reserve } from "./pools";
export { verify } from "./verify";
export { initialize, join, poolOfType, retire } from "./workers";
