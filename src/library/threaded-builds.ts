// Connects the instances of a threaded build: the one that the program loads, and those that its
// threads make of the same module in their workers. threads.ts has the log between them.

import type { WeakReference } from "../types/weak.js";
import type { Obstacle, RecognisedAllocator } from "./allocators.js";
import { walkerOf } from "./choose-walker.js";
import { type Caught, engine } from "./intercept.js";
import { probesOf } from "./probes.js";
import type { Recorder } from "./recorder.js";
import { hookOfThread, type ThreadedLibrary, ThreadLog } from "./threads.js";
import { isShared } from "./walkers.js";

const THREAD_LOG_MILLISECONDS = 20;
/** The export that only a module with hooks on its allocator has. */
const ALLOCATION_PROBE = /^keyheap:+arm$/;

function exportNamesOf({ exports }: Caught): string {
  return Object.keys(exports).join();
}

/** Empties a threaded library's log while this thread is idle, for as long as the library lives. */
export function keepReading(reference: WeakReference<Recorder>): void {
  const timer = setInterval(() => {
    const recorder = reference.deref();
    if (!recorder || recorder.failure) clearInterval(timer);
    else recorder.readThreadLog();
  }, THREAD_LOG_MILLISECONDS);
  timer.unref?.();
}

/** Tells the watchers' workers of a library. Returns an obstacle if its blocks cannot be listed. */
export function shareWithThreads(
  caught: Caught,
  allocator: RecognisedAllocator,
  log: ThreadLog,
  watchers: { shareWithWorkers(library: ThreadedLibrary): boolean }[],
  canWalk: boolean,
): Obstacle | undefined {
  const { prefix = "", sizer } = caught;
  const library = { signature: exportNamesOf(caught), prefix, allocator, sizer, log: log.buffer };
  const told = watchers.filter((watcher) => watcher.shareWithWorkers(library));
  if (told.length || canWalk) return undefined;
  const cause =
    "is a threaded build whose heap cannot be walked, and its threads can be followed only in Node, by keyheap/vite or by watchPage";
  return { allocator: allocator.name, cause, advice: "" };
}

/** Whether another thread has patched the module and shares its memory. That one reports on it. */
export function isThreadOfLibrary({ allocator, exports, memory }: Caught): boolean {
  return (
    !allocator &&
    isShared(memory) &&
    Object.keys(exports).some((name) => ALLOCATION_PROBE.test(name))
  );
}

/** Has an instance write what it allocates to its library's log, if that is among `libraries`. */
export function joinAsThread(caught: Caught, libraries: ThreadedLibrary[]): void {
  const library = libraries.findLast(({ signature }) => signature === exportNamesOf(caught));
  if (!library) return;
  const walker = walkerOf(library.allocator, { ...caught, sizer: library.sizer });
  const hook = hookOfThread(walker, new ThreadLog(library.log));
  probesOf(engine, caught.exports, library.prefix, undefined).onAllocation(hook);
}
