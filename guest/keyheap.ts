// Lets an AssemblyScript guest allocate from a keyheap heap. This file's name is the module that
// the functions are imported from:
//
//   const imports = {
//     env: { memory: heap.memory },
//     keyheap: { ...heap.allocator, lookup: heap.keys.lookup },
//   };
//
// They keep C's contracts: 0 when memory runs out. A bad address throws a HeapError to the host.
// The host can adopt what they return, and `free` takes what the host has released.

export declare function malloc(size: usize): usize;
export declare function calloc(count: usize, size: usize): usize;
export declare function realloc(block: usize, size: usize): usize;
export declare function aligned_alloc(alignment: usize, size: usize): usize;
export declare function malloc_usable_size(block: usize): usize;
export declare function free(block: usize): void;

/** The block under a key, borrowed, or 0. The host gets `type` from `heap.pool(T).id`. */
export declare function lookup(type: u32, key: usize, length: usize): usize;
