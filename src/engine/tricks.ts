// What keyheap knows about JavaScript engines, and the two tricks that act on it. Code elsewhere
// that looks odd for an engine's sake refers to a paragraph here by its first word.
//
// Shapes. An engine records which object shapes each function sees, and all closures of one
// function share that record. Code that serves a dozen types is slow for all of them, so each type
// gets code of its own (code.ts).
//
// Inlining. V8 inlines about 920 bytes of bytecode into one function, and it inlines calls before
// getters and setters. If even one accessor of a view is not inlined, the view has to be allocated
// on the JavaScript heap. So each accessor is 30 to 90 bytes long, and slow paths are kept out of
// the user's function with `outOfLine`.
//
// Branches. V8 leaves a branch out of optimised code until the branch has run. From then on it is
// compiled into every caller, and makes their loops slower. So a case that is common for some types
// gets a class or a function of its own, rather than a branch in code that all types share.
//
// Constructors. V8 cannot inline `super()` into a class that has private fields. So a class whose
// instances are made on a fast path has no base class with private fields.

/** Returns a function that calls `target` in a way that V8 cannot inline. */
export function outOfLine<A, B, C, Result>(
  target: (a: A, b: B, c: C) => Result,
): (a: A, b?: B, c?: C) => Result {
  const box = [target];
  return (a, b, c) => box[0].call(undefined, a, b as B, c as C);
}

/**
 * Wraps the last call of a public function. Safari drops the stack frame of a function that ends in
 * a call, and keyheap finds the user's line by looking for the public function's frame.
 */
export function keepFrame<Result>(result: Result): Result {
  return result;
}
