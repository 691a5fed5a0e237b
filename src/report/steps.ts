/**
 * Long work that can be put down and taken up again. The library runs it to the end at once; the
 * inspector runs it between frames.
 */
export type Steps<Result> = Generator<void, Result, void>;

/** Items in a step: a millisecond or two of work. */
export const STEP = 4096;

export function finish<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

export function* forEach<Item>(
  items: ArrayLike<Item>,
  visit: (item: Item, index: number) => void,
): Steps<void> {
  for (let start = 0; start < items.length; start += STEP) {
    const end = Math.min(items.length, start + STEP);
    for (let index = start; index < end; index++) visit(items[index], index);
    yield;
  }
}

/** Calls `advance` until it returns false. */
export function* repeat(advance: () => boolean): Steps<void> {
  for (let count = 1; advance(); count++) if (count % STEP === 0) yield;
}
