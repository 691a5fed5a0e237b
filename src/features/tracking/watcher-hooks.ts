// What a heap asks of a watcher, if one is running. The main entry does not import the watcher,
// which may even belong to another copy of keyheap. So the watcher puts these hooks in a global.

export const WATCHER_HOOKS: unique symbol = Symbol.for("keyheap.overseer");

export interface WatcherHooks {
  /** The bytes that a library has allocated for an object or at an address, if that is known. */
  sizeOf(resource: unknown, memory: WebAssembly.Memory): number | undefined;
  /**
   * Calls a guest's `malloc` for a heap's own use, so that the block is not reported as the guest's
   * leak.
   */
  forHeap(allocate: () => number): number;
}

export function watcherHooks(): WatcherHooks | undefined {
  return (globalThis as { [WATCHER_HOOKS]?: WatcherHooks })[WATCHER_HOOKS];
}
