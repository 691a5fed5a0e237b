// Works out how many bytes a library has allocated for something that `heap.track` is given.

import { reachableFrom } from "./globals.js";
import { objectsByHandle } from "./objects/library-object.js";
import type { WatchedLibrary } from "./watched-library.js";

/** A library's own class often holds the handle in a field. */
const HANDLE_DEPTH = 2;

function sizeAt(
  address: number,
  memory: WebAssembly.Memory,
  guests: WatchedLibrary[],
): number | undefined {
  const watched = guests.filter((guest) => !guest.notWatched);
  const own = watched.filter((guest) => guest.memory === memory);
  const sizes = (own.length ? own : watched).flatMap(({ recorder }) => {
    recorder.update();
    const { live } = recorder.table;
    const index = live.around(address);
    return index >= 0 && !live.calls[index]?.isForHeap ? [live.sizes[index]] : [];
  });
  // If two memories have a block at the address, there is no telling which is meant.
  return sizes.length === 1 ? sizes[0] : undefined;
}

/** For an address, its block's size. For an object, the live bytes of the calls that made it. */
export function sizeOf(
  resource: unknown,
  memory: WebAssembly.Memory,
  guests: WatchedLibrary[],
): number | undefined {
  if (typeof resource === "number") return sizeAt(resource, memory, guests);
  const parts = reachableFrom([resource], HANDLE_DEPTH, (object) => objectsByHandle.has(object));
  const made = [...parts].flatMap((part) => objectsByHandle.get(part) ?? []);
  const calls = new Set(made.map(({ allocation }) => allocation?.call));
  let size: number | undefined;
  for (const recorder of new Set(made.map(({ recorder }) => recorder))) {
    recorder.update();
    if (recorder.failure) continue;
    const { live } = recorder.table;
    live.calls.forEach((call, index) => {
      if (call && calls.has(call)) size = (size ?? 0) + live.sizes[index];
    });
  }
  return size;
}
