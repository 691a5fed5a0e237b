// The smallest guest with threads: a shared memory, and a `malloc` that any thread may call.

const PAGE = 0x1_0000;
/** The guest's own data: its counts of calls, and then bytes that the heap must leave alone. */
const MALLOCS = 0;
const FREES = 1;
const CANARY = 0x5a5a_5a5a;

export function createGuestMemory(): WebAssembly.Memory {
  const memory = new WebAssembly.Memory({ initial: 1, maximum: 8192, shared: true });
  new Int32Array(memory.buffer).fill(CANARY, FREES + 1);
  return memory;
}

/** It never reuses memory, and its blocks are not aligned to pages. */
export function guestAllocator(memory: WebAssembly.Memory) {
  const counts = new Int32Array(memory.buffer, 0, 2);
  return {
    malloc(size: number): number {
      const start = memory.grow(Math.ceil((size + 24) / PAGE)) * PAGE;
      Atomics.add(counts, MALLOCS, 1);
      return start + 24;
    },
    free(): void {
      Atomics.add(counts, FREES, 1);
    },
  };
}

export function inspectGuest(memory: WebAssembly.Memory) {
  const words = new Int32Array(memory.buffer, 0, PAGE / 4);
  return {
    mallocs: words[MALLOCS],
    frees: words[FREES],
    isIntact: words.subarray(FREES + 1).every((word) => word === CANARY),
  };
}
