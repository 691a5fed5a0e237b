// The main thread's side of each test. A scenario returns what it saw as plain data, so that it can
// be played in a page and judged outside it.

import { attachHeap, createHeap, type Heap, parseSnapshot, u32 } from "keyheap";
import { Root } from "../../../src/core/abi.generated.js";
import { seeded } from "../../support/random.js";
import { Churn, createBoard } from "./churn.js";
import { createGuestMemory, guestAllocator, inspectGuest } from "./guest.js";
import type { Thread } from "./thread.js";
import { Cell, Letter, outcomeOf, Words } from "./types.js";

type Start = () => Thread;

/** Long enough that only a dead holder runs it out, however busy the machine is. */
const PATIENT = 50_000;

const newFlag = (): Int32Array => new Int32Array(new SharedArrayBuffer(4));
const pause = (): Promise<void> => new Promise((resolve) => setTimeout(resolve));
const sum = (values: number[]): number => values.reduce((total, value) => total + value, 0);
const sharedHeap = (lockTimeout = PATIENT): Heap => createHeap({ shared: true, lockTimeout });

/** Waits for a job that never returns to raise its flag. */
async function raised(flag: Int32Array, job: Promise<unknown>): Promise<void> {
  while (!Atomics.load(flag, 0)) await Promise.race([job, pause()]);
}

async function joined(start: Start, heap: Heap, count: number, withMalloc = false) {
  const threads = Array.from({ length: count }, start);
  const ticket = heap.ticket();
  const ids = await Promise.all(threads.map((thread) => thread.call("join", ticket, withMalloc)));
  return { threads, ids, thread: threads[0], id: ids[0] };
}

/** Calls `step` until `work` settles. */
async function meanwhile<Result>(work: Promise<Result>, step: () => void): Promise<Result> {
  let isSettled = false;
  const settle = (): void => {
    isSettled = true;
  };
  work.then(settle, settle);
  while (!isSettled) {
    step();
    await pause();
  }
  return work;
}

export interface StressOptions {
  /** For each of the four workers. */
  operations: number;
  source?: "own" | "grow" | "malloc";
  debug?: boolean;
}

async function stress(start: Start, { operations, source = "own", debug }: StressOptions) {
  const memory = createGuestMemory();
  const options = { debug, lockTimeout: PATIENT };
  const heap =
    source === "own"
      ? createHeap({ ...options, shared: true })
      : attachHeap({
          ...options,
          memory,
          ...(source === "grow" ? { grow: true as const } : guestAllocator(memory)),
        });
  const bytesAtFirst = heap.stats().totalBytes;
  const board = createBoard();
  const { threads } = await joined(start, heap, 4, source === "malloc");
  const own = new Churn(heap, board, { seed: 0 });
  const work = threads.map((thread, index) =>
    thread.call("churn", board, { seed: index + 1 }, operations),
  );
  const tallies = await meanwhile(Promise.all(work), () => own.run(1000));
  const main = own.finish();
  heap.verify();
  own.sweep();
  for (const thread of threads) await thread.call("leave");
  heap.verify();
  const { peakBytes } = heap.stats();
  return {
    operations: sum(tallies.map((tally) => tally.operations)),
    fewestFromOthers: Math.min(...[main, ...tallies].map((tally) => tally.fromOthers)),
    growth: peakBytes / bytesAtFirst,
    peakBytes,
    lost: heap.dispose(),
    guest: inspectGuest(memory),
  };
}

/** Reads the whole table, over and over, while three workers change it. */
async function watch(start: Start, { looks, debug }: { looks: number; debug?: boolean }) {
  const heap = createHeap({ shared: true, lockTimeout: PATIENT, debug });
  const board = createBoard();
  const { threads, ids } = await joined(start, heap, 3);
  const anchors = await Promise.all(threads.map((thread) => thread.call("abandonCells", 1)));
  const work = Promise.all(
    threads.map((thread, seed) => thread.call("churn", board, { seed }, Number.POSITIVE_INFINITY)),
  );
  const faults = new Set<string>();
  const counts = new Set<number>();
  while (counts.size < looks) {
    const rows = heap.dump();
    rows.forEach((row, index) => {
      const next = rows[index + 1]?.address ?? Number.POSITIVE_INFINITY;
      if (row.address + row.size > next) faults.add(`overlap: ${JSON.stringify(row)}`);
      if (!/^(Cell|Letter|malloc|u32\[\d+\]|owned.*)$/.test(row.type)) faults.add(row.type);
      if (!ids.includes(row.worker as number)) faults.add(`worker ${row.worker}`);
    });
    anchors.forEach(([address], index) => {
      const row = rows.find((row) => row.address === address);
      if (row?.worker !== ids[index]) faults.add(`anchor: ${JSON.stringify(row)}`);
    });
    const stats = heap.stats();
    if (Object.values(stats).some((value) => value < 0)) faults.add(JSON.stringify(stats));
    const { blocks } = parseSnapshot(JSON.stringify(heap.snapshot({ bytes: 4 })));
    if (blocks.some((block) => !block.stamp)) faults.add("a freed block in a snapshot");
    heap.mark();
    heap.verify();
    counts.add(stats.liveBlocks);
    await Promise.race([work, pause()]);
  }
  Atomics.store(board.stop, 0, 1);
  await work;
  new Churn(heap, board, { seed: 0 }).sweep();
  heap.verify();
  return { faults: [...faults], liveBlocks: heap.stats().liveBlocks };
}

