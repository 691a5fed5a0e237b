import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { findBrowsers } from "../support/browsers.js";
import { type Host, openBrowser, openNode } from "./support/hosts.js";

const MEBIBYTE = 1 << 20;
const SLOW = 300_000;
const browsers = findBrowsers();

const hosts = [
  { name: "Node", open: openNode, killing: { rounds: 200 } },
  // Chromium lets a busy worker run for two seconds after `terminate()`, so a round kills several.
  ...browsers.map((browser) => ({
    name: browser.name,
    open: () => openBrowser(browser),
    killing: { rounds: 2, atOnce: 3 },
  })),
];

describe.each(hosts)("in $name", ({ name, open, killing }) => {
  let host: Host;
  beforeAll(async () => {
    host = await open();
  });
  afterAll(() => host.close());

  test(
    "four workers and the main thread make millions of operations with no overlap and no lost block",
    async () => {
      const seen = await host.play("stress", { operations: 500_000 });
      expect(seen).toMatchObject({ operations: 2_000_000, lost: [] });
      expect(seen.fewestFromOthers).toBeGreaterThan(0);
      expect(seen.growth).toBeGreaterThan(4);
      expect(seen.peakBytes).toBeLessThan(32 * MEBIBYTE);
    },
    SLOW,
  );

  test("workers share a heap in debug mode without a false alarm", async () => {
    const seen = await host.play("stress", { operations: 5000, debug: true });
    expect(seen).toMatchObject({ operations: 20_000, lost: [] });
  });

  test("workers share a heap that grows a guest's memory", async () => {
    const seen = await host.play("stress", { operations: 30_000, source: "grow" });
    expect(seen).toMatchObject({ lost: [], guest: { isIntact: true, mallocs: 0 } });
    expect(seen.growth).toBeGreaterThan(4);
  });

  test("workers share a heap on a guest's malloc, which gets everything back", async () => {
    const { lost, guest } = await host.play("stress", { operations: 30_000, source: "malloc" });
    expect(lost).toEqual([]);
    expect(guest.mallocs).toBeGreaterThan(10);
    expect(guest).toMatchObject({ isIntact: true, frees: guest.mallocs });
  });

  test.each([false, true])(
    "dump, stats, snapshot and verify cover all workers while they run (debug: %s)",
    async (debug) => {
      const seen = await host.play("watch", { looks: 15, debug });
      expect(seen).toEqual({ faults: [], liveBlocks: 3 });
    },
  );

  test("workers join and leave while others work, and their pools are used again", async () => {
    const seen = await host.play("comeAndGo");
    expect(seen).toMatchObject({ operations: 90_000, lost: [] });
    expect(seen.peakBytes).toBeLessThan(16 * MEBIBYTE);
  });

  test("a second worker finds a block by key and frees it", async () => {
    expect(await host.play("deleteByKey")).toEqual({
      tag: 7,
      deleted: true,
      view: expect.stringMatching(/^USE_AFTER_FREE/),
      rows: [],
    });
  });

  test("a block in memory that another thread grew is readable, and older views stay so", async () => {
    const length = 4_000_000;
    expect(await host.play("growElsewhere", length)).toEqual({ last: length, length, early: 5 });
  });

  test("calloc, realloc and keys work in pages that another thread has only just added", async () => {
    expect(await host.play("growTogether", { heaps: 5 })).toEqual(Array(5).fill(600));
  });

  test("of four workers that race for the same tokens, exactly one gets each", async () => {
    const tags = Array.from({ length: 3000 }, (_, tag) => tag);
    expect(await host.play("raceToReceive", tags.length)).toEqual({ tags, rows: [] });
  });

  test("a count that four workers change at once loses no step", async () => {
    expect(await host.play("countTogether")).toEqual({ useCount: 1, rows: [] });
  });

  test("workers agree on a type by name and layout, and a refused token stays good", async () => {
    expect(await host.play("disagree")).toEqual({
      otherLayout: expect.stringMatching(/^TYPE_MISMATCH: .* Letter with another layout/),
      otherName: expect.stringMatching(/^TYPE_MISMATCH: .* is a Letter, not a Cell/),
      twin: 9,
    });
  });

  test("the mutex keeps four threads out of each other's critical sections", async () => {
    expect(await host.play("incrementTogether", 50_000)).toBe(200_000);
  });

  test("the main thread can try the mutex, time out, await it and wait for it", async () => {
    const seen = await host.play("waitForMutex");
    expect(seen).toMatchObject({ tried: false, order: ["unlocking", "taken"], blocking: "ok" });
    expect(seen.waited).toMatch(`LOCK_TIMEOUT: Worker ${seen.id} has held the heap's mutex`);
  });

  test("when a worker dies holding the locks, the others keep their pools and get an error until it is reclaimed", async () => {
    const { id, before, pools, cells, reclaimed, after, left } = await host.play("dieWithLocks");
    for (const outcome of Object.values(before)) {
      expect(outcome).toMatch(new RegExp(`^LOCK_TIMEOUT: .*heap.reclaim\\(${id}\\)`));
    }
    expect(pools).toBe("ok");
    expect(reclaimed).toEqual(cells.toSorted((a, b) => a - b));
    expect(new Set(Object.values(after))).toEqual(new Set(["ok"]));
    expect(left).toEqual([]);
  });

  test("reclaiming destroys what a dead worker owned, and spares its keys and tokens", async () => {
    const seen = await host.play("dieWithBlocks", { keep: false });
    expect(seen).toMatchObject({ listed: 5, reclaimed: seen.owned, liveBlocks: 2, tags: [1, 3] });
    expect(seen.adopted).toMatch(/^USE_AFTER_FREE/);
  });

  test("reclaiming with keep leaves a dead worker's blocks to be adopted", async () => {
    const seen = await host.play("dieWithBlocks", { keep: true });
    expect(seen).toMatchObject({ reclaimed: seen.owned, liveBlocks: 6, adopted: "ok" });
  });

  test("a block whose worker dies in its destructor is reclaimed with its children", async () => {
    expect(await host.play("dieInDestructor")).toEqual({ reclaimed: ["Stalling"], left: [] });
  });

  test(
    "workers that are terminated at random moments cause no hang, and no block is handed out twice",
    async () => {
      const seen = await host.play("terminate", killing);
      expect(seen.killed).toBe(killing.rounds * (killing.atOnce ?? 1));
      expect(seen.reclaimed).toBeGreaterThan(seen.killed);
      expect(seen.survivorOperations).toBeGreaterThan(0);
      if (name === "Node") expect(seen.killedWithLock).toBeGreaterThan(0);
      // A token dies with the worker that has it in hand, and a worker has one at most.
      expect(seen.left.filter((type) => type !== "Letter")).toEqual([]);
      expect(seen.left.length).toBeLessThanOrEqual(seen.killed);
      expect(seen.peakBytes).toBeLessThan(64 * MEBIBYTE);
    },
    SLOW,
  );

  test("a debug heap survives terminated workers too", async () => {
    const rounds = name === "Node" ? 20 : 1;
    const seen = await host.play("terminate", { rounds, debug: true });
    expect(seen.killed).toBe(rounds);
    expect(seen.left.filter((type) => type !== "Letter")).toEqual([]);
  });
});

test.for(browsers)("without isolation in $name, the error names both headers", async (browser) => {
  const host = await openBrowser(browser, false);
  try {
    const { shared, plain } = await host.play("createShared");
    expect(shared).toContain("Cross-Origin-Opener-Policy: same-origin");
    expect(shared).toContain("Cross-Origin-Embedder-Policy: require-corp");
    expect(plain).toBe("ok");
  } finally {
    await host.close();
  }
});
