// A correct program that works its allocator hard, on data that is full of the poison value.

#include <malloc.h>
#include <stdlib.h>
#include <string.h>

#define EXPORT(name) __attribute__((export_name(#name))) name
#define SLOTS 64

typedef unsigned char *Bytes;

static Bytes blocks[SLOTS];
static size_t sizes[SLOTS];
static unsigned state = 1;

static unsigned pick(unsigned bound) {
  state = state * 1103515245 + 12345;
  return (state >> 8) % bound;
}

/** Returns a hash of all that it read back, or 0 if memory ran out. */
unsigned EXPORT(churn)(int steps, unsigned largest) {
  unsigned hash = 1;
  while (steps--) {
    unsigned slot = pick(SLOTS), action = pick(7);
    size_t old = sizes[slot], size = 1 + pick(pick(4) ? 90 : largest), kept = 0;
    Bytes block = blocks[slot];
    if (block) hash = hash * 31 + strlen((char *)block) + block[old / 2];
    if (action == 0) size = old + 1 + pick(9);
    if (action < 2) {
      block = (Bytes)realloc(block, size);
      kept = old < size ? old : size;
    } else {
      free(block);
      if (action == 2) block = (Bytes)calloc(size, 1), kept = size;
      else if (action == 3) posix_memalign((void **)&block, 16 << pick(6), size);
      else block = (Bytes)malloc(size);
    }
    if (!block) return 0;
    for (size_t at = 0; at < kept; at += 1 + kept / 8) hash = hash * 31 + block[at];
    // All that the allocator says a block has is the program's to use.
    if (action == 4) memset(block, 0xfb, malloc_usable_size(block));
    memset(block, 0xfb, size);
    block[pick(size)] = 1 + pick(255);
    block[size - 1] = 0;
    blocks[slot] = block;
    sizes[slot] = size;
  }
  return hash | 1;
}

void *EXPORT(make)(size_t size) { return malloc(size); }
void EXPORT(drop)(void *block) { free(block); }
int EXPORT(peek)(volatile unsigned char *block, int at) { return block[at]; }
