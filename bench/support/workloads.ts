// The workloads of the wasm driver.

import { seeded } from "../../tests/support/random.js";
import type { Contestant, Context } from "./contestants.js";

export const TRACES = ["python", "sqlite", "perl"];
const BATCHED_BLOCKS = 4_000_000;
const REPLACEMENTS = 1_000_000;
const LARGE_REPLACEMENTS = 200_000;

export interface Driver {
  batches(table: number, count: number, size: number, rounds: number): void;
  replace(table: number, steps: number, count: number): void;
  replay(table: number, steps: number, count: number): void;
}

export interface Stage {
  driver: Driver;
  /** Puts the driver's own data in the contestant's memory. */
  place(words: Uint32Array): number;
  placedBytes: number;
}

export interface Workload {
  name: string;
  /** Allocator calls in one run. */
  calls: number;
  /** Sets up, and returns one run. */
  prepare(stage: Stage): () => void;
}

/** With `isReal` false the contestant cannot allocate, so the driver's data goes past its memory. */
export function stageFor(module: WebAssembly.Module, contestant: Contestant, isReal = true): Stage {
  const { memory, malloc, realloc, free } = contestant;
  const imports = { env: { memory }, "driver.as": { malloc, realloc, free } };
  const stage: Stage = {
    driver: new WebAssembly.Instance(module, imports).exports as unknown as Driver,
    placedBytes: 0,
    place(words) {
      const bytes = words.byteLength;
      const address = isReal ? malloc(bytes) >>> 0 : memory.grow((bytes >> 16) + 1) << 16;
      new Uint32Array(memory.buffer, address, words.length).set(words);
      stage.placedBytes += bytes;
      return address;
    },
  };
  return stage;
}

function batches(count: number): Workload {
  return {
    name: `16 B, batches of ${count.toLocaleString("en")}`,
    calls: BATCHED_BLOCKS * 2,
    prepare({ driver, place }) {
      const table = place(new Uint32Array(count));
      return () => driver.batches(table, count, 16, BATCHED_BLOCKS / count);
    },
  };
}

/** Sizes are log-uniform from `smallest` to `largest`. */
function replacementOf(
  name: string,
  live: number,
  smallest: number,
  largest: number,
  count: number,
): Workload {
  const random = seeded(live + largest);
  const steps = new Uint32Array((live + count) * 2);
  for (let step = 0; step < live + count; step++) {
    steps[step * 2] = step < live ? step : random(live);
    steps[step * 2 + 1] = Math.round(
      smallest * (largest / smallest) ** (random(2 ** 24) / 2 ** 24),
    );
  }
  return {
    name: `${name}, ${live.toLocaleString("en")} live`,
    calls: count * 2,
    prepare({ driver, place }) {
      const table = place(new Uint32Array(live));
      const start = place(steps);
      driver.replay(table, start, live);
      return () => driver.replace(table, start + live * 8, count);
    },
  };
}

export function replacement(live: number, largest: number): Workload {
  const name = `8 B–${largest > 1024 ? `${largest / 1024} KiB` : `${largest} B`}`;
  return replacementOf(name, live, 8, largest, REPLACEMENTS);
}

/** Blocks that are too large for any size class, as images and audio are. */
export function largeReplacement(): Workload {
  return replacementOf("70 KB–1 MB", 64, 70_000, 1_000_000, LARGE_REPLACEMENTS);
}

function trace(name: string, bytes: Uint8Array<ArrayBuffer>): Workload {
  const steps = new Uint32Array(bytes.buffer);
  const count = steps.length / 2;
  const slots =
    steps.reduce((most, word, index) => (index & 1 ? most : Math.max(most, word)), 0) + 1;
  const repeats = 4;
  return {
    name: `${name} trace`,
    calls: count * repeats,
    prepare({ driver, place }) {
      const table = place(new Uint32Array(slots));
      const start = place(steps);
      return () => {
        for (let repeat = 0; repeat < repeats; repeat++) driver.replay(table, start, count);
      };
    },
  };
}

export async function nineWorkloads({ load }: Context): Promise<Workload[]> {
  const traces = TRACES.map(async (name) => trace(name, await load(`${name}.trace`)));
  return [
    ...[10, 1000, 1_000_000].map(batches),
    replacement(4096, 512),
    replacement(262_144, 512),
    replacement(4096, 32 * 1024),
    ...(await Promise.all(traces)),
  ];
}
