// The findings about memory that belongs to the JavaScript engine: whole instances, and ArrayBuffers.
// Both may be garbage that has not been collected yet, so a collection comes first where one can.

import type { Finding } from "../../report/memory-report.js";
import { formatBytes, formatCount } from "../../report/text.js";
import { builtin } from "../../types/node.js";
import { clock } from "../clock.js";
import { placeOf } from "../holdings.js";
import type { InstanceRecord, LiveInstance } from "../instances.js";
import { groupByPath } from "./memory.js";

/** One line's live instances are a pile from this many on. Fewer may be one for each processor. */
const MANY_INSTANCES = 16;
/** They are also a pile if there are a few, and they have this much memory between them. */
const FEW_INSTANCES = 4;
const MUCH_IN_INSTANCES = 256 << 20;
const MUCH_IN_BUFFERS = 16 << 20;

/** Returns false where the host offers no way to collect garbage. */
export function collectGarbage(): boolean {
  let collect = (globalThis as { gc?: () => void }).gc;
  const v8 = builtin<typeof import("node:v8")>("node:v8");
  const vm = builtin<typeof import("node:vm")>("node:vm");
  try {
    if (!collect && v8 && vm) {
      v8.setFlagsFromString("--expose-gc");
      collect = vm.runInNewContext("gc");
      v8.setFlagsFromString("--no-expose-gc");
    }
    // The engine frees ArrayBuffers in the background, and finishes that before the next collection.
    collect?.();
    collect?.();
    return !!collect;
  } catch {
    return false;
  }
}

/** The bytes of all ArrayBuffers other than wasm memories, or 0 where the host does not say. */
export function bytesInBuffers(): number {
  return globalThis.process?.memoryUsage?.().arrayBuffers ?? 0;
}

/** Whether a collection could change what the two functions below find. */
export function needsCollection(instances: InstanceRecord[], bufferBytes: number): boolean {
  return instances.length >= FEW_INSTANCES || bufferBytes >= MUCH_IN_BUFFERS;
}

export function findBuffers(bytes: number): Finding[] {
  if (bytes < MUCH_IN_BUFFERS) return [];
  const message = `${formatBytes(bytes)} more is held in ArrayBuffers outside wasm memory than when the first library was loaded, and keyheap does not trace that. Files in Emscripten's file system are kept there until FS.unlink, and so are the program's own buffers.`;
  return [{ kind: "array-buffers", isFault: false, bytes, message }];
}

export function findInstancePiles(instances: LiveInstance[]): Finding[] {
  return [...new Set(instances.map(({ name }) => name))].flatMap((guest) => {
    const all = instances.filter(({ name }) => name === guest);
    // A loader's line is known only from its first few loads on, where it works through promises.
    const known = all.findLast(({ path }) => path && !path.frame.isForeign)?.path;
    const located = all.map((each) =>
      each.path?.frame.isForeign === false ? each : { ...each, path: known ?? each.path },
    );
    return groupByPath(located).flatMap(([path, own]): Finding[] => {
      if (!isPile(own) || isPool(own)) return [];
      const bytes = totalMemoryOf(own);
      const isFault = isPile(own.filter(({ isSurelyHeld }) => isSurelyHeld));
      const state = isFault
        ? "are still alive"
        : "have not been collected yet, although they may be garbage";
      const message = `${path?.site ?? "A line that was not recorded"} made ${formatCount(own.length)} instances of ${guest} that ${state}. They have ${formatBytes(bytes)} of memory. Load the library once and reuse it.`;
      return [{ kind: "instances", isFault, guest, ...placeOf(path), bytes, message }];
    });
  });
}

function totalMemoryOf(instances: LiveInstance[]): number {
  return instances.reduce((sum, { memoryBytes }) => sum + memoryBytes, 0);
}

function isPile(alive: LiveInstance[]): boolean {
  return (
    alive.length >= (totalMemoryOf(alive) >= MUCH_IN_INSTANCES ? FEW_INSTANCES : MANY_INSTANCES)
  );
}

/** A pool is made at start-up and then used for long, or else replaces its oldest instances. */
function isPool(alive: LiveInstance[]): boolean {
  const [first, last] = [alive[0], alive[alive.length - 1]];
  const wasMadeAtStart =
    clock.tick - last.tick > Math.max(2 * (last.tick - first.tick), 4 * alive.length);
  const areOldOnesGone = first.ordinal >= alive.length;
  return wasMadeAtStart || areOldOnesGone;
}
