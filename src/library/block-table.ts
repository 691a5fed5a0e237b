// Who made each of a guest's live blocks. Allocations are only appended to a log. A fold joins the
// log to a census of the heap and empties it, so memory follows the live blocks and not the calls.

import type { Site } from "../core/sites.js";
import { hex } from "../types/error.js";
import { HeapMismatch, type HeapWalker, type Totals } from "./walkers.js";

/** A fold walks the heap, so the log holds at least as many entries as that has blocks. */
const SMALLEST_LOG = 4096;
/** How far back to look for an object's block, where calls are not told apart. */
const RECENT_ENTRIES = 64;
const FILTER_SLOTS = 1024;

/** Counts allocations and marks, in all guests. */
export const clock = { now: 0 };

/** One call from JavaScript into a guest, which all its allocations share. */
export interface Call {
  site: Site | undefined;
  /** The class of each object that it made, by the stamp of the object's block. */
  objects: Map<number, { readonly name: string }> | undefined;
  /** Whether a `FinalizationRegistry` has been told of one of its blocks. */
  isFinalizable: boolean;
  /** Whether it got memory for an attached heap, which reports on that itself. */
  isForHeap: boolean;
  /** The clock before its first allocation. */
  readonly start: number;
}

/** A block, and the call that made it. */
export interface Allocation {
  call: Call;
  stamp: number;
}

export function newCall(): Call {
  return {
    site: undefined,
    objects: undefined,
    isFinalizable: false,
    isForHeap: false,
    start: clock.now,
  };
}

/** Blocks, a column for each field. */
export class Blocks {
  count = 0;
  readonly addresses: Uint32Array;
  readonly sizes: Uint32Array;
  /** The clock at the allocation. */
  readonly stamps: Float64Array;
  readonly calls: (Call | undefined)[];

  constructor(capacity: number) {
    this.addresses = new Uint32Array(capacity);
    this.sizes = new Uint32Array(capacity);
    this.stamps = new Float64Array(capacity);
    this.calls = new Array<Call | undefined>(capacity).fill(undefined);
  }

  add(address: number, size: number, stamp: number, call: Call | undefined): void {
    const index = this.count++;
    this.addresses[index] = address;
    this.sizes[index] = size;
    this.stamps[index] = stamp;
    this.calls[index] = call;
  }

  /** Among sorted blocks, the first that is not below an address. */
  firstFrom(address: number): number {
    let low = 0;
    for (let high = this.count; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.addresses[middle] < address) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** Among sorted blocks, the one that holds an address, or -1. */
  around(address: number): number {
    const index = this.firstFrom(address + 1) - 1;
    return index >= 0 && this.holds(index, address) ? index : -1;
  }

  holds(index: number, address: number): boolean {
    const offset = address - this.addresses[index];
    return offset === 0 || (offset > 0 && offset < this.sizes[index]);
  }
}

export class BlockTable {
  readonly walker: HeapWalker;
  /** As of the last fold, in address order. */
  live: Blocks = new Blocks(0);
  totals: Totals = { freeBytes: 0, totalBytes: 0 };
  peakBytes = 0;
  #log = new Blocks(SMALLEST_LOG);
  #lastCall: Call | undefined;
  /** Entries that searches have read since the last fold. */
  #searched = 0;

  constructor(walker: HeapWalker) {
    this.walker = walker;
  }

  get isFull(): boolean {
    return this.#log.count === this.#log.addresses.length;
  }

  /** Whether searches have cost as much as a fold would. */
  get isOverdue(): boolean {
    return this.#searched > this.#log.addresses.length;
  }

  record(address: number, size: number, call: Call | undefined): void {
    this.#log.add(address, size, ++clock.now, call);
    this.#lastCall = call;
  }

  /** False only if all that a call has just allocated is free again. Then it needs no site. */
  mayHaveLeft(call: Call): boolean {
    const { addresses, sizes, stamps, count } = this.#log;
    for (let index = count - 1; index >= 0; index--) {
      if (stamps[index] <= call.start) return false;
      if (!this.walker.isSurelyFree(addresses[index], sizes[index])) break;
    }
    return true;
  }

