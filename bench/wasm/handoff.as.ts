// One thread allocates and another frees. The addresses pass through a ring, whose two counters
// each have a cache line and move a batch at a time, so that the ring itself costs little.
//
// ┌─ 0 ─────┬─ 128 ─┬─ 256 ───────────────┐
// │ written │ read  │ addresses[CAPACITY] │
// └─────────┴───────┴─────────────────────┘

declare function malloc(size: u32): u32;
declare function free(address: u32): void;

const READ: u32 = 128;
const ADDRESSES: u32 = 256;
const CAPACITY: u32 = 4096;
const BATCH: u32 = 64;

/** Sizes are 16 plus a random number under `sizeMask`. */
export function produce(ring: u32, count: u32, sizeMask: u32): void {
  let written = atomic.load<u32>(ring);
  for (const end = written + count; written != end; ) {
    while (written - atomic.load<u32>(ring, READ) > CAPACITY - BATCH) {}
    do {
      const address = malloc(16 + (((written * 0x9e3779b1) >> 16) & sizeMask));
      if (!address) unreachable();
      store<u32>(address, address);
      store<u32>(ring + (written % CAPACITY) * 4, address, ADDRESSES);
    } while (++written % BATCH);
    atomic.store<u32>(ring, written);
  }
}

export function consume(ring: u32, count: u32): void {
  let read = atomic.load<u32>(ring, READ);
  for (const end = read + count; read != end; ) {
    while (atomic.load<u32>(ring) == read) {}
    do {
      const address = load<u32>(ring + (read % CAPACITY) * 4, ADDRESSES);
      if (load<u32>(address) != address) unreachable();
      free(address);
    } while (++read % BATCH);
    atomic.store<u32>(ring, read, READ);
  }
}
