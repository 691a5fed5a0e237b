// What a filter over blocks can name, and why one may have matched nothing.

import { show } from "../types/error.js";
import { familyOf } from "./groups.js";
import type { Holder, SnapshotBlock } from "./model.js";
import { forEach, type Steps } from "./steps.js";
import { formatCount, plural } from "./text.js";

const HOLDERS: Holder[] = ["none", "owner", "parent", "key", "shared"];
const MOST_TYPES = 12;

/** The names that a filter expression can use, and what each holds. */
export const FILTER_FIELDS = {
  address: "number",
  size: "number",
  type: "string",
  key: "string",
  site: "string",
  holder: HOLDERS,
  useCount: "number",
  length: "number",
  worker: "number",
  guest: "string",
  thread: "string",
} as const;

type FilterField = keyof typeof FILTER_FIELDS;

/** Says that `filter` passed none of some blocks, with what they do have. */
export function* explainNoMatch(filter: string, blocks: readonly SnapshotBlock[]): Steps<string> {
  const names = new Set(filter.replace(/(["'])(?:\\.|(?!\1).)*\1/g, "").match(/\w+/g));
  let absent = (Object.keys(FILTER_FIELDS) as FilterField[]).filter((field) => names.has(field));
  const types = new Map<string, string>();
  yield* forEach(blocks, (block) => {
    if (absent.length) absent = absent.filter((field) => block[field] === undefined);
    if (names.has("type")) types.set(familyOf(block.type), block.type);
  });
  const hints = absent.map((field) =>
    field === "site"
      ? "No block has a site: make the heap with debug or sampleSites."
      : `No block has a ${field}.`,
  );
  const listed = [...types.values()].sort().slice(0, MOST_TYPES).map(show);
  if (types.size > MOST_TYPES) listed.push(`${formatCount(types.size - MOST_TYPES)} more`);
  if (listed.length) hints.push(`Their types include ${listed.join(", ")}.`);
  if (names.has("type") && filter.includes("[]")) {
    hints.push('An array\'s type has its length. For any length, use startsWith(type, "f32[").');
  }
  return [`The filter matches none of ${plural(blocks.length, "block")}.`, ...hints].join(" ");
}
