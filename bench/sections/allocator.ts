// heap.allocator against other allocators, all called from one wasm driver.

import { createHeap } from "keyheap";
import { type Context, contestantOf, otherHeaps, peer } from "../support/contestants.js";
import {
  geometricMean,
  interleaved,
  mapValues,
  settle,
  type Table,
  times,
} from "../support/measure.js";
import { growInSteps, mebibytes, memoryBound } from "../support/memory.js";
import { largeReplacement, nineWorkloads, stageFor } from "../support/workloads.js";

export default async function (context: Context): Promise<Table[]> {
  const driver = await WebAssembly.compile(await context.load("driver.wasm"));
  const makers = { keyheap: () => contestantOf(createHeap()) } as Record<
    string,
    Awaited<ReturnType<typeof peer>>
  >;
  for (const name of [...context.peers, "nothing"]) makers[name] = await peer(context, name);
  const others = otherHeaps(makers.dlmalloc);
  Object.assign(
    makers,
    mapValues(others, (make) => () => contestantOf(make())),
  );

  const nine = await nineWorkloads(context);
  const results = [];
  for (const { name, calls, prepare } of [...nine, largeReplacement()]) {
    const contestants = mapValues(makers, (make) => make());
    const stages = mapValues(contestants, (one, who) => stageFor(driver, one, who !== "nothing"));
    const runs = mapValues(stages, prepare);
    for (const run of Object.values(runs)) run();
    await settle();
    const nanoseconds = mapValues(interleaved(runs, 11), (time) => (time * 1e6) / calls);
    const peak = mapValues(
      contestants,
      ({ memory }, who) => memory.buffer.byteLength - stages[who].placedBytes,
    );
    results.push({ name, nanoseconds, peak });
  }

  const speedTable = (title: string, base: string, names: string[]): Table => {
    const ratios = results.map(({ nanoseconds }) =>
      names.map((who) => nanoseconds[base] / nanoseconds[who]),
    );
    return {
      title,
      columns: ["Workload", `${base}, ns a call`, ...names],
      rows: [
        ...results.map(({ name, nanoseconds }, row) => [
          name,
          nanoseconds[base].toFixed(2),
          ...ratios[row].map(times),
        ]),
        [
          "Geometric mean of the first nine",
          "",
          ...names.map((_, column) =>
            times(geometricMean(ratios.slice(0, nine.length).map((row) => row[column]))),
          ),
        ],
      ],
    };
  };
  const real = ["keyheap", ...context.peers];
  const inSteps = {
    name: "A buffer that grows to 64 MiB",
    // emmalloc and TLSF run out of memory here.
    peak: Object.fromEntries(
      ["keyheap", "dlmalloc"].map((who) => [who, growInSteps(makers[who]())]),
    ),
  };
  return [
    speedTable("Speed against dlmalloc", "dlmalloc", [
      ...real.filter((who) => who !== "dlmalloc"),
      "nothing",
    ]),
    speedTable("Speed against a heap in its own memory", "keyheap", Object.keys(others)),
    {
      title: "Peak memory, MiB",
      columns: ["Workload", ...real, "1.3 × dlmalloc + 2"],
      rows: [...results, inSteps].map(({ name, peak }) => [
        name,
        ...[...real.map((who) => peak[who]), memoryBound(peak.dlmalloc)].map(mebibytes),
      ]),
    },
  ];
}
