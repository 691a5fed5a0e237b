// AssemblyScript's own collector on top of a keyheap heap, for `asc --runtime`. The built-in
// runtimes take all of memory for theirs, so none of them can share it with a heap.
//
// `@global` puts a function where the compiler looks for it. Biome cannot parse that, and skips
// this file.

import "rt/itcms";
import { free, malloc, realloc } from "./keyheap";

// ┌─ 0 ─┬─ 8 ────┬─ 12 ─┬─ 16 ────┐      The collector reads the size from the word before what it
// │ tag │ unused │ size │ payload │      was given. The tag tells these blocks from plain ones, so
// └─────┴────────┴──────┴─────────┘      that `heap.free` and `heap.realloc` take both.
const HEADER: usize = 16;
const SIZE_OFFSET: usize = 12;
const TAG: u64 = 0x6b65_7968_6561_7021;
const LARGEST: usize = 1 << 30;

function tagOf(block: usize): u64 {
  return TAG ^ <u64>block;
}

function hasHeader(payload: usize): bool {
  const block = payload - HEADER;
  return payload >= HEADER && load<u64>(block) == tagOf(block);
}

/** The runtime's callers do not look for 0. */
function orThrow(block: usize): usize {
  if (!block) throw new Error("Out of memory");
  return block;
}

@global @unsafe
function __alloc(size: usize): usize {
  if (size > LARGEST) throw new Error("Allocation too large");
  // The collector takes the size's two low bits for flags.
  const room = (size + 3) & ~3;
  const block = orThrow(malloc(HEADER + room));
  store<u64>(block, tagOf(block));
  store<u32>(block, room, SIZE_OFFSET);
  return block + HEADER;
}

@global @unsafe
function __realloc(payload: usize, size: usize): usize {
  if (!hasHeader(payload)) return orThrow(realloc(payload, size));
  const moved = __alloc(size);
  memory.copy(moved, payload, min(size, <usize>load<u32>(payload - HEADER, SIZE_OFFSET)));
  __free(payload);
  return moved;
}

@global @unsafe
function __free(payload: usize): void {
  if (hasHeader(payload)) {
    store<u64>(payload - HEADER, 0);
    free(payload - HEADER);
  } else {
    free(payload);
  }
}
