// For `emcc --js-library`, beside emscripten.c: imports the heap that instantiateEmscripten made.
// emcc preprocesses this file, so Biome cannot parse it and skips it.

#if !MODULARIZE
{{{ error('keyheap: link with -sMODULARIZE or -sEXPORT_ES6, since instantiateEmscripten needs the factory.') }}}
#endif
#if !ALLOW_MEMORY_GROWTH
{{{ error('keyheap: link with -sALLOW_MEMORY_GROWTH, since the heap lies above the initial memory.') }}}
#endif
#if !expectToReceiveOnModule('instantiateWasm')
{{{ error('keyheap: link with -sINCOMING_MODULE_JS_API=instantiateWasm, or add that name to your list. instantiateEmscripten loads the guest through it, and -sSTRICT leaves it out.') }}}
#endif
#if SAFE_HEAP
{{{ error('keyheap: -sSAFE_HEAP takes every block of the heap for a stray address. Use debug: true.') }}}
#endif

// Values, not functions, so that the guest calls the heap's wasm with no JavaScript in between.
mergeInto(LibraryManager.library, {
  $keyheap: `=Module["keyheap"] || (function () {
    throw new Error("This module allocates from a keyheap heap. Load it with instantiateEmscripten from keyheap/guest.");
  })()`,
});
for (const name of "malloc calloc realloc aligned_alloc malloc_usable_size free lookup".split(" ")) {
  mergeInto(LibraryManager.library, {
    [`keyheap_js_${name}`]: `=keyheap["${name}"]`,
    [`keyheap_js_${name}__deps`]: ["$keyheap"],
  });
}
