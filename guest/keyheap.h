/*
 * Lets a C or C++ guest allocate from a keyheap heap.
 *
 * Add keyheap.c to the build, or define KEYHEAP_REPLACE_MALLOC in one source file before including
 * this header. All of the guest's allocations, libc's and C++'s included, then come from the heap.
 * Load it with instantiateGuest from keyheap/guest. For Emscripten, see emscripten.c.
 */
#ifndef KEYHEAP_H
#define KEYHEAP_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifndef KEYHEAP_IMPORT
#define KEYHEAP_IMPORT(name) __attribute__((import_module("keyheap"), import_name(#name)))
#endif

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

#if defined(__EMSCRIPTEN_PTHREADS__) || defined(__EMSCRIPTEN_SHARED_MEMORY__)
#error "Emscripten's threads cannot allocate from a keyheap heap. Build without them, or use attachHeap."
#endif
#ifdef __wasm64__
#error "A keyheap heap has 32-bit addresses. Build for wasm32."
#endif
#if __has_feature(address_sanitizer) || __has_feature(leak_sanitizer)
#error "This sanitizer has a malloc of its own. Use the heap's debug: true in its place."
#endif

#include <errno.h>
#include <stdlib.h>

#ifdef __EMSCRIPTEN__
#include <emscripten/emscripten.h>
#include <emscripten/version.h>
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define KEYHEAP_PAGE 65536

/* Inlined even without optimisation, so that it is in no call site. */
#define KEYHEAP_INLINE __attribute__((always_inline)) static inline
#define KEYHEAP_USUALLY(condition) __builtin_expect(!!(condition), 1)

KEYHEAP_INLINE void *keyheap_or_enomem(void *block) {
  if (!KEYHEAP_USUALLY(block)) errno = ENOMEM;
  return block;
}

static int keyheap_is_power_of_two(size_t value) { return value && !(value & (value - 1)); }

/*
 * The heap's fast paths, repeated here because a call to another module costs as much as they do.
 * Each makes every check that the heap does, and leaves for the import before it has changed
 * anything. assembly/layout.ts draws these structures.
 */

/* Generated from assembly/layout.ts by `npm run generate`. */
#define KEYHEAP_LAYOUT 0x6b680001u
#define KEYHEAP_SIGNATURE 0x6b657968u
#define KEYHEAP_ROOT_ALIGNMENT 64u
#define KEYHEAP_MAP_PAGE 1024u
#define KEYHEAP_SMALLEST 8u
#define KEYHEAP_CLASS_STEP 16u
#define KEYHEAP_LARGEST_SMALL 1024u
#define KEYHEAP_MOST_SLOTS 237u
#define KEYHEAP_MOST_ROUNDING 0xffffu
#define KEYHEAP_LIVE 1u
#define KEYHEAP_LONGEST_LOOP 248u
/* End of the generated constants. */

/* The first free slot is in the low half of `state`, and the credit in the high half. */
struct keyheap_list {
  uint64_t state;
};

struct keyheap_pool {
  struct keyheap_list list;
  uint32_t rest[14];
};

struct keyheap_slab {
  uint32_t guard, pages;
  struct keyheap_pool *pool;
  uint32_t capacity, base, reciprocal, window, bias, block_size;
  struct keyheap_list *list;
  uint32_t rest[9], slots[KEYHEAP_MOST_SLOTS];
};

struct keyheap_root {
  uint32_t signature;
  struct keyheap_slab **map;
  uint32_t page_count, guest_layout;
  struct keyheap_pool *guest_pools;
};

/* Volatile, so that a loop over these does not become a call of memset or memcpy. */
typedef volatile uint64_t __attribute__((may_alias)) keyheap_word;

/* Until the heap has opened its pools, no size is small and no page is mapped. */
static struct keyheap_root keyheap_closed, *keyheap_heap = &keyheap_closed;
static struct keyheap_pool *keyheap_pools;
/* Volatile, or the compiler keeps a flag in its place and selects on that in every call. */
static volatile size_t keyheap_small_below;

/* The block size of the class for a small request. */
KEYHEAP_INLINE size_t keyheap_round(size_t size) {
  size_t rounded = (size + KEYHEAP_CLASS_STEP - 1) & -KEYHEAP_CLASS_STEP;
  return size > KEYHEAP_SMALLEST ? rounded : KEYHEAP_SMALLEST;
}

KEYHEAP_INLINE struct keyheap_pool *keyheap_pool_for(size_t size) {
  return &keyheap_pools[keyheap_round(size) / KEYHEAP_CLASS_STEP];
}

KEYHEAP_INLINE uint32_t *keyheap_head(uint64_t state) { return (uint32_t *)(uintptr_t)state; }

KEYHEAP_INLINE int32_t keyheap_credit(uint64_t state) { return (int32_t)(state >> 32); }

