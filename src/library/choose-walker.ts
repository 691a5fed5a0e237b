import type { RecognisedAllocator } from "./allocators.js";
import { AssemblyScriptWalker } from "./assemblyscript-walker.js";
import type { Caught } from "./intercept.js";
import { type HeapWalker, type HiddenHeaders, type Sizer, walkerFor } from "./walkers.js";

/** The walker for the heap of an instance whose allocator is known. */
export function walkerOf(
  allocator: RecognisedAllocator,
  { memory, exports, sizer }: Caught,
  hiddenHeaders?: HiddenHeaders,
): HeapWalker {
  if (allocator.classNames) return new AssemblyScriptWalker(memory, exports, allocator.classNames);
  return walkerFor(allocator, memory, sizer ? (exports[sizer] as Sizer) : undefined, hiddenHeaders);
}
