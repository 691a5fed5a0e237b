// What `watcher.report()` makes of each pattern of use. Every fault has a correct twin.

import { findLeaks } from "keyheap";
import { assertNoLeaks } from "keyheap/testing";
import { beforeAll, describe, expect, test } from "vitest";
import { compileC, instantiate } from "../support/compile.js";
import { seeded } from "../support/random.js";
import { refused, thrownBy } from "../support/refusals.js";
import { findTool } from "../support/tools.js";
import { load, loaders, siteMarked, watching } from "./support.js";

const MIB = 1 << 20;
const at = (name: string) => expect.stringMatching(siteMarked(import.meta.url, name));
const faultsOf = ({ findings }) => findings.filter(({ isFault }) => isFault);
const reasonsOf = ({ libraries }, name: string) =>
  libraries[0].kept
    .filter(({ site }) => siteMarked(import.meta.url, name).test(site))
    .map(({ reason }) => reason);

/** A watcher, and a published library's own `malloc` and `free`. */
async function watchedMalloc(options?) {
  const watcher = watching(options);
  const library = await loaders.sqlJs();
  const { _malloc: malloc, _free: free } = library;
  const serve = (requests: number) => {
    for (let request = 0; request < requests; request++) free(malloc(100));
  };
  return { watcher, library, malloc, free, serve };
}

