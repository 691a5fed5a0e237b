// Any call can overflow the engine's stack, and wasm cannot catch that. So a slow path proves that
// there is room for all it will do while the heap is still whole, and before it takes the lock.
// Each proof covers those above it in this file, so that a nested one cannot fail.
//
// A proof takes time for each frame, so the frames are large. A function that makes no call needs
// no proof, since the engine checks the stack before it runs any of it.

/** Calls itself `frames` deep, with 4 KiB in each frame. scripts/stack-probe.mjs writes it. */
declare function descend(frames: u32): void;

const LIST_FRAMES: u32 = 1;
/** V8 wants 40 KiB to compile a function, which it does at its first call and after a long rest. */
const HOST_FRAMES: u32 = LIST_FRAMES + 12;
const STEPS_FRAMES: u32 = HOST_FRAMES + 1;
const INNER_FRAMES: u32 = STEPS_FRAMES + 2;
const CALLER_FRAMES: u32 = INNER_FRAMES + 3;

/** Throws unless there is room to move slabs and runs between lists. */
export function ensureListStack(): void {
  descend(LIST_FRAMES);
}

/** Throws unless there is room to search the pools and call the host. */
export function ensureHostStack(): void {
  descend(HOST_FRAMES);
}

/** Throws unless there is room for an operation that allocates or frees more than once. */
export function ensureStepsStack(): void {
  descend(STEPS_FRAMES);
}

/** `ensureStack` for a short step, which may be part of a longer one that has begun. */
export function ensureInnerStack(): void {
  descend(INNER_FRAMES);
}

/** Throws unless the caller can go 16 KiB deeper, and from there call any function of the heap. */
export function ensureStack(): void {
  descend(CALLER_FRAMES);
}
