import { Root } from "../core/abi.generated.js";
import type { Store } from "../core/store.js";
import {
  failTimedOut,
  releaseMutex,
  sleepOn,
  sleepOnAsync,
  tryTakeLock,
} from "../features/workers/locks.js";
import { isPromise } from "../types/arguments.js";
import { fail, refuse } from "../types/error.js";
import { refuseProxy } from "../types/view.js";

/**
 * A waiting thread wakes after this many milliseconds, to see whether the heap has been disposed.
 */
const LONGEST_NAP = 50;

export function checkTimeout(value: unknown, where: string): number {
  return typeof value === "number" && value >= 0
    ? value
    : refuse(where, "a time in milliseconds", value);
}

/** One lock for the users' own critical sections. The heap never takes it. */
export class Mutex {
  readonly #store: Store;
  readonly #address: number;

  /** @internal */
  constructor(store: Store) {
    this.#store = store;
    this.#address = store.root + Root.mutex;
  }

  /** Takes the mutex if it is free, and returns whether it was. */
  tryLock(): boolean {
    if (!(#store in this)) refuseProxy();
    this.#store.checkOpen();
    const holder = tryTakeLock(this.#store, this.#address);
    if (holder === this.#store.worker) {
      fail("ALREADY_OWNED", "This thread already holds the heap's mutex. Unlock it first.");
    }
    return !holder;
  }

  /**
   * Waits for the mutex, by default for up to `lockTimeout`. A browser's main thread cannot sleep,
   * so there it spins.
   */
  lock(timeout?: number): void {
    if (!(#store in this)) refuseProxy();
    for (const [holder, milliseconds] of this.#waits(timeout)) {
      sleepOn(this.#store, this.#address, holder, milliseconds);
    }
  }

  /** Waits for the mutex without blocking the thread. */
  async lockAsync(timeout?: number): Promise<void> {
    if (!(#store in this)) refuseProxy();
    for (const [holder, milliseconds] of this.#waits(timeout)) {
      await sleepOnAsync(this.#store, this.#address, holder, milliseconds);
    }
  }

  unlock(): void {
    if (!(#store in this)) refuseProxy();
    if (!releaseMutex(this.#store, this.#store.worker)) {
      fail("INVALID_VALUE", "This thread does not hold the heap's mutex, so it cannot unlock it.");
    }
  }

  /** Holds the mutex until `action` returns or throws, or until its promise settles. */
  run<Result>(action: () => Result, timeout?: number): Result {
    if (!(#store in this)) refuseProxy();
    const release = (): void => {
      if (!this.#store.isDisposed) releaseMutex(this.#store, this.#store.worker);
    };
    if (typeof action !== "function") refuse("The action", "a function", action);
    let isPending = false;
    this.lock(timeout);
    try {
      const result = action();
      if (!isPromise(result)) return result;
      const settled = Promise.resolve(result).finally(release);
      isPending = true;
      return settled as Result;
    } finally {
      if (!isPending) release();
    }
  }

  /**
   * Tries to take the mutex until it succeeds. After each failure it yields the worker that holds
   * the mutex, and how many milliseconds to wait.
   */
  *#waits(timeout = this.#store.settings.lockTimeout): Iterable<[number, number]> {
    const deadline = Date.now() + checkTimeout(timeout, "The timeout");
    if (this.tryLock()) return;
    for (;;) {
      this.#store.checkOpen();
      const holder = tryTakeLock(this.#store, this.#address);
      if (!holder) return;
      if (Date.now() >= deadline) failTimedOut("the heap's mutex", holder, timeout);
      yield [holder, Math.min(deadline - Date.now(), LONGEST_NAP)];
    }
  }
}