describe("a line is blamed", () => {
  test("that leaks on every run, and the report is plain data", async () => {
    const { watcher, malloc, serve } = await watchedMalloc();
    for (let run = 0; run < 40; run++) {
      malloc(1020); // steady
      serve(3);
    }
    const report = watcher.report();
    expect(report).toMatchObject({
      verdict: "faulty",
      blocks: 40,
      findings: [{ kind: "leak", guest: "sql.js", site: at("steady"), bytes: 40 * 1020 }],
      libraries: [{ guest: "sql.js", allocator: "dlmalloc", instances: 1 }],
    });
    expect(report.findings[0].message).toMatch(/ran 40 times, and left 1020 B a run/);
    expect(JSON.parse(JSON.stringify(report))).toEqual(report);
  });

  test.each([1, 2, 3])(
    "that leaks rarely, behind many blocks that are in use (seed %i)",
    async (seed) => {
      const { watcher, malloc, free } = await watchedMalloc();
      const random = seeded(seed);
      for (let batch = 0; batch < 60; batch++) {
        const blocks = Array.from({ length: 20 + random(60) }, () => malloc(64)); // rare
        for (const block of blocks) if (random(100)) free(block);
      }
      expect(faultsOf(watcher.report())).toMatchObject([{ site: at("rare") }]);
    },
  );

  test("that leaks only during an outage, also on a line that runs at no other time", async () => {
    const { watcher, malloc, free } = await watchedMalloc();
    for (let request = 0; request < 1500; request++) {
      const isOutage = request >= 400 && request < 500;
      const buffer = malloc(2000); // outage
      if (isOutage)
        malloc(100); // error path
      else free(buffer);
    }
    expect(faultsOf(watcher.report())).toMatchObject([
      { site: at("outage"), message: expect.stringContaining("100 runs in one stretch") },
      { site: at("error path") },
    ]);
  });

  test("that leaves a few huge blocks, and is doubted if there are only two", async () => {
    const { watcher, malloc } = await watchedMalloc();
    const reports = [];
    for (let run = 0; run < 4; run++) {
      malloc(8 * MIB); // huge
      if (run % 2) reports.push(watcher.report());
    }
    expect(reports).toMatchObject([
      { verdict: "unexplained", findings: [{ kind: "undecided", site: at("huge") }] },
      { verdict: "faulty", findings: [{ kind: "leak", site: at("huge") }] },
    ]);
  });

  test("that makes one block larger for ever, unlike one that sizes a scratch buffer", async () => {
    const { watcher, malloc, free } = await watchedMalloc();
    const random = seeded(1);
    const [log, scratch] = [
      { address: 0, size: 0 },
      { address: 0, size: 0 },
    ];
    for (let frame = 1; frame <= 3000; frame++) {
      if (frame * 64 > log.size) {
        free(log.address);
        log.size = frame * 128;
        log.address = malloc(log.size); // growing
      }
      const needed = 100 + random(200_000);
      if (needed > scratch.size) {
        free(scratch.address);
        Object.assign(scratch, { size: needed, address: malloc(needed) });
      }
      free(0);
    }
    expect(faultsOf(watcher.report())).toMatchObject([
      { site: at("growing"), message: expect.stringContaining("one allocation larger") },
    ]);
  });

  test("that leaks a little beside the cache that it also fills", async () => {
    const { watcher, malloc, free } = await watchedMalloc();
    const cache = [];
    for (let request = 1; request <= 2000; request++) {
      const block = malloc(64); // both
      if (request % 50) cache.push(block);
      if (cache.length > 100) free(cache.shift());
    }
    expect(faultsOf(watcher.report())).toMatchObject([{ site: at("both") }]);
  });

  test("by assertNoLeaks for a leak that is too rare for a report, since it knows the runs", async () => {
    const { watcher, malloc, free } = await watchedMalloc();
    let runs = 0;
    const body = () => {
      const block = malloc(100);
      if (++runs % 10) free(block);
    };
    expect(thrownBy(() => assertNoLeaks(watcher, body, { repeat: 30 })).report.blocks).toBe(3);
  });

  test("by the caller that forgets, where two share a helper", async () => {
    const { watcher, malloc, free } = await watchedMalloc();
    const buffer = () => malloc(100); // helper
    const tables = Array.from({ length: 10 }, buffer);
    for (let run = 0; run < 100; run++) {
      free(buffer());
      buffer(); // forgets
    }
    const report = watcher.report();
    expect(report.groups).toMatchObject([{ blocks: 100, site: at("helper") }]);
    expect(report.groups[0].stack.slice(0, 2)).toEqual([at("helper"), at("forgets")]);
    expect(reasonsOf(report, "helper")).toEqual(["start-up"]);
    const groups = findLeaks(watcher.snapshot(), { where: ({ size }) => size === 100 }).groups;
    expect(groups.slice(0, 2).map(({ blocks }) => blocks)).toEqual([100, tables.length]);
  });

  test("only for what it has done since a mark", async () => {
    const { watcher, malloc, serve } = await watchedMalloc();
    const leak = (runs: number) => {
      for (let run = 0; run < runs; run++) malloc(44); // marked
    };
    const reports = [];
    for (const runs of [5000, 0, 30]) {
      const since = watcher.mark();
      serve(20);
      leak(runs);
      reports.push(watcher.report({ since }));
    }
    expect(reports).toMatchObject([{ blocks: 5000 }, { verdict: "clean" }, { blocks: 30 }]);
    expect(reports[2].findings[0].message).toContain("ran 30 times");
    refused("INVALID_VALUE", () => watcher.report({ sinse: 1 }));
  });

  test("with what its objects gain later, and with the package whose JavaScript allocated", async () => {
    const { watcher, library } = await watchedMalloc();
    for (let run = 0; run < 12; run++) {
      const database = new library.Database(); // database
      database.run("CREATE TABLE t (x); INSERT INTO t VALUES (zeroblob(50000))"); // gains
    }
    const { groups, findings } = watcher.report();
    expect(groups[0].site).toEqual(at("database"));
    expect(groups[0].children[0].site).toEqual(at("gains"));
    expect(findings[0]).toMatchObject({ site: at("database"), package: "sql.js" });
  });

  test("as the program's own where that makes the objects itself", async () => {
    const watcher = watching();
    const { library: box2d } = await load("box2d");
    for (let run = 0; run < 20; run++) new box2d.b2Vec2();
    const [finding] = watcher.report().findings;
    expect(finding.message).toContain("Your own code makes the 20 b2Vec2 objects");
    expect(finding).not.toHaveProperty("package");
  });
});