/** Kills workers at random moments while another works on, and reclaims each. */
async function terminate(
  start: Start,
  { rounds, atOnce = 1, debug }: { rounds: number; atOnce?: number; debug?: boolean },
) {
  const heap = createHeap({ shared: true, lockTimeout: PATIENT, debug });
  const board = createBoard();
  const random = seeded(rounds);
  const lock = new Int32Array(heap.memory.buffer, heap.ticket().root + Root.lock, 1);
  const own = new Churn(heap, board, { seed: 0, mortal: true });
  const { thread: survivor } = await joined(start, heap, 1);
  const seen = { killed: 0, killedWithLock: 0, reclaimed: 0, survivorOperations: 0 };
  for (let round = 1; round <= rounds; round++) {
    const { threads, ids } = await joined(start, heap, atOnce);
    await Promise.all(
      threads.map((thread, index) => {
        const flag = newFlag();
        const seed = round * atOnce + index;
        return raised(flag, thread.call("churnForEver", board, seed, random(500), flag));
      }),
    );
    Atomics.store(board.stop, 0, 0);
    const work = survivor.call("churn", board, { seed: -round, mortal: true }, Infinity);
    own.run(random(500));
    await Promise.all(threads.map((thread) => thread.kill()));
    // The one that has the lock must go first.
    const holder = Atomics.load(lock, 0);
    if (ids.includes(holder)) seen.killedWithLock++;
    for (const id of ids.sort((a, b) => Number(b === holder) - Number(a === holder))) {
      seen.reclaimed += heap.reclaim(id).length;
      seen.killed++;
    }
    heap.verify();
    own.run(200);
    Atomics.store(board.stop, 0, 1);
    seen.survivorOperations += (await work).operations;
  }
  own.finish();
  own.sweep();
  heap.verify();
  return { ...seen, peakBytes: heap.stats().peakBytes, left: heap.dump().map((row) => row.type) };
}

async function comeAndGo(start: Start) {
  const heap = sharedHeap();
  const board = createBoard();
  const own = new Churn(heap, board, { seed: 0 });
  const work = [1, 2, 3].map((seed) =>
    start().call("comeAndGo", heap.ticket(), board, seed * 1000, 100),
  );
  const operations = sum(await meanwhile(Promise.all(work), () => own.run(200)));
  own.finish();
  own.sweep();
  heap.verify();
  return { operations, peakBytes: heap.stats().peakBytes, lost: heap.dispose() };
}

async function deleteByKey(start: Start) {
  const heap = sharedHeap();
  heap.keys.set("config", heap.alloc(Cell, { tag: 7 }));
  const view = heap.keys.get(Cell, "config");
  const { thread } = await joined(start, heap, 1);
  const found = await thread.call("deleteKey", "config");
  return { ...found, view: outcomeOf(() => view?.tag), rows: heap.dump() };
}

async function growElsewhere(start: Start, length: number) {
  const heap = sharedHeap();
  const early = heap.alloc(Cell, { tag: 5 }).value;
  const { thread } = await joined(start, heap, 1);
  const { value } = heap.receive(Words, await thread.call("growAndSend", length));
  return { last: value.get(length - 1), length: value.typedArray().length, early: early.tag };
}

async function growTogether(start: Start, { heaps }: { heaps: number }) {
  const threads = [start(), start(), start()];
  const counts: number[] = [];
  for (let count = 0; count < heaps; count++) {
    const heap = sharedHeap();
    const arrivals = newFlag();
    await Promise.all(threads.map((thread) => thread.call("join", heap.ticket())));
    await Promise.all(threads.map((thread) => thread.call("growInSteps", 200, arrivals, 3)));
    heap.verify();
    counts.push(heap.dispose().length);
  }
  return counts;
}

async function raceToReceive(start: Start, count: number) {
  const heap = sharedHeap();
  const { threads } = await joined(start, heap, 4);
  const tokens = Array.from({ length: count }, (_, tag) => heap.alloc(Letter, { tag }).transfer());
  const arrivals = newFlag();
  const won = await Promise.all(
    threads.map((thread) => thread.call("raceToReceive", tokens, arrivals, 4)),
  );
  return { tags: won.flat().sort((a, b) => a - b), rows: heap.dump() };
}

