export {
  aligned_alloc,
  allocateAligned,
  allocateInternal,
  calloc,
  free,
  malloc,
  malloc_usable_size,
  realloc,
  recycle,
  resize,
  sampledMalloc,
  sharedFree,
} from "./allocator";
export { claim } from "./claims";
export {
  enter,
  followMap,
  leave,
  lockForHost as lock,
  seize,
  unlockForHost as unlock,
} from "./instance";
export { findKey, insertKey, lookup, nextKey, removeKey, slotOfLeaf } from "./keys";
export { isSlot, nextRun, slotAround, slotAt } from "./map";
export { ensureNote } from "./notes";
export { addRegion } from "./pages";
export { ensureInnerStack, ensureListStack, ensureStack } from "./stack";
export { freeInternalForHost as freeInternal, refill, reserve } from "./supply";
export { verify } from "./verify";
export { initialize, join, poolOfType, retire } from "./workers";
