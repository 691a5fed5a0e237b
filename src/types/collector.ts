// A guest with a garbage collector leaves its garbage in the heap until that runs. A leak check runs
// it first. The check may belong to another copy of keyheap, so they meet at a registered symbol.

const COLLECT = /* @__PURE__ */ Symbol.for("keyheap.collect");

export function offerCollector(heap: object, collect: () => void): void {
  Object.defineProperty(heap, COLLECT, { value: collect, configurable: true });
}

export function collectGuestGarbage(heap: object): void {
  (heap as { [COLLECT]?: () => void })[COLLECT]?.();
}
