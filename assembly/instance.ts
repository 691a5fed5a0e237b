// The only state outside linear memory: which heap this instance serves, and as which worker.

import { waitForLock } from "./host";
import { Root, Worker } from "./layout";
import { ensureHostStack } from "./stack";

const NOWHERE: u32 = 0xfffe_0000;

export let root: Root = changetype<Root>(0);
export let self: Worker = changetype<Worker>(0);
export let shared: bool = false;
/** The value that this instance writes to a lock. */
export let workerId: u32 = 0;
/** The root's page map, kept here to spare `free` a load. At 0 `free` takes its slow path. */
export let map: u32 = 0;
export let lastPage: u32 = 0;
let lockDepth: u32 = 0;
/** The part of `lockDepth` that the host has taken, and will give up whatever is thrown. */
let hostDepth: u32 = 0;

/** Points this instance at a heap, and returns the id that it will work under. */
export function enter(address: u32, isShared: bool): u32 {
  root = changetype<Root>(address);
  shared = isShared;
  workerId = atomic.add<u32>(address, 1, offsetof<Root>("lastWorkerId")) + 1;
  return workerId;
}

/** Points this instance past the end of memory, so that a call after the heap is gone traps. */
export function leave(): void {
  root = changetype<Root>(NOWHERE);
  self = changetype<Worker>(NOWHERE);
  lastPage = 0;
}

/** Takes note of where the map is now. On a shared heap any worker can move it, so none does. */
export function followMap(): void {
  if (shared) return;
  map = root.map;
  lastPage = max<u32>(root.pageCount, 1) - 1;
}

export function become(worker: Worker): void {
  worker.id = workerId;
  worker.running = 1;
  self = worker;
}

/** Call it with the heap whole. Under a lock that wasm has taken, the room is proved already. */
export function prepareForHost(): void {
  if (lockDepth == hostDepth) ensureHostStack();
}

/** Takes the heap's lock, which is re-entrant, unless another worker has it. */
export function tryLock(): bool {
  if (!shared) return true;
  prepareForHost();
  if (
    !lockDepth &&
    atomic.cmpxchg<u32>(changetype<u32>(root), 0, workerId, offsetof<Root>("lock"))
  ) {
    return false;
  }
  lockDepth++;
  root.pulse++;
  return true;
}

function lockShared(): void {
  if (tryLock()) return;
  waitForLock();
  lockDepth++;
  root.pulse++;
}

function unlockShared(): void {
  if (--lockDepth == 0) atomic.store<u32>(changetype<u32>(root), 0, offsetof<Root>("lock"));
}

/** Waits for the heap's lock. It can throw, so call it with the heap whole. */
export function lock(): void {
  if (shared) lockShared();
}

export function unlock(): void {
  if (shared) unlockShared();
}

/** `lock` for the host, on a shared heap. */
export function lockForHost(): void {
  lock();
  hostDepth++;
}

/** `lockForHost`, which takes the lock over if a worker that has been killed holds it. */
export function seize(dead: u32): void {
  prepareForHost();
  const held = atomic.cmpxchg<u32>(changetype<u32>(root), dead, workerId, offsetof<Root>("lock"));
  if (held == dead) lockDepth++;
  else lock();
  hostDepth++;
}

export function unlockForHost(): void {
  unlock();
  hostDepth--;
}