describe("a line is listed, and not blamed,", () => {
  test.each([
    [12, 2000],
    [1000, 300],
  ])("that makes %i buffers before %i requests", async (buffers, requests) => {
    const { watcher, malloc, serve } = await watchedMalloc();
    for (let count = 0; count < buffers; count++) malloc(4096); // start-up
    serve(requests);
    const report = watcher.report();
    expect([report.verdict, reasonsOf(report, "start-up")]).toEqual(["clean", ["start-up"]]);
  });

  const policies = {
    "the oldest": () => 0,
    "any entry": (random, size) => random(size),
    "the newest": (_random, size) => size - 1,
  };
  test.each(
    Object.keys(policies).flatMap((policy) => [
      [policy, 100, 160],
      [policy, 20, 3000],
      [policy, 500, 3000],
    ]),
  )(
    "that fills a cache which evicts %s, with room for %i of %i",
    async (policy, room, requests) => {
      const { watcher, malloc, free } = await watchedMalloc();
      const random = seeded(room);
      const cache = [];
      for (let request = 0; request < requests; request++) {
        if (cache.length === room) free(...cache.splice(policies[policy](random, room), 1));
        cache.push(malloc(50 + random(500))); // cache
      }
      const report = watcher.report();
      expect([report.verdict, reasonsOf(report, "cache").length]).toEqual(["clean", 1]);
    },
  );

  test.each([1, 2])("that fills a table on first use of each key (seed %i)", async (seed) => {
    const { watcher, malloc, serve } = await watchedMalloc();
    const random = seeded(seed);
    const table = [];
    for (let request = 0; request < 2000; request++) {
      table[random(200)] ??= malloc(300); // memo
      serve(1);
    }
    const report = watcher.report();
    expect([report.verdict, reasonsOf(report, "memo")]).toEqual(["clean", ["start-up"]]);
  });

  test("whose garbage a library's own collector frees in waves", async () => {
    const watcher = watching();
    const { LuaEngine, module } = await loaders.lua();
    const engine = new LuaEngine(module);
    for (let run = 0; run < 1500; run++) {
      engine.doStringSync(`local words = { "run", ${run} }`);
    }
    expect(faultsOf(watcher.report())).toEqual([]);
  });

  test("that held a high peak, which is over", async () => {
    const { watcher, malloc, free, serve } = await watchedMalloc();
    serve(10);
    const since = watcher.mark();
    const blocks = Array.from({ length: 40 }, () => malloc(MIB)); // peak
    for (const block of blocks) free(block);
    const { verdict, findings, libraries } = watcher.report({ since });
    expect([verdict, findings]).toMatchObject(["clean", [{ kind: "peak", site: at("peak") }]]);
    const [{ peakLiveBytes, startBytes, endBytes, timeline }] = libraries;
    expect(peakLiveBytes / (40 * MIB)).toBeGreaterThan(0.89);
    expect(endBytes - startBytes).toBeGreaterThan(20 * MIB);
    expect(Math.max(...timeline.map(({ liveBytes }) => liveBytes))).toBe(peakLiveBytes);
    expect(watcher.report({ since: watcher.mark() }).findings).toEqual([]);
  });

  test("by assertNoLeaks too, once its cache has filled", async () => {
    const { watcher, malloc, free } = await watchedMalloc();
    const cache = [];
    const request = () => {
      if (cache.length === 60) free(cache.shift());
      cache.push(malloc(100));
    };
    assertNoLeaks(watcher, request, { repeat: 75 });
    expect(cache).toHaveLength(60);
  });
});

test("memory that ran out names the line that filled it, though all is freed by the end", async () => {
  const watcher = watching();
  const { library: box2d } = await load("box2d");
  const blocks = [];
  const filling = thrownBy(() => {
    for (;;) blocks.push(box2d._malloc(200 * MIB) || JSON.parse("")); // fills
  });
  expect(filling).toBeDefined();
  for (const block of blocks) box2d._free(block);
  expect(watcher.report().findings).toMatchObject([
    { kind: "out-of-memory", isFault: true, site: at("fills") },
  ]);
});

test("one absurd request is reported, and no line is blamed for it", async () => {
  const { watcher, malloc } = await watchedMalloc();
  expect(malloc(4000 * MIB)).toBe(0); // absurd
  expect(watcher.report()).toMatchObject({
    verdict: "unexplained",
    findings: [{ kind: "out-of-memory", isFault: false, site: at("absurd") }],
  });
});

test("a stack that sinks is blamed, by assertNoLeaks too, and one that is restored is not", async () => {
  const { watcher, library, serve } = await watchedMalloc();
  const { stackSave, stackRestore, stackAlloc } = library;
  const call = (isRestored: boolean) => {
    const top = stackSave();
    stackAlloc(48); // sinks
    serve(1);
    if (isRestored) stackRestore(top);
  };
  assertNoLeaks(watcher, () => call(true), { repeat: true });
  const { report, message } = thrownBy(() =>
    assertNoLeaks(watcher, () => call(false), { repeat: true }),
  );
  expect(report.findings).toMatchObject([{ kind: "stack", site: at("sinks") }]);
  const callsLeft = Number(
    /by 48 bytes a call.* ([\d,]+) more calls/.exec(message)[1].replaceAll(",", ""),
  );
  expect(callsLeft / ((5 * MIB) / 48)).toBeCloseTo(1, 1);
});

