/**
 * A function that calls `target` in a way that V8 cannot inline. V8 has a budget for inlining into
 * a function, and spends it on calls before getters and setters. Whatever a user's loop inlines of
 * ours, however seldom it runs, is therefore taken from the loop's field accesses.
 */
export function outOfLine<A, B, C, Result>(
  target: (a: A, b: B, c: C) => Result,
): (a: A, b?: B, c?: C) => Result {
  const box = [target];
  // Safari drops the frame of a function that ends in a call, and call sites are found by counting.
  return (a, b, c) => box[0].call(undefined, a, b as B, c as C) ?? (undefined as Result);
}
