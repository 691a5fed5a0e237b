import { on } from "node:events";
import { Worker } from "node:worker_threads";
import { createHeap, struct, u32 } from "keyheap";
import type { RuntimeOptions } from "keyheap/script";
import { expect, onTestFinished, test } from "vitest";
import { bundle } from "./bundle.js";

const Counter = struct("Counter", { count: u32 });
const UNLIMITED = { steps: Number.POSITIVE_INFINITY, milliseconds: Number.POSITIVE_INFINITY };
const code = await bundle("worker.ts", "node");

function setUp() {
  const heap = createHeap({ shared: true });
  const counter = heap.alloc(Counter);
  /** Runs `source` in a worker. Returns a function that waits for the worker's next message. */
  const start = (source: string, options: RuntimeOptions): (() => Promise<unknown>) => {
    const workerData = { ticket: heap.ticket(), address: counter.address, source, options };
    const worker = new Worker(code, { eval: true, workerData });
    onTestFinished(async () => void (await worker.terminate()));
    const messages = on(worker, "message");
    return async () => (await messages.next()).value[0];
  };
  return { heap, counter, start };
}

test("a flag set from another thread stops an endless run", async () => {
  const stopFlag = new Int32Array(new SharedArrayBuffer(4));
  const next = setUp().start("host::post('running'); while (true) {}", { ...UNLIMITED, stopFlag });
  expect(await next()).toBe("running");
  Atomics.store(stopFlag, 0, 1);
  expect(await next()).toBe("INTERRUPTED");
});

test("runs that hold the mutex lose no update, though their functions have one name", async () => {
  const { heap, counter, start } = setUp();
  const source = "for (i in 0..1000000) counter.count += 1; 'done'";
  const workers = [0, 1, 2].map(() => start(source, { ...UNLIMITED, lock: true }));
  expect(await Promise.all(workers.map((next) => next()))).toEqual(["done", "done", "done"]);
  expect(counter.value.count).toBe(3_000_000);
  expect(heap.dump()).toHaveLength(1);
});

test("a run waits for the mutex no longer than its time", async () => {
  const { heap, counter, start } = setUp();
  heap.mutex.lock();
  expect(await start("counter.count = 1", { lock: true, milliseconds: 30 })()).toBe("TIME_LIMIT");
  heap.mutex.unlock();
  expect(counter.value.count).toBe(0);
});