KEYHEAP_INLINE uint64_t keyheap_state(uintptr_t head, int32_t credit) {
  return (uint64_t)credit << 32 | head;
}

KEYHEAP_INLINE struct keyheap_slab *keyheap_slab_of(uint32_t *slot) {
  return (struct keyheap_slab *)((uintptr_t)slot & -KEYHEAP_MAP_PAGE);
}

KEYHEAP_INLINE int keyheap_can_pop(size_t size) {
  return KEYHEAP_USUALLY(size < keyheap_small_below) &&
         KEYHEAP_USUALLY((uintptr_t)keyheap_pool_for(size)->list.state >= KEYHEAP_MAP_PAGE);
}

KEYHEAP_INLINE void *keyheap_pop(size_t size) {
  struct keyheap_list *list = &keyheap_pool_for(size)->list;
  uint32_t *slot = keyheap_head(list->state);
  uintptr_t address = keyheap_slab_of(slot)->bias + (uintptr_t)slot * (keyheap_round(size) / 4);
  list->state = keyheap_state(*slot, keyheap_credit(list->state) + 1);
  *slot = KEYHEAP_LIVE;
  return (void *)address;
}

/* Whether a live block starts here that the host has not stamped, and whose list has room. */
KEYHEAP_INLINE int keyheap_can_push(void *block, struct keyheap_slab **slab, uint32_t **slot) {
  uintptr_t address = (uintptr_t)block, page = address / KEYHEAP_MAP_PAGE;
  if (!KEYHEAP_USUALLY(page < keyheap_heap->page_count)) return 0;
  *slab = keyheap_heap->map[page];
  if (!KEYHEAP_USUALLY((uintptr_t)*slab >= KEYHEAP_MAP_PAGE)) return 0;
  uint64_t quotient = (uint64_t)(address - (*slab)->base) * (*slab)->reciprocal;
  if (!KEYHEAP_USUALLY((uint32_t)quotient <= KEYHEAP_MOST_ROUNDING)) return 0;
  if (!KEYHEAP_USUALLY((uint32_t)(quotient >> 32) < KEYHEAP_MOST_SLOTS)) return 0;
  *slot = &(*slab)->slots[quotient >> 32];
  return KEYHEAP_USUALLY(**slot == KEYHEAP_LIVE) &&
         KEYHEAP_USUALLY(keyheap_credit((*slab)->list->state) > 0);
}

KEYHEAP_INLINE void keyheap_push(struct keyheap_list *list, uint32_t *slot) {
  uint64_t state = list->state;
  *slot = (uintptr_t)keyheap_head(state);
  list->state = keyheap_state((uintptr_t)slot, keyheap_credit(state) - 1);
}

KEYHEAP_INLINE void keyheap_release(void *block) {
  struct keyheap_slab *slab;
  uint32_t *slot;
  if (!block) return;
  if (keyheap_can_push(block, &slab, &slot)) keyheap_push(slab->list, slot);
  else keyheap_free(block);
}

/*
 * All that libc's allocator defines is here: one missing name would link that allocator in too.
 * The compiler takes it that these four touch nothing that it can see, so it must not see into one.
 */

__attribute__((noinline)) void *malloc(size_t size) {
  if (keyheap_can_pop(size)) return keyheap_pop(size);
  return keyheap_or_enomem(keyheap_malloc(size));
}

__attribute__((noinline)) void free(void *block) { keyheap_release(block); }

__attribute__((noinline)) void *calloc(size_t count, size_t size) {
  uint64_t bytes = (uint64_t)count * size;
  if (KEYHEAP_USUALLY(bytes <= KEYHEAP_LONGEST_LOOP) && keyheap_can_pop((size_t)bytes)) {
    char *block = (char *)keyheap_pop((size_t)bytes);
    size_t offset = 0;
    do *(keyheap_word *)(block + offset) = 0;
    while ((offset += sizeof(keyheap_word)) < (size_t)bytes);
    return block;
  }
  return keyheap_or_enomem(keyheap_calloc(count, size));
}

__attribute__((noinline)) void *realloc(void *block, size_t size) {
  struct keyheap_slab *slab;
  uint32_t *slot;
  if (keyheap_can_pop(size)) {
    if (!block) return keyheap_pop(size);
    if (keyheap_can_push(block, &slab, &slot)) {
      if (slab->pool == keyheap_pool_for(size)) return block;
      size_t room = slab->block_size, offset = 0;
      /* A short block of whole words that has outgrown its class. */
      if (KEYHEAP_USUALLY(room < size) && KEYHEAP_USUALLY(!(room & ~KEYHEAP_LONGEST_LOOP))) {
        char *moved = (char *)keyheap_pop(size);
        do *(keyheap_word *)(moved + offset) = *(keyheap_word *)((char *)block + offset);
        while ((offset += sizeof(keyheap_word)) < room);
        keyheap_push(slab->list, slot);
        return moved;
      }
    }
  }
  return keyheap_or_enomem(keyheap_realloc(block, size));
}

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

