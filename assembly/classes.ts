// Size classes: which pool serves a request.

import { root } from "./instance";
import {
  alignUp,
  CLASS_STEP_SHIFT,
  FIRST_CLASS,
  LARGEST_POOLED,
  LARGEST_SMALL,
  MALLOC_ALIGNMENT,
  PAGE_SIZE,
  POOL_SIZE,
  Pool,
  SINGLE_OFFSET,
  SMALLEST,
  Worker,
} from "./layout";

/** Above this size a slab holds one block, so a class is a whole number of pages. */
const LARGEST_SHARING_A_SLAB: u32 = 8 * 1024;
/** How much `Pool.scale` grows from one small class to the next. */
const SCALE_STEP: u32 = MALLOC_ALIGNMENT >> 2;

/** 8, then steps of 16 up to 1 KiB, then about eight classes to a power of two. */
export function nextClassSize(size: u32): u32 {
  if (size < MALLOC_ALIGNMENT) return size + SMALLEST;
  if (size < LARGEST_SMALL) return size + MALLOC_ALIGNMENT;
  const step = (1 << 28) >> clz(size);
  if (size < LARGEST_SHARING_A_SLAB) return size + step;
  // A power of two, which is a likely request, takes one page more than itself and no more.
  return alignUp(size + SINGLE_OFFSET + 1 + step - PAGE_SIZE, PAGE_SIZE) - SINGLE_OFFSET;
}

function stepsIn(size: u32): u32 {
  return (size + MALLOC_ALIGNMENT - 1) >> CLASS_STEP_SHIFT;
}

/** The `scale` of the pool for a size of up to LARGEST_SMALL. To compute it is faster than to load it. */
export function smallScaleFor(size: u32): u32 {
  const rounded = ((size + MALLOC_ALIGNMENT - 1) >> 2) & -SCALE_STEP;
  return select<u32>(rounded, SMALLEST >> 2, size > SMALLEST);
}

/** The pool for such a scale. With no load, its address is known early. */
export function smallPoolOf(worker: Worker, scale: u32): Pool {
  const offset = (scale & -SCALE_STEP) * (POOL_SIZE / SCALE_STEP);
  return changetype<Pool>(changetype<u32>(worker) + offset + FIRST_CLASS * POOL_SIZE);
}

export function poolFor(worker: Worker, size: u32): Pool {
  if (size <= SMALLEST) return worker.sizeClass(0);
  return worker.sizeClass(load<u8>(root.classTable + inline.always(stepsIn(size))));
}

/** Another worker's pool for the size class of `pool`. The last class is too large for `poolFor`. */
export function sameClass(worker: Worker, pool: Pool): Pool {
  const offset = changetype<u32>(pool) - changetype<u32>(pool.worker);
  return changetype<Pool>(changetype<u32>(worker) + offset);
}

export function writeClassTable(worker: Worker): void {
  let index: u32 = 0;
  for (let step: u32 = 0; step <= stepsIn(LARGEST_POOLED); step++) {
    while (step << CLASS_STEP_SHIFT > worker.sizeClass(index).blockSize) index++;
    store<u8>(root.classTable + step, index);
  }
}
