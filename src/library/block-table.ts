// The table of a library's live blocks, with the call that made each. An allocation is only appended
// to a log. An update walks the heap, joins the live blocks to the log and empties it, so the
// watcher's own memory follows the number of live blocks and not the number of calls.

import { hex } from "../types/error.js";
import { type Allocation, RecordedCall } from "./call.js";
import { clock } from "./clock.js";
import { HeapBusy, walkShared } from "./threads.js";
import { HeapMismatch, type HeapWalker, type Totals } from "./walkers.js";
import type { WasmStack } from "./wasm-stacks.js";

/** An update walks every block, so the log has room for at least as many entries as there are blocks. */
const SMALLEST_LOG = 4096;
/** How far back to look for an object's block, where calls are not told apart. */
const RECENT_ENTRIES = 64;
const FILTER_SLOTS = 1024;

/** A list of blocks, stored as one array for each field. */
export class Blocks {
  count = 0;
  readonly addresses: Uint32Array;
  readonly sizes: Uint32Array;
  /** The clock at the allocation. */
  readonly stamps: Float64Array;
  readonly calls: (RecordedCall | undefined)[];
  /** Empty unless the module has names for its functions. */
  readonly wasmStacks: (WasmStack | undefined)[] = [];

  constructor(capacity: number) {
    this.addresses = new Uint32Array(capacity);
    this.sizes = new Uint32Array(capacity);
    this.stamps = new Float64Array(capacity);
    this.calls = new Array<RecordedCall | undefined>(capacity).fill(undefined);
  }

  add(
    address: number,
    size: number,
    stamp: number,
    call: RecordedCall | undefined,
    wasmStack?: WasmStack,
  ): void {
    const index = this.count++;
    if (wasmStack || index < this.wasmStacks.length) this.wasmStacks[index] = wasmStack;
    this.addresses[index] = address;
    this.sizes[index] = size;
    this.stamps[index] = stamp;
    this.calls[index] = call;
  }

