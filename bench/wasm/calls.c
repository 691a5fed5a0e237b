// Functions that do next to nothing, so that a call's time is that of its glue.
#include <string.h>

#define EXPORT(name) __attribute__((export_name(#name))) name

typedef struct { float x, y; } Vec;

Vec EXPORT(add)(Vec a, Vec b) { return (Vec){a.x + b.x, a.y + b.y}; }
int EXPORT(length)(const char *text) { return strlen(text); }
int EXPORT(larger)(int a, int b) { return a > b ? a : b; }

// It gives the guest a stack, as any real library has, which every call must then look after.
int EXPORT(framed)(int (*each)(volatile int *)) {
  volatile int numbers[8] = {0};
  return each(numbers);
}
