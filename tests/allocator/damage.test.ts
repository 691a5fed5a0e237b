import { describe, expect, test } from "vitest";
import type { Heap } from "../../src/index.js";
import { hasCode } from "../model/check.js";
import { attached, own } from "../model/kinds.js";
import { load, store } from "../model/metadata.js";
import { type Targets, targetsIn } from "../model/targets.js";

const WILD_WORDS = [0xffff_ffff, 0xfdfd_fdfd, 0x7f7f_7f70];

const flips = (word: number): number[] => Array.from({ length: 32 }, (_, bit) => word ^ (1 << bit));

/** Writes each damaged value in turn, and returns those that `verify` lets pass. */
function unnoticed(heap: Heap, targets: Targets, damage: (word: number) => number[]): string[] {
  const missed: string[] = [];
  for (const [name, address] of Object.entries(targets)) {
    const word = load(heap, address);
    for (const damaged of damage(word)) {
      store(heap, address, damaged);
      try {
        heap.verify();
        missed.push(`${name} = ${damaged >>> 0}, not ${word}`);
      } catch (error) {
        if (!hasCode(error, "CORRUPTED")) missed.push(`${name} = ${damaged >>> 0}: ${error}`);
      }
    }
    store(heap, address, word);
    heap.verify();
  }
  return missed;
}

describe.each([
  ["its own memory", () => own()],
  ["a guest's malloc", () => attached("malloc")],
  ["shared memory", () => own({ shared: true, maxBytes: 4 << 20 })],
])("verify, on a heap in %s,", (_name, make) => {
  test("notices any one bit that changes in the structure of pages, slabs and pools", () => {
    const { heap } = make();
    expect(unnoticed(heap, targetsIn(heap).exact, flips)).toEqual([]);
  });

  test("notices a wild word in any kind of metadata", () => {
    const { heap } = make();
    const { exact, loose, blocks } = targetsIn(heap);
    const targets = { ...exact, ...loose, ...(heap.shared ? {} : blocks) };
    expect(unnoticed(heap, targets, () => WILD_WORDS)).toEqual([]);
  });
});
