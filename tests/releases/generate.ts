// Writes a random program: heaps, then types, then steps, and last a look at all that is left.

import { Draft, type HeapVariable } from "./draft.js";
import { observe } from "./places.js";
import type { Program } from "./program.js";
import { declareRandomType } from "./shapes.js";
import { EDGE_STEPS } from "./steps/edges.js";
import { GUEST_STEPS } from "./steps/guests.js";
import { HEAP_STEPS } from "./steps/heaps.js";
import { allocate, OWNER_STEPS } from "./steps/owners.js";
import { VIEW_STEPS } from "./steps/views.js";

const STEPS = [...OWNER_STEPS, ...VIEW_STEPS, ...HEAP_STEPS, ...GUEST_STEPS, ...EDGE_STEPS];

function addHeap(draft: Draft, name: string, isSmall: boolean): void {
  const heap: HeapVariable = { name, isShared: draft.chance(22) };
  const options = ["codegen"];
  if (draft.chance(15)) options.push("debug: true", "onLostOwner() {}");
  else if (draft.chance(12)) options.push(`sampleSites: ${draft.pick([1, 3])}`);
  if (isSmall) options.push(`maxBytes: ${draft.pick([2, 3, 4])} << 16`);
  else if (heap.isShared) options.push("maxBytes: 16 << 20");

  const source = isSmall
    ? "own"
    : draft.pickWeighted([
        [6, "own"],
        [3, "malloc"],
        [1, "grow"],
      ]);
  if (source === "own") {
    if (heap.isShared) options.push("shared: true");
    // Above 2 GiB, an address that has passed through wasm is negative.
    if (draft.chance(4) && !isSmall && !heap.isShared) options.push("reserve: 2 ** 31");
    else if (draft.chance(10)) options.push("reserve: 5000");
    draft.add(`${name} = createHeap({ ${options.join(", ")} })`);
  } else {
    const guest = draft.define("guest", `newGuest(${heap.isShared})`);
    if (source === "malloc") heap.guest = guest;
    options.unshift(heap.guest ? `...${guest}` : `memory: ${guest}.memory, grow: true`);
    draft.add(`${name} = attachHeap({ ${options.join(", ")} })`);
  }
  if (draft.usesSecondRelease) draft.add(`void (${name}.table = newTable())`);
  draft.heaps.push(heap);
}

function addSteps(draft: Draft, count: number): void {
  for (let index = 0; index < count; index++) draft.pickWeighted(STEPS)(draft);
}

export function generate(seed: number): Program {
  const draft = new Draft(seed);
  const isSmall = draft.chance(12);
  addHeap(draft, "heap", isSmall);
  if (draft.chance(15)) addHeap(draft, "other", false);
  draft.several(2 + draft.below(4), () => declareRandomType(draft));
  draft.several(3, () => allocate(draft));
  addSteps(draft, 15);
  if (isSmall) {
    const makeRoom = draft.define("makeRoom", "exhaust(heap)");
    addSteps(draft, 8);
    draft.add(`${makeRoom}()`);
  }
  addSteps(draft, 15);

  for (const variable of draft.variables)
    if (draft.chance(variable.isSpent ? 10 : 50)) observe(draft, variable);
  for (const { name } of draft.heaps) draft.add(`${name}.verify()`, `rows(${name}.dump())`);
  for (const { name } of draft.heaps.toReversed()) draft.add(`rows(${name}.dispose())`);
  for (const writer of [VIEW_STEPS, OWNER_STEPS]) draft.pickWeighted(writer)(draft);
  return { firstRelease: draft.usesSecondRelease ? 1 : 0, steps: draft.steps };
}
