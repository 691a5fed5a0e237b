// What a worker can be asked to do. It has one heap, which `join` gives it.

import {
  f64,
  type Heap,
  joinHeap,
  type Owned,
  struct,
  type Ticket,
  type Token,
  u32,
} from "keyheap";
import { type Board, Churn, type ChurnOptions } from "./churn.js";
import { guestAllocator } from "./guest.js";
import { Cell, Letter, outcomeOf, Parent } from "./types.js";

const BATCH = 100;

let heap: Heap;
/** Owners that are never disposed, kept so that debug mode does not report them as lost. */
const abandoned: Owned[] = [];

/** Tells the main thread that this one has got as far as it ever will. */
function stall(flag: Int32Array): never {
  Atomics.store(flag, 0, 1);
  for (;;) Atomics.wait(flag, 0, 1, 10);
}

/** Waits for the other threads, so that what follows happens in all of them at once. */
function meet(arrivals: Int32Array, count: number): void {
  Atomics.add(arrivals, 0, 1);
  Atomics.notify(arrivals, 0);
  for (let seen = 0; seen < count; seen = Atomics.load(arrivals, 0))
    Atomics.wait(arrivals, 0, seen);
}

export const jobs = {
  join(ticket: Ticket, withMalloc = false): number {
    heap = joinHeap(ticket, withMalloc ? guestAllocator(ticket.memory) : {});
    return heap.worker;
  },

  leave: () => heap.dispose(),

  churn(board: Board, options: ChurnOptions, operations: number) {
    const churn = new Churn(heap, board, options);
    while (churn.tally.operations < operations && !Atomics.load(board.stop, 0)) churn.run(BATCH);
    return churn.finish();
  },

  /** Raises `flag` after `operations`, and never stops. */
  churnForEver(board: Board, seed: number, operations: number, flag: Int32Array): never {
    const churn = new Churn(heap, board, { seed, mortal: true });
    churn.run(operations);
    Atomics.store(flag, 0, 1);
    for (;;) churn.run(BATCH);
  },

  /** Joins, works a little and leaves, over and over. */
  comeAndGo(ticket: Ticket, board: Board, seed: number, visits: number) {
    let operations = 0;
    for (let visit = 0; visit < visits; visit++) {
      heap = joinHeap(ticket);
      operations += jobs.churn(board, { seed: seed + visit }, 300).operations;
      heap.dispose();
    }
    return operations;
  },

  /** Allocates blocks that nothing will dispose, and returns their addresses. */
  abandonCells(count: number): number[] {
    const owners = Array.from({ length: count }, () => heap.alloc(Cell));
    abandoned.push(...owners);
    return owners.map((owner) => owner.address);
  },

  /** Leaves one block with each kind of holder. */
  abandonOneOfEach() {
    heap.keys.set("kept", heap.alloc(Cell, { tag: 1 }));
    const parent = heap.alloc(Parent, { child: heap.alloc(Cell, { tag: 2 }) });
    return {
      parent: parent.address,
      raw: heap.allocator.malloc(40),
      token: heap.alloc(Letter, { tag: 3 }).transfer(),
    };
  },

  receiveAndKeep: (token: Token<false>) => heap.receive(Letter, token).address,

  deleteKey(key: string) {
    return { tag: heap.keys.get(Cell, key)?.tag, deleted: heap.keys.delete(Cell, key) };
  },

  /** Returns the tags of the tokens that this worker won. */
  raceToReceive(tokens: Token<false>[], arrivals: Int32Array, count: number): number[] {
    const tags: number[] = [];
    meet(arrivals, count);
    for (const token of tokens) {
      const outcome = outcomeOf(() => {
        const owner = heap.receive(Letter, token);
        tags.push(owner.value.tag);
        owner.dispose();
      });
      if (!/^(ok|USE_AFTER_MOVE)/.test(outcome)) throw new Error(outcome);
    }
    return tags;
  },

  cloneAndDrop(token: Token<true>, times: number, arrivals: Int32Array, count: number): void {
    const shared = heap.receive(Letter, token);
    meet(arrivals, count);
    for (let time = 0; time < times; time++) shared.clone().dispose();
    shared.dispose();
  },

  receiveAsOtherTypes(token: Token<false>) {
    return {
      otherLayout: outcomeOf(() => heap.receive(struct("Letter", { tag: f64 }), token)),
      otherName: outcomeOf(() => heap.receive(Cell, token)),
      twin: heap.receive(struct("Letter", { tag: u32, inverse: u32, double: u32 }), token).value
        .tag,
    };
  },

  /** Allocates beyond the memory that any other thread has seen. */
  growAndSend(length: number) {
    const array = heap.allocArray(u32, length);
    array.value.set(length - 1, length);
    return array.transfer();
  },

  /** Grows memory by a block at a time, as fast as it can, and writes to the end of each. */
  growInSteps(steps: number, arrivals: Int32Array, count: number): void {
    const { calloc, realloc, free } = heap.allocator;
    const addresses: number[] = [];
    meet(arrivals, count);
    for (let step = 0; step < steps; step++) {
      addresses.push(realloc(calloc(1, 20_000), 50_000));
      heap.keys.set(`${heap.worker}/${step}`.padEnd(2000), heap.alloc(Cell));
    }
    for (const address of addresses) free(address);
  },

  incrementUnderMutex(address: number, times: number): void {
    const cell = heap.view(Cell, address);
    for (let time = 0; time < times; time++) heap.mutex.run(() => cell.tag++);
  },

  lockMutex: () => heap.mutex.lock(),
  unlockMutex: () => heap.mutex.unlock(),

  /** Holds the mutex until `flag` is raised. */
  unlockMutexAt(flag: Int32Array): void {
    Atomics.wait(flag, 0, 0);
    heap.mutex.unlock();
  },

  /** Memory grows under the heap's lock, in the middle of an allocation. */
  stallInAllocator(flag: Int32Array): void {
    const { memory } = heap;
    const grow = memory.grow.bind(memory);
    memory.grow = (pages) => (pages ? stall(flag) : grow(0));
    heap.allocator.malloc(8 << 20);
  },

  stallInDestructor(flag: Int32Array): void {
    const Stalling = struct("Stalling", { parent: Parent }, { destroy: () => stall(flag) });
    heap.alloc(Stalling, { parent: { child: heap.alloc(Cell) } }).dispose();
  },

  tryLargeBlock: () => outcomeOf(() => heap.allocArray(u32, 100_000).dispose()),
};

export type Jobs = typeof jobs;
