import { forEach, STEP, type Steps } from "../report/steps.js";

export type SortKey = number | string;

/** A stable merge sort in steps: the built-in sort would hold the page for a second or more. */
export function* sortBy<Item>(
  items: readonly Item[],
  keyOf: (item: Item) => SortKey,
  isDescending: boolean,
): Steps<Item[]> {
  const { length } = items;
  const keys: SortKey[] = [];
  let order = new Uint32Array(length);
  let merged = new Uint32Array(length);
  let isSorted = true;
  const precedes = isDescending
    ? (first: number, second: number): boolean => keys[first] > keys[second]
    : (first: number, second: number): boolean => keys[first] < keys[second];
  yield* forEach(items, (item, index) => {
    keys.push(keyOf(item));
    order[index] = index;
    if (index && precedes(index, index - 1)) isSorted = false;
  });

  for (let width = 1; width < length && !isSorted; width *= 2) {
    let left = 0;
    let middle = 0;
    let right = 0;
    let end = 0;
    const mergeSome = (from: number, to: number): void => {
      for (let at = from; at < to; at++) {
        if (at === end) {
          left = at;
          middle = right = Math.min(at + width, length);
          end = Math.min(middle + width, length);
        }
        const takesRight = left === middle || (right < end && precedes(order[right], order[left]));
        merged[at] = order[takesRight ? right++ : left++];
      }
    };
    for (let from = 0; from < length; from += STEP) {
      mergeSome(from, Math.min(from + STEP, length));
      yield;
    }
    [order, merged] = [merged, order];
  }

  const sorted: Item[] = [];
  yield* forEach(order, (index) => sorted.push(items[index]));
  return sorted;
}
