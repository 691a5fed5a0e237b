import { type Heap, u8 } from "keyheap";
import { expect } from "vitest";
import { seeded } from "../support/random.js";

/** How a guest allocates for itself. */
export interface GuestAllocator {
  allocate(size: number): number;
  release(address: number): void;
  /** Anything else that makes the guest use its memory, such as a query or a collection. */
  work?(): void;
}

interface Block {
  address: number;
  contents: Uint8Array;
  release(): void;
}

const STEPS = 6000;
/** The live blocks rise for this many steps and then fall, so regions are both got and given up. */
const PHASE = 1000;
const LARGEST_BITS = 18;

/** Lets host and guest allocate and free at random, and checks every byte of every block. */
export function interleave(heap: Heap, guest: GuestAllocator, seed: number): void {
  const random = seeded(seed);
  const noise = Uint8Array.from({ length: 2 << LARGEST_BITS }, () => random(256));
  const bytesAt = (address: number, size: number): Buffer =>
    Buffer.from(heap.memory.buffer, address >>> 0, size);
  const live: Block[] = [];

  const allocate = (): Block => {
    const size = 1 + random(2 << random(LARGEST_BITS));
    const contents = noise.subarray(random(noise.length - size)).subarray(0, size);
    if (random(2)) {
      const owner = heap.allocArray(u8, contents);
      return { address: owner.address, contents, release: () => owner.dispose() };
    }
    const address = guest.allocate(size);
    expect(address).not.toBe(0);
    bytesAt(address, size).set(contents);
    return { address, contents, release: () => guest.release(address) };
  };
  const release = ({ address, contents, release }: Block): void => {
    const isIntact = bytesAt(address, contents.length).equals(contents);
    expect(isIntact, `the ${contents.length} bytes at ${address}`).toBe(true);
    release();
  };

  for (let step = 0; step < STEPS; step++) {
    const isRising = Math.floor(step / PHASE) % 2 === 0;
    if (live.length && random(10) < (isRising ? 2 : 8)) {
      release(live.splice(random(live.length), 1)[0]);
    } else {
      live.push(allocate());
    }
    if (step % 50 === 0) guest.work?.();
    if (step % 500 === 0) heap.verify();
  }
  live.forEach(release);
  heap.verify();
}
