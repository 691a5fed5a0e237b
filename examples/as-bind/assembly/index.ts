import { Label } from "./types.generated";

export function malloc(size: usize): usize {
  return heap.alloc(size);
}

export function free(address: usize): void {
  heap.free(address);
}

/** as-bind converts the strings. The struct is an address, which it passes through as it is. */
export function measure(text: string, address: usize): string {
  const label = changetype<Label>(address);
  label.letters = text.length;
  label.size.width = label.size.height * 0.5 * f32(text.length);
  return text.toUpperCase();
}
