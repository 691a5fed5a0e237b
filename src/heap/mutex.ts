import { Root } from "../core/abi.generated.js";
import type { Store } from "../core/store.js";
import { nap, pause, releaseMutex, timedOut, tryTake } from "../features/workers/locks.js";
import { isPromise } from "../types/arguments.js";
import { fail, refuse } from "../types/error.js";
import { refuseProxy } from "../types/view.js";

/** A waiter looks up this often, to notice a heap that has been disposed. */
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
    const holder = tryTake(this.#store, this.#address);
    if (holder === this.#store.worker) {
      fail("ALREADY_OWNED", "This thread already holds the heap's mutex. Unlock it first.");
    }
    return !holder;
  }

  /** Waits for the mutex, by default for `lockTimeout`. A browser's main thread spins meanwhile. */
  lock(timeout?: number): void {
    if (!(#store in this)) refuseProxy();
    for (const [holder, milliseconds] of this.#waits(timeout)) {
      nap(this.#store, this.#address, holder, milliseconds);
    }
  }

  /** Waits for the mutex without blocking the thread. */
  async lockAsync(timeout?: number): Promise<void> {
    if (!(#store in this)) refuseProxy();
    for (const [holder, milliseconds] of this.#waits(timeout)) {
      await pause(this.#store, this.#address, holder, milliseconds);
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

  /** Ends with the mutex taken. Until then it says whom to wait for, and for how long. */
  *#waits(timeout = this.#store.settings.lockTimeout): Iterable<[number, number]> {
    const deadline = Date.now() + checkTimeout(timeout, "The timeout");
    if (this.tryLock()) return;
    for (;;) {
      this.#store.checkOpen();
      const holder = tryTake(this.#store, this.#address);
      if (!holder) return;
      if (Date.now() >= deadline) timedOut("the heap's mutex", holder, timeout);
      yield [holder, Math.min(deadline - Date.now(), LONGEST_NAP)];
    }
  }
}