async function countTogether(start: Start) {
  const heap = sharedHeap();
  const { threads } = await joined(start, heap, 4);
  const shared = heap.alloc(Letter).share();
  const arrivals = newFlag();
  await Promise.all(
    threads.map((thread) =>
      thread.call("cloneAndDrop", shared.clone().transfer(), 100_000, arrivals, 4),
    ),
  );
  const { useCount } = shared;
  shared.dispose();
  return { useCount, rows: heap.dump() };
}

async function disagree(start: Start) {
  const heap = sharedHeap();
  const { thread } = await joined(start, heap, 1);
  return thread.call("receiveAsOtherTypes", heap.alloc(Letter, { tag: 9 }).transfer());
}

async function incrementTogether(start: Start, times: number) {
  const heap = sharedHeap();
  const { threads } = await joined(start, heap, 3);
  const { value, address } = heap.alloc(Cell);
  const work = threads.map((thread) => thread.call("incrementUnderMutex", address, times));
  for (let time = 0; time < times; time++) heap.mutex.run(() => value.tag++);
  await Promise.all(work);
  return value.tag;
}

async function waitForMutex(start: Start) {
  const heap = sharedHeap();
  const { thread, id } = await joined(start, heap, 1);
  await thread.call("lockMutex");
  const tried = heap.mutex.tryLock();
  const waited = outcomeOf(() => heap.mutex.lock(20));
  const order: string[] = [];
  const taken = heap.mutex.lockAsync().then(() => order.push("taken"));
  await pause();
  order.push("unlocking");
  await thread.call("unlockMutex");
  await taken;
  heap.mutex.unlock();

  await thread.call("lockMutex");
  const flag = newFlag();
  const unlocked = thread.call("unlockMutexAt", flag);
  Atomics.store(flag, 0, 1);
  Atomics.notify(flag, 0);
  const blocking = outcomeOf(() => heap.mutex.lock());
  await unlocked;
  return { id, tried, waited, order, blocking };
}

async function dieWithLocks(start: Start) {
  const heap = sharedHeap(100);
  // One at a time, since so short a timeout leaves no room for a rival that is descheduled.
  const { thread: victim, id } = await joined(start, heap, 1);
  const { thread: bystander } = await joined(start, heap, 1);
  const usePools = (): void => {
    for (let count = 0; count < 1000; count++) {
      heap.alloc(Cell).dispose();
      heap.allocArray(u32, 10).dispose();
      heap.allocString("text").dispose();
      heap.allocator.free(heap.allocator.malloc(100));
    }
  };
  usePools();
  const cells = await victim.call("abandonCells", 3);
  await victim.call("lockMutex");
  const flag = newFlag();
  await raised(flag, victim.call("stallInAllocator", flag));
  await victim.kill();

  const attempts = async () => ({
    large: outcomeOf(() => heap.allocArray(u32, 100_000).dispose()),
    dump: outcomeOf(() => heap.dump()),
    key: outcomeOf(() => heap.keys.get(Cell, "any")),
    mutex: outcomeOf(() => heap.mutex.run(() => {})),
    bystander: await bystander.call("tryLargeBlock"),
  });
  const before = await attempts();
  const pools = outcomeOf(usePools);
  const reclaimed = heap.reclaim(id).map((row) => row.address);
  heap.verify();
  return { id, before, pools, cells, reclaimed, after: await attempts(), left: heap.dump() };
}

async function dieWithBlocks(start: Start, { keep }: { keep: boolean }) {
  const heap = sharedHeap();
  const { thread, id } = await joined(start, heap, 1);
  const { parent, raw, token } = await thread.call("abandonOneOfEach");
  const received = await thread.call("receiveAndKeep", heap.alloc(Letter).transfer());
  await thread.kill();
  const listed = heap.dump().filter((row) => row.worker === id).length;
  const reclaimed = heap.reclaim(id, { keep }).map((row) => row.address);
  heap.verify();
  return {
    listed,
    reclaimed,
    owned: [parent, raw, received].sort((a, b) => a - b),
    liveBlocks: heap.stats().liveBlocks,
    adopted: outcomeOf(() => heap.adopt(Letter, received)),
    tags: [heap.keys.get(Cell, "kept")?.tag, heap.receive(Letter, token).value.tag],
  };
}

async function dieInDestructor(start: Start) {
  const heap = sharedHeap();
  const { thread, id } = await joined(start, heap, 1);
  const flag = newFlag();
  await raised(flag, thread.call("stallInDestructor", flag));
  await thread.kill();
  const reclaimed = heap.reclaim(id).map((row) => row.type);
  heap.verify();
  return { reclaimed, left: heap.dump() };
}

async function createShared() {
  return { shared: outcomeOf(sharedHeap), plain: outcomeOf(createHeap) };
}

export const scenarios = {
  stress,
  watch,
  terminate,
  comeAndGo,
  deleteByKey,
  growElsewhere,
  growTogether,
  raceToReceive,
  countTogether,
  disagree,
  incrementTogether,
  waitForMutex,
  dieWithLocks,
  dieWithBlocks,
  dieInDestructor,
  createShared,
};
