// For each record a guest exports `check_NAME(address, anchor)`, which compares the value there
// with the record's sample. It returns the number, from 1, of the first scalar that differs, or 0.

import { createHeap, u32 } from "keyheap";
import { instantiate } from "../support/compile.js";
import { type Leaf, type RandomRecord, sampleOf } from "./random-types.js";

/** Room for a guest's data and stack. */
export const RESERVE = 2 ** 21;

export const IMPORT_MEMORY = "-Wl,--import-memory";

export function comparisons(record: RandomRecord, differs: (leaf: Leaf) => string): string {
  const { leaves } = sampleOf(record);
  return leaves.map((leaf, index) => `if (${differs(leaf)}) { return ${index + 1}; }`).join("\n");
}

export function checkInC(record: RandomRecord): string {
  const body = comparisons(record, ({ path, kind, literal }) => {
    const suffix = kind === "integer" ? (literal[0] === "-" ? "LL" : "ULL") : "";
    return `(*value)${path} != ${kind === "pointer" ? "anchor" : literal + suffix}`;
  });
  return `__attribute__((export_name("check_${record.name}")))
    int check_${record.name}(const ${record.name} *value, uint32_t *anchor) { ${body} return 0; }`;
}

/** Writes each record's sample from TypeScript, and returns the scalars that the guest misread. */
export function misread(binary: Uint8Array<ArrayBuffer>, records: RandomRecord[]): string[] {
  const heap = createHeap({ reserve: RESERVE });
  const guest = instantiate<Record<string, (address: number, anchor: number) => number>>(binary, {
    env: { memory: heap.memory },
  });
  const anchor = heap.alloc(u32).address;
  return records.flatMap((record) => {
    const { value, leaves } = sampleOf(record, anchor);
    const { address } = heap.alloc(record.type, value as never);
    if (address % record.type.align) return [`${record.name} is not aligned`];
    const wrong = guest[`check_${record.name}`](address, anchor);
    return wrong ? [record.name + leaves[wrong - 1].path] : [];
  });
}
