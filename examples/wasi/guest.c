#include <stdlib.h>

#include "types.h"

static int by_points(const void *left, const void *right) {
  return ((const Score *)right)->points - ((const Score *)left)->points;
}

__attribute__((export_name("rank"))) void rank(Score *scores, size_t count) {
  qsort(scores, count, sizeof *scores, by_points);
}
