import { attachHeap, createHeap, type Heap, type HeapOptions } from "keyheap";
import { afterEach, describe } from "vitest";

/** Another keyheap plays the guest, so that this works wherever keyheap does. */
function attached({ reserve, ...options }: HeapOptions): Heap {
  const { memory, allocator } = createHeap({ reserve });
  return attachHeap({ ...options, memory, malloc: allocator.malloc, free: allocator.free });
}

const MODES: Record<string, (options: HeapOptions) => Heap> = {
  "in its own memory": createHeap,
  "without eval": (options) => createHeap({ ...options, codegen: false }),
  attached,
  "in debug mode": (options) => createHeap({ ...options, debug: true, onLostOwner() {} }),
  shared: (options) => createHeap({ ...options, shared: true }),
};

/** Defines tests once for each kind of heap. Every heap that a test leaves open must verify. */
export function inEveryMode(define: (newHeap: (options?: HeapOptions) => Heap) => void): void {
  describe.each(Object.entries(MODES))("a heap %s", (_name, make) => {
    const heaps = new Set<Heap>();
    afterEach(() => {
      const open = [...heaps];
      heaps.clear();
      for (const heap of open) {
        try {
          heap.verify();
        } catch (error) {
          if (error.code !== "HEAP_DISPOSED") throw error;
        }
      }
    });
    define((options = {}) => {
      const heap = make(options);
      heaps.add(heap);
      return heap;
    });
  });
}
