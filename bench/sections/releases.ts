// Flags an operation that has become several times slower or larger than it was in any release.

import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import {
  type Build,
  currentBuild,
  load,
  releasedBuilds,
  whyReleasesAreMissing,
} from "../../tests/releases/builds.js";
import {
  HOLDINGS,
  type Holding,
  OPERATIONS,
  type Operation,
  type Scene,
  setScene,
} from "../releases/operations.js";
import { milliseconds, type Table, times } from "../support/measure.js";

/** A figure is flagged if it is above `ratio` times the best release's, by more than `slack`. */
interface Limit {
  ratio: number;
  slack: number;
}
const NANOSECONDS: Limit = { ratio: 3, slack: 30 };
const JAVASCRIPT_BYTES: Limit = { ratio: 2, slack: 64 };
const WASM_BYTES: Limit = { ratio: 1.5, slack: 8 };

const BATCH_MILLISECONDS = 2;
const HELD = 10_000;

/** A figure for each build, or undefined where a release lacks a function that is used. */
type Figures = (number | undefined)[];

/** Runs a copy of `work` on a copy of the library, so that no other run has trained the engine. */
function prepare<Result>(
  work: (scene: Scene) => Result,
  build: Build,
  codegen: boolean,
): Result | undefined {
  const copyOf = (source: unknown) => new Function(`return ${source} // ${Math.random()}`)();
  const library = load(build);
  const scene = { ...library, ...copyOf(setScene)(library, { codegen }) };
  const needs = /^\(\{([^}]*)\}\)/.exec(String(work))[1].match(/(?<=^|,)\s*\w+/g);
  return needs.every((name) => name.trim() in scene) ? copyOf(work)(scene) : undefined;
}

/** Returns a function that runs one batch, and gives the nanoseconds for each call in it. */
function batchesOf(operation: (turn: number) => unknown): () => number {
  let [turn, count] = [0, 1];
  return () => {
    const calls = count;
    const time = milliseconds(() => {
      for (const end = turn + calls; turn < end; turn++) operation(turn);
    });
    if (time < BATCH_MILLISECONDS) count *= 2;
    // A short batch may have missed the calls that are costly.
    return time < BATCH_MILLISECONDS / 2 ? Number.POSITIVE_INFINITY : (time * 1e6) / calls;
  };
}

/** The builds take turns, and each one's best batch counts, since noise only ever adds time. */
async function timesOf(
  operation: Operation,
  builds: Build[],
  codegen: boolean,
  rounds: number,
): Promise<Figures> {
  const batches = builds
    .map((build) => prepare(operation, build, codegen))
    .map((call) => call && batchesOf(call));
  const best = batches.map((batch) => batch && Number.POSITIVE_INFINITY);
  for (let round = 0; round < rounds || best.includes(Number.POSITIVE_INFINITY); round++) {
    for (const [index, batch] of batches.entries()) {
      if (batch) best[index] = Math.min(best[index], batch());
    }
    // This lets go of the heaps that only a WeakRef still leads to.
    await setImmediate();
  }
  return best;
}

async function usedJavaScriptBytes(): Promise<number> {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  for (let pass = 0; pass < 2; pass++) {
    await setImmediate();
    collect();
  }
  return process.memoryUsage().heapUsed;
}

async function sizesOf(
  holding: Holding,
  build: Build,
): Promise<{ javaScript?: number; wasm?: number }> {
  const [heap, make] = prepare(holding, build, true) ?? [];
  if (!heap) return {};
  const usedWasmBytes = (): number => heap.stats().totalBytes - heap.stats().freeBytes;
  const held = Array.from({ length: HELD }, (): unknown => undefined);
  const [wasmBefore, before] = [usedWasmBytes(), await usedJavaScriptBytes()];
  for (let turn = 0; turn < HELD; turn++) held[turn] = make(turn);
  const javaScript = Math.max(0, (await usedJavaScriptBytes()) - before) / held.length;
  return { javaScript, wasm: (usedWasmBytes() - wasmBefore) / held.length };
}

function bestRelease(figures: Figures): number {
  return Math.min(...figures.slice(0, -1).filter((figure) => figure !== undefined));
}

function isWorse(figures: Figures, { ratio, slack }: Limit): boolean {
  return figures.at(-1) > ratio * bestRelease(figures) + slack;
}

function tableOf(
  title: string,
  builds: Build[],
  limit: Limit,
  results: [string, Figures][],
): Table {
  const rows = results.map(([name, figures]) => {
    if (figures.at(-1) === undefined)
      throw new Error(`The current build lacks an export for "${name}".`);
    return [
      name,
      ...figures.map((figure) => figure?.toFixed(0) ?? "–"),
      bestRelease(figures) >= 1 ? times(figures.at(-1) / bestRelease(figures)) : "–",
      isWorse(figures, limit) ? "WORSE" : "",
    ];
  });
  const columns = ["", ...builds.map(({ name }) => name), "Against the best", "Flag"];
  return {
    title,
    columns,
    rows,
    hasFailed: results.some(([, figures]) => isWorse(figures, limit)),
  };
}

export default async function releases(
  _context: unknown,
  { build, job = "" }: { build: string; job?: string },
): Promise<Table[]> {
  const obstacle = whyReleasesAreMissing();
  if (obstacle) return [{ title: "Releases", columns: ["Skipped"], rows: [[obstacle]] }];
  const builds = [...releasedBuilds(), currentBuild(`${build}/esm/index.js`)];
  const isChosen = ([name]: [string, unknown]): boolean =>
    job.split(",").some((words) => name.includes(words));
  if (![...Object.entries(OPERATIONS), ...Object.entries(HOLDINGS)].some(isChosen)) {
    throw new Error(`No row of the releases section has "${job}" in its name.`);
  }
  const tables: Table[] = [];

  for (const codegen of [true, false]) {
    const results: [string, Figures][] = [];
    for (const [name, operation] of Object.entries(OPERATIONS).filter(isChosen)) {
      let figures = await timesOf(operation, builds, codegen, 25);
      // A longer run tells a slow operation from one that is slow to warm up.
      if (isWorse(figures, NANOSECONDS)) figures = await timesOf(operation, builds, codegen, 120);
      results.push([name, figures]);
    }
    const title = `Nanoseconds for each operation, ${codegen ? "with" : "without"} codegen`;
    tables.push(tableOf(title, builds, NANOSECONDS, results));
  }

  const [javaScript, wasm]: [string, Figures][][] = [[], []];
  for (const [name, holding] of Object.entries(HOLDINGS).filter(isChosen)) {
    const sizes = [];
    for (const build of builds) sizes.push(await sizesOf(holding, build));
    javaScript.push([name, sizes.map((size) => size.javaScript)]);
    wasm.push([name, sizes.map((size) => size.wasm)]);
  }
  tables.push(tableOf("Bytes of JavaScript heap for each", builds, JAVASCRIPT_BYTES, javaScript));
  tables.push(tableOf("Bytes of wasm memory for each", builds, WASM_BYTES, wasm));
  return tables.filter(({ rows }) => rows.length);
}
