import { describe, expect, test } from "vitest";
import { Abi, Root } from "../../src/core/abi.generated.js";
import type { Heap } from "../../src/index.js";
import { ensure, hasCode, same } from "../model/check.js";
import { type Answer, WASM_PAGE } from "../model/guest.js";
import { attached, joined, own, type Rig } from "../model/kinds.js";
import { countMetadataBlocks, load, rootOf } from "../model/metadata.js";
import { OPERATIONS, type Operation } from "../model/operations.js";
import { observer } from "../model/shapes.js";

const SOURCES: Record<string, () => Rig> = {
  "its own memory": () => own(),
  "its own memory, in debug mode": () => own({ debug: true }),
  "its own shared memory": () => joined(own({ shared: true, maxBytes: 16 << 20 })),
  "a guest's malloc": () => attached("malloc"),
  "a guest's shared malloc": () => joined(attached("malloc", { shared: true })),
  "a guest's memory": () => attached("grow"),
  "a guest's shared memory": () => joined(attached("grow", { shared: true })),
};

/** With each page more to spare, a later allocation within the operation reaches the source. */
const MOST_SPARE_PAGES = 3;
/** Enough that the page map must move to cover the next region. */
const GUEST_PAGES = 6;

/** Leaves the heap `spare` free pages, and no way to get more but its source. */
function starve({ heap, guest }: Rig, spare: number): void {
  const { malloc, free } = heap.allocator;
  const spacer = spare && malloc(spare * Abi.PAGE_SIZE - 200);
  guest.answer = () => "refuse";
  for (let size = 40_000; size > 300 && heap.stats().freeBytes; size = Math.floor(size * 0.7)) {
    while (malloc(size));
  }
  free(spacer);
  guest.takePages(GUEST_PAGES);
}

/** What a user can see of the blocks. */
function blocksOf(heap: Heap): unknown {
  return heap.snapshot({ bytes: 16 }).blocks;
}

/** Memory that the heap holds and that is in none of its pages. */
function overheadOf(heap: Heap): number {
  const { stats, pages } = heap.snapshot({ bytes: 0 });
  return pages.reduce((rest, { size }) => rest - size, stats.totalBytes);
}

function succeeds({ run }: Operation): boolean {
  try {
    return run() !== 0;
  } catch (error) {
    if (hasCode(error, "OUT_OF_MEMORY")) return false;
    throw error;
  }
}

type Outcome = "unreached" | "survived" | "refused";

/** Makes the source fail at its call number `failing`, and at all later ones if `staysDown`. */
function trial(rig: Rig, operation: Operation, failing: number, staysDown: boolean): Outcome {
  const { heap, guest } = rig;
  const root = rootOf(heap);
  const before = blocksOf(heap);
  const overhead = overheadOf(heap);
  const maps = new Set<number>();
  const noteMap = (): unknown => maps.add(load(heap, root + Root.map));
  const failure: Answer = staysDown ? "refuse" : "throw";
  let calls = 0;
  let destroyed = 0;
  observer.destroyed = () => destroyed++;
  let isMended = false;
  guest.answer = () => {
    noteMap();
    const fails = ++calls === failing || (staysDown && calls > failing);
    return fails && !isMended ? failure : "grant";
  };
  const hasSucceeded = succeeds(operation);
  const wasReached = calls >= failing;
  heap.verify();
  ensure(wasReached || hasSucceeded, "only a failing source makes an operation fail");

  if (!hasSucceeded) {
    same(blocksOf(heap), before, "The blocks after a refusal");
    same(destroyed, 0, "Destructors run by a refused operation");
    ensure(operation.kept?.every(({ alive }) => alive) ?? true, "the caller keeps its pointers");
    if (staysDown) {
      // A type's record or the key buffer may stay, but only once.
      const metadata = countMetadataBlocks(heap);
      ensure(!succeeds(operation), "it fails for as long as the source does");
      ensure(countMetadataBlocks(heap) <= metadata, "failing again leaks no metadata");
    }
    isMended = true;
    ensure(succeeds(operation), "it succeeds once the source does");
    heap.verify();
    noteMap();
    // Each new page map can take a wasm page, and the regions' headers a little.
    ensure(overheadOf(heap) - overhead < maps.size * WASM_PAGE, "no memory is granted and lost");
  }
  guest.answer = () => "grant";
  heap.dispose();
  // A heap that another worker is still in cannot be given back.
  if (!rig.join) same(guest.lent.size, 0, "Regions that the guest has not had back");
  guest.check();
  return wasReached ? (hasSucceeded ? "survived" : "refused") : "unreached";
}

describe.each(Object.keys(SOURCES))("when a heap cannot get more of %s", (source) => {
  const applies = (name: string): boolean => {
    const rig = SOURCES[source]();
    return !!OPERATIONS[name](rig.heap, rig);
  };

  test.each(Object.keys(OPERATIONS).filter(applies))(
    "%s changes nothing, and leaks nothing",
    (name) => {
      const run = (spare: number, failing: number, staysDown: boolean): Outcome => {
        const rig = SOURCES[source]();
        const operation = OPERATIONS[name](rig.heap, rig) as Operation;
        starve(rig, spare);
        return trial(rig, operation, failing, staysDown);
      };
      const outcomes: Outcome[] = [];
      for (let spare = 0; spare <= MOST_SPARE_PAGES; spare++) {
        for (let failing = 1; ; failing++) {
          const outcome = run(spare, failing, true);
          if (outcome === "unreached") break;
          outcomes.push(outcome, run(spare, failing, false));
        }
      }
      expect(outcomes).toContain("refused");
    },
  );
});
