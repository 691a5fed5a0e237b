/*
 * Lets a C or C++ guest allocate from a keyheap heap.
 *
 * In one source file, define KEYHEAP_REPLACE_MALLOC before including this header. All of the
 * guest's allocations, libc's included, then come from the heap.
 *
 * Link with -Wl,--import-memory,--initial-memory=N and instantiate it so, with the same N:
 *
 *   const heap = createHeap({ reserve: N });
 *   const imports = {
 *     env: { memory: heap.memory },
 *     keyheap: { ...heap.allocator, lookup: heap.keys.lookup },
 *   };
 */
#ifndef KEYHEAP_H
#define KEYHEAP_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define KEYHEAP_IMPORT(name) __attribute__((import_module("keyheap"), import_name(#name)))

/* These keep C's contracts, but set no errno. A bad address throws a HeapError to the host. */
KEYHEAP_IMPORT(malloc) void *keyheap_malloc(size_t size);
KEYHEAP_IMPORT(calloc) void *keyheap_calloc(size_t count, size_t size);
KEYHEAP_IMPORT(realloc) void *keyheap_realloc(void *block, size_t size);
KEYHEAP_IMPORT(aligned_alloc) void *keyheap_aligned_alloc(size_t alignment, size_t size);
KEYHEAP_IMPORT(malloc_usable_size) size_t keyheap_malloc_usable_size(void *block);
KEYHEAP_IMPORT(free) void keyheap_free(void *block);

/* The block under a key, borrowed, or NULL. The host gets `type` from heap.pool(T).id. */
KEYHEAP_IMPORT(lookup) void *keyheap_lookup(uint32_t type, const void *key, size_t length);

#undef KEYHEAP_IMPORT

#ifdef __cplusplus
}
#endif

#endif

/* Outside the include guard, so that it works where another header has included this one. */
#if defined(KEYHEAP_REPLACE_MALLOC) && !defined(KEYHEAP_MALLOC_REPLACED)
#define KEYHEAP_MALLOC_REPLACED

#include <errno.h>
#include <stdlib.h>

#ifdef __cplusplus
extern "C" {
#endif

static void *keyheap_or_enomem(void *block) {
  if (!block) errno = ENOMEM;
  return block;
}

static int keyheap_is_power_of_two(size_t value) { return value && !(value & (value - 1)); }

/* All that libc's allocator defines is here: one missing name would link that allocator in too. */
void *malloc(size_t size) { return keyheap_or_enomem(keyheap_malloc(size)); }

void *calloc(size_t count, size_t size) { return keyheap_or_enomem(keyheap_calloc(count, size)); }

void *realloc(void *block, size_t size) { return keyheap_or_enomem(keyheap_realloc(block, size)); }

void free(void *block) { keyheap_free(block); }

size_t malloc_usable_size(void *block) { return keyheap_malloc_usable_size(block); }

void *aligned_alloc(size_t alignment, size_t size) {
  if (keyheap_is_power_of_two(alignment)) {
    return keyheap_or_enomem(keyheap_aligned_alloc(alignment, size));
  }
  errno = EINVAL;
  return NULL;
}

int posix_memalign(void **result, size_t alignment, size_t size) {
  if (alignment < sizeof(void *) || !keyheap_is_power_of_two(alignment)) return EINVAL;
  void *block = keyheap_aligned_alloc(alignment, size);
  if (!block) return ENOMEM;
  *result = block;
  return 0;
}

/* The names by which libc allocates for itself, as in atexit and newlocale. */
void *__libc_malloc(size_t size) __attribute__((alias("malloc")));
void *__libc_calloc(size_t count, size_t size) __attribute__((alias("calloc")));
void __libc_free(void *block) __attribute__((alias("free")));

#ifdef __cplusplus
}
#endif

#endif
