import { createHeap, joinHeap } from "keyheap";
import { afterEach, expect, test, vi } from "vitest";

afterEach(() => vi.unstubAllGlobals());

/** Starts to wait for a mutex that another worker holds, on a host that lacks timers. */
function waitWithoutTimers(): Promise<void> {
  const heap = createHeap({ shared: true });
  const other = joinHeap(heap.ticket());
  other.mutex.lock();
  setTimeout(() => other.mutex.unlock(), 10);
  vi.stubGlobal("setTimeout", undefined);
  const waiting = heap.mutex.lockAsync();
  vi.unstubAllGlobals();
  return waiting.then(() => heap.mutex.unlock());
}

test.skipIf(!("waitAsync" in Atomics))("lockAsync waits where there are no timers", async () => {
  await expect(waitWithoutTimers()).resolves.toBeUndefined();
});

test("lockAsync names the way out where it has no means to wait", async () => {
  vi.stubGlobal("Atomics", Object.create(Atomics, { waitAsync: { value: undefined } }));
  await expect(waitWithoutTimers()).rejects.toMatchObject({
    code: "INVALID_VALUE",
    message: expect.stringContaining("tryLock"),
  });
});

test("run frees the mutex whatever its action is or returns", () => {
  const { mutex } = createHeap();
  const revoked = Proxy.revocable({}, {});
  revoked.revoke();
  expect(() => mutex.run(undefined as never)).toThrow("must be a function");
  expect(() => mutex.run(() => revoked.proxy)).toThrow(TypeError);
  expect(mutex.tryLock()).toBe(true);
});
