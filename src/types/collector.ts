// A guest with a garbage collector leaves its garbage in the heap until the collector runs, so a
// leak check runs the collector first. The check may come from another copy of keyheap, so the
// collector is stored on the heap under a symbol from the global registry.

const COLLECT = /* @__PURE__ */ Symbol.for("keyheap.collect");

export function offerCollector(heap: object, collect: () => void): void {
  Object.defineProperty(heap, COLLECT, { value: collect, configurable: true });
}

export function collectGuestGarbage(heap: object): void {
  (heap as { [COLLECT]?: () => void })[COLLECT]?.();
}