/* wasi-libc lacks the next three, so a guest may have brought its own. */

/* Unlike aligned_alloc, this rounds an alignment up to a power of two. */
__attribute__((weak)) void *memalign(size_t alignment, size_t size) {
  size_t power = 1;
  while (power && power < alignment) power *= 2;
  return aligned_alloc(power, size);
}

__attribute__((weak)) void *valloc(size_t size) { return aligned_alloc(KEYHEAP_PAGE, size); }

__attribute__((weak)) void *pvalloc(size_t size) {
  size_t rounded = (size + KEYHEAP_PAGE - 1) & -(size_t)KEYHEAP_PAGE;
  return rounded < size ? keyheap_or_enomem(NULL) : valloc(rounded);
}

/*
 * A heap starts with a word that holds its own address ^ KEYHEAP_SIGNATURE. If there is none above
 * the guest's data and stack, the heap is among them or in another memory. To free the signature
 * tells the host so.
 */
extern unsigned char __heap_base;

static struct keyheap_root *keyheap_find_root(uintptr_t step) {
  uintptr_t at = ((uintptr_t)&__heap_base + step - 1) & -step;
  for (; at && at / KEYHEAP_PAGE < __builtin_wasm_memory_size(0); at += step) {
    if (*(volatile uint32_t *)at == (at ^ KEYHEAP_SIGNATURE)) return (struct keyheap_root *)at;
  }
  return NULL;
}

__attribute__((constructor(101))) static void keyheap_start(void) {
  /* A module linked without start files runs its constructors before every export. */
  static struct keyheap_root *root;
  if (root) return;
  /* A reserve is usually whole pages, and may be many. */
  root = keyheap_find_root(KEYHEAP_PAGE);
  if (!root) root = keyheap_find_root(KEYHEAP_ROOT_ALIGNMENT);
  if (!root) {
    keyheap_free((void *)(uintptr_t)KEYHEAP_SIGNATURE);
    __builtin_trap();
  }
  if (root->guest_layout != KEYHEAP_LAYOUT) return;
  keyheap_heap = root;
  keyheap_pools = root->guest_pools;
  keyheap_small_below = KEYHEAP_LARGEST_SMALL + 1;
}

#ifdef __EMSCRIPTEN__

/*
 * Emscripten's libc, mmap and JavaScript allocate by these. Its own allocators define them too, so
 * a guest that would pull one in, as mallinfo does, fails to link.
 */
void *__libc_realloc(void *block, size_t size) __attribute__((alias("realloc")));
void *emscripten_builtin_malloc(size_t size) __attribute__((alias("malloc")));
void *emscripten_builtin_calloc(size_t count, size_t size) __attribute__((alias("calloc")));
void *emscripten_builtin_realloc(void *block, size_t size) __attribute__((alias("realloc")));
void emscripten_builtin_free(void *block) __attribute__((alias("free")));

void *emscripten_builtin_memalign(size_t alignment, size_t size) {
  return memalign(alignment, size);
}

/* The heap keeps nothing that it could give back, and has nothing to tune. */
__attribute__((weak)) int malloc_trim(size_t pad) { return (void)pad, 0; }
__attribute__((weak)) int mallopt(int name, int value) { return (void)name, (void)value, 0; }

/* Emscripten's own hands out all memory above the stack, the heap's included. */
void *sbrk(intptr_t increment) {
  if (!increment) return &__heap_base;
  errno = ENOMEM;
  return (void *)-1;
}

/*
 * Emscripten renews HEAPU8 and its other views only when it grows memory itself. What follows the
 * empty function runs once, as its JavaScript loads, and renews them after every growth.
 */
#define KEYHEAP_FOLLOW_GROWTH(renew)                                                \
  EM_JS(void, keyheap_follow_growth, (void), {}; (function() {                      \
    var memory = Module["keyheap"] ? Module["keyheap"]["takeMemory"]() : wasmMemory;\
    if (!memory) return;                                                            \
    var grow = memory.grow;                                                         \
    memory.grow = function(pages) {                                                 \
      var before = grow.call(this, pages);                                          \
      if (wasmMemory) renew;                                                        \
      return before;                                                                \
    };                                                                              \
  })();)

/* The function was renamed in 3.1.30, and the macros for the version later on. */
#ifdef __EMSCRIPTEN_MAJOR__
KEYHEAP_FOLLOW_GROWTH(updateMemoryViews())
#elif __EMSCRIPTEN_major__ * 10000 + __EMSCRIPTEN_minor__ * 100 + __EMSCRIPTEN_tiny__ >= 30130
KEYHEAP_FOLLOW_GROWTH(updateMemoryViews())
#else
KEYHEAP_FOLLOW_GROWTH(updateGlobalBufferAndViews(wasmMemory.buffer))
#endif

#endif

#ifdef __cplusplus
}
#endif

#endif
