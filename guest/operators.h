/*
 * C++'s operator new and operator delete, with keyheap.h's fast paths in them. The library's own
 * would reach the heap too, one call later. These are weak, so that a guest can still replace them.
 */
#if defined(__cplusplus) && __cplusplus >= 201103L

namespace std {
enum class align_val_t : size_t;
}
void *operator new(size_t size, std::align_val_t alignment);

__attribute__((weak, noinline)) void *operator new(size_t size) {
  if (keyheap_can_pop(size)) return keyheap_pop(size);
  void *block = keyheap_malloc(size);
  /* The library knows what failure means in this build: a new_handler, an exception or an abort. */
  return block ? block : operator new(size, std::align_val_t(KEYHEAP_CLASS_STEP));
}

__attribute__((weak, noinline)) void operator delete(void *block) noexcept {
  keyheap_release(block);
}

#endif
