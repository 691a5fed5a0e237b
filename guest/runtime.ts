// AssemblyScript's runtime on a keyheap heap, for `asc --runtime`. The built-in runtimes take all
// of memory for theirs, so none of them can share it with a heap.
//
// `@global` puts a function where the compiler looks for it. Biome cannot parse that, and skips
// this file and the collector.

import { BLOCK_MAXSIZE } from "rt/common";
import { orThrow, reallocate } from "./collector";
import { free, malloc } from "./keyheap";

// Generated from assembly/layout.ts by `npm run generate`.
const SIGNATURE: usize = 0x6b657968;
const ROOT_ALIGNMENT: usize = 64;
// End of the generated constants.

// A heap starts with a word that holds its own address ^ SIGNATURE. If there is none above the
// guest's data and stack, the heap is among them or in another memory. To free the signature tells
// the host so.
function checkReserve(): void {
  let at = (__heap_base + ROOT_ALIGNMENT - 1) & -ROOT_ALIGNMENT;
  for (; at && <i32>(at >> 16) < memory.size(); at += ROOT_ALIGNMENT) {
    if (load<u32>(at) == (<u32>at ^ SIGNATURE)) return;
  }
  free(SIGNATURE);
  unreachable();
}

checkReserve();

// The compiler makes the initial memory hold the stack only if the module has some static data.
memory.data(1);

// ┌─ 0 ─┬─ 8 ────┬─ 16 ────┐      A block of `heap.alloc`, or an unmanaged object. The tag tells it
// │ tag │ unused │ payload │      from a plain block, so that `heap.free` and `heap.realloc` take both.
// └─────┴────────┴─────────┘
const HEADER: usize = 16;
const TAG: u64 = 0x6b65_7968_6561_7021;

@inline
function hasHeader(payload: usize): bool {
  const block = payload - HEADER;
  return payload >= HEADER && load<u64>(block) == (TAG ^ <u64>block);
}

@inline
function withHeader(block: usize): usize {
  store<u64>(block, TAG ^ <u64>block);
  return block + HEADER;
}

@global @unsafe
function __alloc(size: usize): usize {
  if (size > BLOCK_MAXSIZE) throw new Error("Allocation too large");
  const block = malloc(HEADER + size);
  return withHeader(block ? block : orThrow(reallocate(0, HEADER + size)));
}

@global @unsafe
function __realloc(payload: usize, size: usize): usize {
  if (size > BLOCK_MAXSIZE) throw new Error("Allocation too large");
  if (!hasHeader(payload)) return orThrow(reallocate(payload, size));
  // A tag that stayed behind could pass for that of a later block.
  store<u64>(payload - HEADER, 0);
  const moved = reallocate(payload - HEADER, HEADER + size);
  if (!moved) withHeader(payload - HEADER);
  return withHeader(orThrow(moved));
}

@global @unsafe
function __free(payload: usize): void {
  if (!hasHeader(payload)) return free(payload);
  store<u64>(payload - HEADER, 0);
  free(payload - HEADER);
}
