// The header that dlmalloc and emmalloc keep in the word before each block.

import { POISON_WORD } from "./protocol.js";
import type { MemoryWords } from "./words.js";

export type ChunkLayout = "dlmalloc" | "emmalloc";

export const HEADER_BYTES = 4;

export interface Chunks {
  /** The size of the block after a header. */
  usableBytes(header: number): number;
  /** The bits of a header that the allocator changes on a neighbour's behalf, and reads. */
  readonly neighbourBits: number;
  /** Whether a block that the allocator has given out seems to start at an address. */
  isInUse(memory: MemoryWords, address: number): boolean;
  /** Where `memalign` has left the block that it cut from the one at an address. */
  alignedStart(memory: MemoryWords, address: number): number;
}

const PREVIOUS_IN_USE = 1;
const IN_USE = 2;
const FLAGS = 7;
export const SMALLEST_CHUNK = 16;

/** A header is the chunk's size and two flags. Of a neighbour in use, only the flags are read. */
const DLMALLOC: Chunks = {
  usableBytes: (header) => ((header & ~FLAGS) >>> 0) - HEADER_BYTES,
  neighbourBits: PREVIOUS_IN_USE,
  isInUse(memory, address) {
    const header = address & 7 ? 0 : memory.word(address - HEADER_BYTES);
    const size = (header & ~FLAGS) >>> 0;
    if ((header & FLAGS & ~PREVIOUS_IN_USE) !== IN_USE || size < SMALLEST_CHUNK) return false;
    return (
      address + size < 2 ** 32 && !!(memory.word(address + size - HEADER_BYTES) & PREVIOUS_IN_USE)
    );
  },
  alignedStart(memory, address) {
    // The part before the aligned address has become a free chunk.
    const header = memory.word(address - HEADER_BYTES);
    return header & IN_USE ? address : address + ((header & ~FLAGS) >>> 0);
  },
};

/** A header is the region's size, which its last word repeats while it is in use. */
const EMMALLOC: Chunks = {
  usableBytes: (header) => (header >>> 0) - 2 * HEADER_BYTES,
  neighbourBits: 0,
  isInUse(memory, address) {
    const size = address % 4 ? 0 : memory.word(address - HEADER_BYTES);
    return size >= SMALLEST_CHUNK && size % 4 === 0 && memory.word(address + size - 8) === size;
  },
  alignedStart: (_memory, address) => address,
};

export const CHUNKS: Record<ChunkLayout, Chunks> = { dlmalloc: DLMALLOC, emmalloc: EMMALLOC };

/** `word`, with the bits that neighbours change taken from `current`. */
export function withNeighbourBits(chunks: Chunks, word: number, current: number): number {
  return (word & ~chunks.neighbourBits) | (current & chunks.neighbourBits);
}

export function isPoisonedHeader(chunks: Chunks, word: number): boolean {
  return (word | chunks.neighbourBits) === POISON_WORD;
}