  /** Gives what the latest call allocated to another. */
  reassign(from: Call, to: Call): void {
    const { calls, stamps, count } = this.#log;
    let index = count - 1;
    for (; stamps[index] > from.start; index--) if (calls[index] === from) calls[index] = to;
    // The log runs out first if there has been a fold during the call.
    const folded = index < 0 ? this.live.calls : [];
    for (let at = 0; at < folded.length; at++) if (folded[at] === from) folded[at] = to;
    this.#lastCall = to;
  }

  /** The block that holds an address, if the last call to allocate made it. */
  recent(address: number, hasCalls: boolean): Allocation | undefined {
    const log = this.#log;
    const last = this.#lastCall;
    const found = ({ calls, stamps }: Blocks, index: number): Allocation => {
      calls[index] ??= newCall();
      return { call: calls[index], stamp: stamps[index] };
    };
    for (let index = log.count - 1; index >= 0; index--, this.#searched++) {
      if (hasCalls ? log.calls[index] !== last : index < log.count - RECENT_ENTRIES)
        return undefined;
      if (log.holds(index, address)) return found(log, index);
    }
    const index = this.live.around(address);
    if (index < 0) return undefined;
    const isRecent = hasCalls
      ? this.live.calls[index] === last
      : this.live.stamps[index] > clock.now - RECENT_ENTRIES;
    return isRecent ? found(this.live, index) : undefined;
  }

  fold(): void {
    const addresses: number[] = [];
    const sizes: number[] = [];
    this.totals = this.walker.walk((address, size) => {
      addresses.push(address);
      sizes.push(size);
    });
    const live = new Blocks(addresses.length);
    live.count = addresses.length;
    live.addresses.set(addresses);
    live.sizes.set(sizes);
    this.#claimFromLog(live);
    this.#claimFromLast(live);

    this.live = live;
    this.peakBytes = Math.max(this.peakBytes, this.totals.totalBytes);
    this.#restartLog(Math.max(live.count, SMALLEST_LOG));
  }

  /** The last entry stays: `memalign` may be about to trim its block. */
  #restartLog(wanted: number): void {
    const { addresses, sizes, stamps, calls, count } = this.#log;
    const call = calls[count - 1];
    calls.fill(undefined, 0, count);
    if (addresses.length < wanted || addresses.length > 4 * wanted)
      this.#log = new Blocks(2 * wanted);
    this.#searched = 0;
    this.#log.count = 0;
    if (count) this.#log.add(addresses[count - 1], sizes[count - 1], stamps[count - 1], call);
  }

  /**
   * A live block was made by the newest entry that covers its start: nothing can be allocated there
   * while it lives. Equal addresses would not do, since `memalign` trims what `malloc` gave it.
   */
  #claimFromLog(live: Blocks): void {
    const log = this.#log;
    /** Leads from a block to the first from there on that no entry has claimed. */
    const skips = new Uint32Array(live.count + 1);
    const unclaimedFrom = (first: number): number => {
      let index = first;
      while (skips[index]) index += skips[index];
      for (let at = first, step = 0; at < index; at += step) {
        step = skips[at];
        skips[at] = index - at;
      }
      return index;
    };
    // A loop gets the same addresses again and again, and an entry that a newer one hides claims nothing.
    const newer = new Uint32Array(2 * FILTER_SLOTS);
    for (let entry = log.count - 1; entry >= 0; entry--) {
      const address = log.addresses[entry];
      const slot = 2 * ((address >>> 3) % FILTER_SLOTS);
      if (newer[slot] === address && newer[slot + 1] >= log.sizes[entry]) continue;
      newer[slot] = address;
      newer[slot + 1] = log.sizes[entry];
      for (
        let index = unclaimedFrom(live.firstFrom(address));
        index < live.count && log.holds(entry, live.addresses[index]);
        index = unclaimedFrom(index)
      ) {
        live.stamps[index] = log.stamps[entry];
        live.calls[index] = log.calls[entry];
        skips[index] = 1;
      }
    }
  }

  #claimFromLast(live: Blocks): void {
    const last = this.live;
    for (let index = 0, old = 0; index < live.count; index++) {
      if (live.stamps[index]) continue;
      const address = live.addresses[index];
      while (old < last.count && last.addresses[old] < address) old++;
      if (last.addresses[old] === address) {
        live.stamps[index] = last.stamps[old];
        live.calls[index] = last.calls[old];
      } else if (address >= this.walker.inheritedEnd) {
        throw new HeapMismatch(`the block at ${hex(address)} was not seen to be allocated`);
      }
    }
  }
}