test("a block is not said to wait for a finalizer once it has been unregistered", async () => {
  const { watcher, malloc } = await watchedMalloc();
  const [registry, token, since] = [new FinalizationRegistry(() => {}), {}, watcher.mark()];
  registry.register(token, malloc(100), token);
  expect(watcher.dump({ since })[0].finalizable).toBe(true);
  registry.unregister(token);
  expect(watcher.dump({ since })[0].finalizable).toBeUndefined();
});

test("a sampled watcher does not pass memory whose lines it has not seen", async () => {
  const { watcher, malloc } = await watchedMalloc({ sampleSites: 1_000_000 });
  for (let run = 0; run < 100; run++) malloc(100_000);
  expect(watcher.report()).toMatchObject({
    verdict: "unexplained",
    findings: [{ kind: "undecided" }],
  });
});

test("assertNoLeaks takes a watcher whose methods are asynchronous", async () => {
  const { watcher, malloc, serve } = await watchedMalloc();
  const remote = {
    mark: async () => watcher.mark(),
    snapshot: async (options) => watcher.snapshot(options),
    report: async (options) => watcher.report(options),
  };
  for (const options of [{}, { repeat: 6 }]) {
    expect(await assertNoLeaks(remote, () => serve(1) ?? "done", options)).toBe("done");
    await expect(assertNoLeaks(remote, () => malloc(100), options)).rejects.toThrow(
      "Expected no leaks",
    );
  }
});

describe.skipIf(!findTool("clang"))("in a guest that is built here", () => {
  const SOURCE = `#include <stddef.h>
    #define EXPORT(name) __attribute__((export_name(#name), noinline))
    __attribute__((import_module("env"), import_name("visit"))) void visit(char *);
    static char *spare;
    int reuses;
    EXPORT(setReuse) void setReuse(int is) { reuses = is; }
    __attribute__((noinline)) void *malloc(size_t size) {
      return reuses && spare ? spare : (char *)(__builtin_wasm_memory_grow(0, 1 + size / 65536) * 65536);
    }
    __attribute__((noinline)) void free(void *block) { spare = block; }
    EXPORT(work) void work(void) { free(malloc(1 << 20)); }
    EXPORT(parse) void parse(void) { char line[256]; visit(line); }`;
  const builds = {};
  beforeAll(async () => {
    builds.named = await compileC(SOURCE, ["-O0", "-fno-builtin"]);
    builds.stripped = await compileC(SOURCE, ["-O0", "-fno-builtin", "-Wl,--strip-all"]);
  });

  test.each([
    ["named", /allocator may be at fault/, "clean"],
    ["stripped", /blocks cannot be listed/, "unexplained"],
  ])(
    "memory that grows without live blocks is blamed, in the %s build",
    (build, cause, otherwise) => {
      const verdicts = [0, 1].map((reuses) => {
        const watcher = watching();
        const { work, setReuse } = instantiate(builds[build], { env: { visit() {} } });
        setReuse(reuses);
        for (let run = 0; run < 12; run++) work(); // grows
        return watcher.report();
      });
      expect(faultsOf(verdicts[0])).toMatchObject([
        { kind: "growth", site: at("grows"), message: expect.stringMatching(cause) },
      ]);
      expect(verdicts[1].verdict).toBe(otherwise);
    },
  );

  test("each exception that keeps some of the stack is blamed, and a return is not", () => {
    const watcher = watching();
    let visit = () => {};
    const { parse } = instantiate(builds.named, { env: { visit: () => visit() } });
    for (let run = 0; run < 20; run++) parse();
    expect(watcher.report().verdict).toBe("clean");
    visit = () => JSON.parse("{");
    for (let run = 0; run < 20; run++) thrownBy(() => parse()); // throws
    expect(watcher.report().findings).toMatchObject([
      {
        kind: "stack",
        site: at("throws"),
        message: expect.stringMatching(/by 256 bytes each time that it throws/),
      },
    ]);
  });

  test("a heap whose first block's head has been overwritten is still read, and that is said", async () => {
    const source = `#include <stdlib.h>
      __attribute__((export_name("make"))) void *make(int size) { return malloc(size); }`;
    const binary = await compileC(source, ["-Wl,--strip-all"]);
    const watcher = watching();
    const { make, memory } = instantiate(binary);
    const [first] = [make(100), make(100)];
    new Uint32Array(memory.buffer)[first / 4 - 1] = 0;
    expect(watcher.snapshot()).toMatchObject({
      blocks: [{ address: first, size: expect.any(Number) }, {}],
      notes: [expect.stringContaining("past the end of its stack or static data")],
    });
  });
});
