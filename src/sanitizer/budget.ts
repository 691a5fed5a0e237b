// How much of a library's memory the guards and the quarantine may take.
//
// A correct program must not run out of memory because it is sanitized, and Emscripten's `malloc`
// aborts when it does, so there is no second try. Growth matters too, since it empties the
// program's typed arrays. So the quarantine shrinks before either could happen.

import type { MemoryBytes } from "../guards/bytes.js";

const MEBIBYTE = 1 << 20;
const LARGEST_QUARANTINE = 64 * MEBIBYTE;
/** A memory that can grow may grow for a quarantine of this size, or of an eighth of its own. */
const SMALL_QUARANTINE = 2 * MEBIBYTE;
/** An allocator may ask the system for this much more than it needs. */
const MARGIN = 128 << 10;
/** Padding takes at most this share of the largest size that the memory can have. */
const PADDING_SHARE = 32;
/** Copying a block up to this size each time that it is resized costs little. */
const ALWAYS_MOVED = 4096;
const REMEMBERED_RESIZES = 4;
/** While there is plenty of room, the quarantine is trimmed once for this many allocated bytes. */
const TRIM_INTERVAL = 4096;

export class Budget {
  mostOverheadBytes = 0;
  readonly #memory: MemoryBytes;
  readonly #limit: number;
  /** The range of addresses that blocks have had. */
  #lowest = Number.POSITIVE_INFINITY;
  #highest = 0;
  #liveBytes = 0;
  #paddingBytes = 0;
  #bytesUntilTrim = 0;
  readonly #recentResizes: number[] = [];

  constructor(memory: MemoryBytes, maximumBytes = 2 ** 32) {
    this.#memory = memory;
    this.#limit = maximumBytes;
  }

  allocated(address: number, size: number, padding: number): void {
    const end = address + size + padding;
    if (address < this.#lowest) this.#lowest = address;
    if (end > this.#highest) this.#highest = end;
    this.#liveBytes += size;
    this.#paddingBytes += padding;
  }

  freed(size: number, padding: number): void {
    this.#liveBytes -= size;
    this.#paddingBytes -= padding;
  }

  /** Takes in how much the quarantine now holds. */
  quarantined(bytes: number): void {
    this.mostOverheadBytes = Math.max(this.mostOverheadBytes, bytes + this.#paddingBytes);
  }

  /** Takes in that all blocks have been forgotten. */
  restart(): void {
    this.#paddingBytes = 0;
  }

  released(address: number, end: number): void {
    if (end >= this.#highest) this.#highest = address;
  }

  /** Whether a new block of this size can afford a guard. */
  canPad(size: number): boolean {
    const isNearlyFull = this.#lowest + this.#liveBytes + size + 2 * MARGIN > this.#limit;
    return !(isNearlyFull && this.#highest) && this.#paddingBytes < this.#limit / PADDING_SHARE;
  }

  /**
   * Counts a block that is about to be allocated. Returns the bytes that the quarantine must first be
   * trimmed to, or -1 if that can wait. It is faster to release several blocks at a time.
   */
  trimBefore(size: number): number {
    this.#bytesUntilTrim -= size;
    if (this.#bytesUntilTrim >= 0) return -1;
    const bytes = this.#quarantineBytes(size);
    this.#bytesUntilTrim = bytes > MARGIN ? TRIM_INTERVAL : 0;
    return bytes;
  }

  /** The bytes that may stay in quarantine when a block of this size is about to be allocated. */
  #quarantineBytes(size: number): number {
    const reach = this.#highest + size + MARGIN;
    if (reach > this.#limit) return 0;
    const present = this.#memory.upTo(1).length;
    const spare = (this.#limit - this.#lowest - this.#liveBytes - size) / 8;
    const isGrowthNear = reach > present && present < this.#limit;
    const wanted = Math.max(SMALL_QUARANTINE, present / (isGrowthNear ? 8 : 4));
    return Math.max(Math.min(wanted, spare, LARGEST_QUARANTINE), 0);
  }

  /**
   * Whether `realloc` should move a block even if it could resize it in place, which exposes
   * pointers to the old one. It does not for a block that grows in small steps, or a huge one.
   */
  shouldMove(size: number): boolean {
    if (this.#quarantineBytes(2 * size) <= size) return false;
    if (size <= ALWAYS_MOVED) return true;
    const recent = this.#recentResizes;
    const before = recent.findIndex((old) => Math.abs(size - old) <= old / 8);
    if (before >= 0) recent[before] = size;
    else if (recent.push(size) > REMEMBERED_RESIZES) recent.shift();
    return before < 0;
  }
}