  /** Gives a block the stamp, the call and the stack of one in another list. */
  inherit(index: number, from: Blocks, at: number): void {
    this.stamps[index] = from.stamps[at];
    this.calls[index] = from.calls[at];
    if (at < from.wasmStacks.length) this.wasmStacks[index] = from.wasmStacks[at];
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
  /** As of the last update, in address order. */
  live: Blocks = new Blocks(0);
  totals: Totals = { freeBytes: 0, totalBytes: 0 };
  peakBytes = 0;
  #log = new Blocks(SMALLEST_LOG);
  #lastCall: RecordedCall | undefined;
  /** Entries that searches have read since the last update. */
  #searched = 0;

  readonly #isShared: boolean;

  /** `isShared` says that other threads may use the heap too. */
  constructor(walker: HeapWalker, isShared: boolean) {
    this.#isShared = isShared;
    this.walker = walker;
  }

  get isFull(): boolean {
    return this.#log.count === this.#log.addresses.length;
  }

  /** Whether searches have cost as much as an update would. */
  get isOverdue(): boolean {
    return this.#searched > this.#log.addresses.length;
  }

  record(
    address: number,
    size: number,
    call: RecordedCall | undefined,
    wasmStack?: WasmStack,
  ): void {
    this.#log.add(address, size, clock.nextStamp(), call, wasmStack);
    if (!call?.isInOtherThread) this.#lastCall = call;
  }

  /** Returns false only if all that a call has just allocated is free again, so that it needs no site. */
  mayHaveLeft(call: RecordedCall): boolean {
    const { addresses, sizes, stamps, count } = this.#log;
    for (let index = count - 1; index >= 0; index--) {
      if (stamps[index] <= call.start) return false;
      if (!this.walker.isSurelyFree(addresses[index], sizes[index])) break;
    }
    return true;
  }

  /** Credits the blocks of the latest call, `from`, to the call around it. */
  reassign(from: RecordedCall, to: RecordedCall): void {
    const { calls, stamps, count } = this.#log;
    let index = count - 1;
    for (; stamps[index] > from.start; index--) if (calls[index] === from) calls[index] = to;
    // The log runs out first if there has been an update during the call.
    const older = index < 0 ? this.live.calls : [];
    for (let at = 0; at < older.length; at++) if (older[at] === from) older[at] = to;
    this.#lastCall = to;
  }

  /** The block that holds an address, if the last call to allocate made it. */
  recent(address: number, hasCalls: boolean): Allocation | undefined {
    const log = this.#log;
    const last = this.#lastCall;
    const found = ({ calls, stamps }: Blocks, index: number): Allocation => {
      calls[index] ??= new RecordedCall();
      return { call: calls[index], stamp: stamps[index] };
    };
    for (let index = log.count - 1; index >= 0; index--, this.#searched++) {
      if (log.calls[index]?.isInOtherThread) continue;
      if (hasCalls ? log.calls[index] !== last : index < log.count - RECENT_ENTRIES)
        return undefined;
      if (log.holds(index, address)) return found(log, index);
    }
    const index = this.live.around(address);
    if (index < 0) return undefined;
    const isRecent = hasCalls
      ? this.live.calls[index] === last
      : this.live.stamps[index] > clock.stamp - RECENT_ENTRIES;
    return isRecent ? found(this.live, index) : undefined;
  }

  /** Throws a `HeapMismatch` if the heap and the log disagree, and `HeapBusy` if it has to wait. */
  update(): void {
    const addresses: number[] = [];
    const sizes: number[] = [];
    const start = (): ((address: number, size: number) => void) => {
      addresses.length = sizes.length = 0;
      return (address, size) => {
        addresses.push(address);
        sizes.push(size);
      };
    };
    let totals: Totals;
    try {
      totals = this.#isShared
        ? walkShared(this.walker, this.totals.totalBytes, start)
        : this.walker.walk(start());
    } catch (error) {
      if (error instanceof HeapBusy && this.isFull) this.#enlargeLog();
      throw error;
    }
    const live = new Blocks(addresses.length);
    live.count = addresses.length;
    live.addresses.set(addresses);
    live.sizes.set(sizes);
    this.#claimFromLog(live);
    this.#claimFromLast(live);

    this.live = live;
    this.totals = totals;
    this.peakBytes = Math.max(this.peakBytes, this.totals.totalBytes);
    this.#restartLog(Math.max(live.count, this.walker.smallestLog ?? 0, SMALLEST_LOG));
  }

  #enlargeLog(): void {
    const { addresses, sizes, stamps, calls, wasmStacks, count } = this.#log;
    this.#log = new Blocks(2 * count);
    for (let at = 0; at < count; at++)
      this.#log.add(addresses[at], sizes[at], stamps[at], calls[at], wasmStacks[at]);
  }

  /** The last entry stays in the log, because `memalign` may be about to move its block's start. */
  #restartLog(wanted: number): void {
    const { addresses, sizes, stamps, calls, wasmStacks, count } = this.#log;
    const [call, wasmStack] = [calls[count - 1], wasmStacks[count - 1]];
    calls.fill(undefined, 0, count);
    if (addresses.length < wanted || addresses.length > 4 * wanted)
      this.#log = new Blocks(2 * wanted);
    this.#searched = 0;
    this.#log.count = 0;
    if (count)
      this.#log.add(addresses[count - 1], sizes[count - 1], stamps[count - 1], call, wasmStack);
  }

  /**
   * A live block was made by the newest entry that covers its start: nothing can be allocated there
   * while it lives. Equal addresses would not do, since `memalign` trims what `malloc` gave it.
   */
  #claimFromLog(live: Blocks): void {
    const log = this.#log;
    /** For a claimed block, how far it is to a later one that may not be claimed yet. */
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
    // A loop gets the same addresses again and again. This small hash table of newer entries lets
    // most of the older ones be skipped without a search.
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
        live.inherit(index, log, entry);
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
        live.inherit(index, last, old);
      } else if (this.#isShared || this.walker.missesAllocations) {
        // The blocks of the first walk were there before the hook was.
        if (this.totals.totalBytes) live.stamps[index] = clock.nextStamp();
      } else if (address >= this.walker.inheritedEnd) {
        throw new HeapMismatch(`the block at ${hex(address)} was not seen to be allocated`);
      }
    }
  }
}
