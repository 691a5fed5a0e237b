// Threaded builds. Each thread has an instance of its own in a worker, and they all share one heap.
// The thread that loaded the library keeps the table. The others write what they allocate and free to
// a log in shared memory, which it reads before each allocation of its own, so the order is kept.

import type { RecognisedAllocator } from "./allocators.js";
import type { Hook } from "./probes.js";
import { HeapMismatch, type HeapWalker, type Totals } from "./walkers.js";

/** A power of two. Each event is an address and a size. */
const EVENTS = 1 << 21;
const THREAD_LOG_BYTES = 8 * (EVENTS + 1);
const [WRITTEN, HAS_OVERFLOWED, FIRST_EVENT] = [0, 1, 2];
/** A thread that has taken a place in the log fills it within a few instructions. */
const LONGEST_SPIN = 5_000_000;
const WALK_ATTEMPTS = 20;

/** What a thread needs in order to write to a library's log. It can be sent to a worker. */
export interface ThreadedLibrary {
  /** The names of the patched module's exports, by which a worker recognises it. */
  signature: string;
  prefix: string;
  allocator: RecognisedAllocator;
  sizer: string | undefined;
  log: SharedArrayBuffer;
}

/** A walk has failed while other threads were changing the heap, which says nothing against the heap. */
export class HeapBusy extends Error {}

/** A page that is not isolated has no `SharedArrayBuffer`, yet may run a threaded build in one thread. */
function newLogBuffer(): SharedArrayBuffer {
  const pages = Math.ceil(THREAD_LOG_BYTES / 2 ** 16);
  const { buffer } = new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
  return buffer as unknown as SharedArrayBuffer;
}

export class ThreadLog {
  readonly buffer: SharedArrayBuffer;
  readonly #words: Int32Array;
  #read = 0;

  constructor(buffer: SharedArrayBuffer = newLogBuffer()) {
    this.buffer = buffer;
    this.#words = new Int32Array(buffer);
  }

  /** Whether the threads have written more than the log holds, after which they write nothing. */
  get hasOverflowed(): boolean {
    return Atomics.load(this.#words, HAS_OVERFLOWED) === 1;
  }

  get hasNews(): boolean {
    return Atomics.load(this.#words, WRITTEN) !== this.#read;
  }

  write(address: number, size: number): void {
    const words = this.#words;
    if (words[HAS_OVERFLOWED]) return;
    const at = FIRST_EVENT + 2 * (Atomics.add(words, WRITTEN, 1) & (EVENTS - 1));
    if (Atomics.load(words, at)) {
      this.abandon();
      return;
    }
    words[at + 1] = size;
    // The address goes last, because it is what tells the reader that the event is there.
    Atomics.store(words, at, address);
  }

  abandon(): void {
    Atomics.store(this.#words, HAS_OVERFLOWED, 1);
  }

  /** `visit` may call this again, and that call goes on from the next event. */
  read(visit: (address: number, size: number) => void): void {
    const words = this.#words;
    const end = Atomics.load(words, WRITTEN);
    while (((end - this.#read) | 0) > 0 && !this.hasOverflowed) {
      const at = FIRST_EVENT + 2 * (this.#read & (EVENTS - 1));
      let address = 0;
      for (let spin = 0; !address && spin < LONGEST_SPIN; spin++) address = Atomics.load(words, at);
      if (!address) return;
      const size = words[at + 1];
      Atomics.store(words, at, 0);
      this.#read = (this.#read + 1) | 0;
      visit(address >>> 0, size);
    }
  }
}

/** The allocation hook of an instance in one of a library's other threads. */
export function hookOfThread(walker: HeapWalker, log: ThreadLog): Hook {
  const write = (address: number, size: number): void => log.write(address, size);
  return (which, result, a, b, c, d) => {
    try {
      walker.describeCall?.(write, which, result, a, b, c, d);
    } catch {
      log.abandon();
    }
  };
}

/**
 * Walks a heap that other threads may be changing. A walk that meets a change half made fails, or
 * ends early, and is tried again. A thread may also be paused in the middle of a change, so even
 * many failures do not prove damage.
 */
export function walkShared(
  walker: HeapWalker,
  leastBytes: number,
  start: () => (address: number, size: number) => void,
): Totals {
  let failure = "";
  for (let attempt = 0; attempt < WALK_ATTEMPTS; attempt++) {
    try {
      const totals = walker.walk(start());
      if (!walker.knowsExtent || totals.totalBytes >= leastBytes) return totals;
      failure = "it ends early";
    } catch (error) {
      if (!(error instanceof HeapMismatch)) throw error;
      failure = error.message;
    }
  }
  throw new HeapBusy(failure);
}
