// What the rewritten code and the JavaScript that it calls agree on.
//
// There is no shadow memory inside the module. Bytes that must not be touched are filled with one
// value, the poison, and each access first looks at what it is about to read or overwrite. Only on
// seeing poison does it call JavaScript, which knows the truth. So data that looks like poison
// costs time, and never raises an alarm.

/** Its low three bits are those of a dlmalloc header in use, so a header can be poisoned too. */
export const POISON = 0xfb;
export const POISON_WORD = 0xfbfbfbfb | 0;

export const VECTOR_BYTES = 16;

/** Who makes an access, and how. */
export enum AccessKind {
  /** A read that may run past a block's end if it starts inside, as `strlen`'s words do. */
  Read,
  /** A read that the compiler does not know to be aligned, and so needs all of its bytes. */
  ExactRead,
  /** The source of a bulk copy. */
  RangeRead,
  Write,
  /** The allocator's own code, which may use a block's header. */
  AllocatorRead,
  AllocatorWrite,
  /** Code that reads a block's size from its header, and may then use all of that size. */
  SizeRead,
  /** Code into which `free` has been inlined. */
  InlinedFreeRead,
}

/** Packs a kind and the logarithm of a width into a number that takes one byte of code. */
export function describeAccess(kind: AccessKind, width: number): number {
  return (kind << 3) | (31 - Math.clz32(width));
}

/** The first parameter of the hook for checks. */
export enum CheckKind {
  /** Then come the address, the kind and the length. */
  Access,
  /** Then come the stack pointer's old value and its new one. */
  Stack,
}

/** The first parameter of the hook for the allocator: one of these, or an entry point's number. */
export enum AllocatorEvent {
  /** `realloc` or `memalign` has worked out a chunk's size. The hook returns the size to use. */
  Request = -1,
  /** Such a function has returned. */
  Reshaped = -2,
}

/** The names of the exports that are added, after their prefix. */
export enum Added {
  CheckHook = "checkHook",
  AllocatorHook = "allocatorHook",
  /** Followed by an entry point's number: the function as it was. */
  Original = "original",
  /** Returns the lowest address of the stack. */
  StackEnd = "stackEnd",
  StackTop = "stackTop",
  SetStackEnd = "setStackEnd",
  /** Returns the index of the function that last called the allocator, plus 1, and forgets it. */
  TakeCaller = "takeCaller",
}
