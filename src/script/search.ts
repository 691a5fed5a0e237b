const SHORT_PART = 64;
/** How many times slower `search` is than the engine's `indexOf`, for each character. */
const LONG_PART_COST = 8;

/** What looking for `part` in `text` may cost, as a length for the monitor to charge. */
export function searchCost(text: string, part: string): number {
  return (text.length + part.length) * (part.length > SHORT_PART ? LONG_PART_COST : 1);
}

/**
 * `text.indexOf(part)` in linear time. The engine's own search can take the product of the two
 * lengths, in one call that the monitor cannot stop. So a long part uses the Knuth-Morris-Pratt
 * algorithm.
 */
export function search(text: string, part: string): number {
  if (part.length <= SHORT_PART) return text.indexOf(part);
  // borders[i] is the length of the longest proper prefix of part[0..i] that also ends it.
  const borders = new Int32Array(part.length);
  const extend = (matched: number, unit: number): number => {
    let length = matched;
    while (length && part.charCodeAt(length) !== unit) length = borders[length - 1];
    return part.charCodeAt(length) === unit ? length + 1 : 0;
  };
  for (let index = 1; index < part.length; index++) {
    borders[index] = extend(borders[index - 1], part.charCodeAt(index));
  }
  for (let index = 0, matched = 0; index < text.length; index++) {
    matched = extend(matched, text.charCodeAt(index));
    if (matched === part.length) return index + 1 - matched;
  }
  return -1;
}
