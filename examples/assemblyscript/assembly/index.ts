import { Range } from "./types.generated";

export function malloc(size: usize): usize {
  return heap.alloc(size);
}

export function free(address: usize): void {
  heap.free(address);
}

/** Counts the digits of the numbers in a range, through strings that the collector has to free. */
export function countDigits(range: Range): void {
  for (let number = range.first; number <= range.last; number++) {
    range.digits += number.toString().length;
  }
}
