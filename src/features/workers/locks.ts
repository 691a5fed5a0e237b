// Waiting for a lock, which is a word that holds its owner's id, or 0. A browser's main thread may
// not block, so it spins instead.

import { Root } from "../../core/abi.generated.js";
import type { Arena } from "../../core/arena.js";
import { fail } from "../../types/error.js";

/**
 * A waiter spins this often before it sleeps, since the lock is usually held for less time than
 * going to sleep takes.
 */
const SPINS = 100_000;
/**
 * A waiter reads the lock only this often, since each read takes a cache line away from the holder.
 */
const SPINS_PER_LOOK = 256;
const NAP_MILLISECONDS = 0.05;

let mayBlock = true;

/** Sleeps, where that is allowed, until the word is no longer `value` or the time has passed. */
export function sleepOn(arena: Arena, address: number, value: number, milliseconds: number): void {
  try {
    if (mayBlock) Atomics.wait(arena.words, address >>> 2, value, milliseconds);
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    mayBlock = false;
  }
}

/**
 * Waits briefly without blocking. It prefers a timer, because `waitAsync` does not keep Node
 * running.
 */
export function sleepOnAsync(
  arena: Arena,
  address: number,
  value: number,
  milliseconds: number,
): unknown {
  if (typeof setTimeout === "function") return new Promise((resolve) => setTimeout(resolve));
  const { waitAsync } = Atomics as { waitAsync?(...values: unknown[]): { value: unknown } };
  if (waitAsync) return waitAsync(arena.words, address >>> 2, value, milliseconds).value;
  fail("INVALID_VALUE", "lockAsync needs setTimeout or Atomics.waitAsync. Use tryLock().");
}

/**
 * Takes a lock and returns 0 if it is free. Otherwise returns the id of the worker that holds it.
 */
export function tryTakeLock(arena: Arena, address: number): number {
  for (;;) {
    const holder = arena.load(address);
    if (holder || arena.replace(address, 0, arena.worker)) return holder;
  }
}

export function failTimedOut(lock: string, holder: number, timeout: number): never {
  fail(
    "LOCK_TIMEOUT",
    `Worker ${holder} has held ${lock} for ${timeout} ms. If it was killed, call heap.reclaim(${holder}).`,
  );
}

/** Frees the users' mutex if `worker` holds it, and returns whether it did. */
export function releaseMutex(arena: Arena, worker: number): boolean {
  const address = arena.root + Root.mutex;
  if (arena.load(address) !== worker || !arena.replace(address, worker, 0)) return false;
  if (arena.shared) Atomics.notify(arena.words, address >>> 2);
  return true;
}

/**
 * Returns the `waitForLock` that assembly/host.ts imports. The lock's holder advances `Root.pulse`
 * as it works, and a waiter gives up only when the pulse has not changed for the whole timeout.
 * After that, later waits do not start the timeout again until the pulse changes.
 */
export function lockWaiter(arena: Arena, timeoutOf: () => number): () => void {
  const lock = arena.root + Root.lock;
  let lastPulse = -1;
  let deadline = 0;
  return () => {
    for (let spins = 0; ; spins++) {
      if (spins < SPINS && spins % SPINS_PER_LOOK) continue;
      const holder = tryTakeLock(arena, lock);
      if (!holder) return;
      if (spins < SPINS) continue;
      arena.checkOpen();
      const pulse = Atomics.load(arena.words, (arena.root + Root.pulse) >>> 2);
      const timeout = timeoutOf();
      if (pulse !== lastPulse) deadline = Date.now() + timeout;
      else if (Date.now() > deadline) failTimedOut("the heap's lock", holder, timeout);
      lastPulse = pulse;
      sleepOn(arena, lock, holder, NAP_MILLISECONDS);
    }
  };
}
