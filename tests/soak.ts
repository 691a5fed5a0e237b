// Runs the model, and the C functions alone, over every kind of heap until a limit is reached.

import { parseArgs } from "node:util";
import { callsFor, runChurn } from "./model/churn.js";
import { HIGH_KINDS, KINDS } from "./model/kinds.js";
import { runModel, type Tally } from "./model/run.js";

const ALL_KINDS = { ...KINDS, ...HIGH_KINDS };
const USAGE = `npm run soak -- [--seconds N] [--calls N] [--seed N] [--rounds N] [--kind NAME]

Each round has the next seed, and runs every kind of heap. The soak ends after the round that
reaches a limit: seconds (60 if no limit is given), calls of heap.allocator, or rounds.
Kinds: ${Object.keys(ALL_KINDS).join(", ")}`;

const STEPS_PER_ROUND = 3000;
const CALLS_PER_ROUND = 6_000_000;
const DEFAULT_SECONDS = 60;

function usage(problem: string): never {
  console.error(`${problem}\n\n${USAGE}`);
  process.exit(2);
}

function readOptions(): Record<string, string | undefined> {
  const text = { type: "string" } as const;
  try {
    return parseArgs({
      options: { seconds: text, calls: text, seed: text, rounds: text, kind: text },
    }).values;
  } catch (error) {
    usage((error as Error).message);
  }
}

const options = readOptions();

function count(name: string, otherwise: number): number {
  const given = options[name];
  if (given === undefined) return otherwise;
  if (!given || !Number.isSafeInteger(+given) || +given < 0) usage(`--${name} must be a count.`);
  return +given;
}

const mostSeconds = count("seconds", options.calls || options.rounds ? Infinity : DEFAULT_SECONDS);
const mostCalls = count("calls", Infinity);
const mostRounds = count("rounds", Infinity);
const firstSeed = count("seed", 1);
const names = Object.keys(ALL_KINDS).filter((name) => name === (options.kind ?? name));
if (!names.length) usage(`There is no kind called ${options.kind}.`);

const tallies = new Map(names.map((name) => [name, { steps: 0, calls: 0, exhaustions: 0 }]));
const total: Tally = { steps: 0, calls: 0, exhaustions: 0 };
const start = performance.now();
const seconds = (): number => (performance.now() - start) / 1000;

function run(name: string, seed: number): void {
  const kind = ALL_KINDS[name];
  for (const part of [
    runModel(kind, seed, STEPS_PER_ROUND),
    runChurn(kind, seed, callsFor(name, CALLS_PER_ROUND)),
  ]) {
    for (const tally of [tallies.get(name) as Tally, total]) {
      tally.steps += part.steps;
      tally.calls += part.calls;
      tally.exhaustions += part.exhaustions;
    }
  }
}

let rounds = 0;
let failures = 0;
do {
  const seed = firstSeed + rounds++;
  for (const name of names) {
    try {
      run(name, seed);
    } catch (error) {
      failures++;
      console.error(error);
      console.error(`To reproduce: npm run soak -- --kind ${name} --seed ${seed} --rounds 1\n`);
    }
  }
} while (!failures && seconds() < mostSeconds && total.calls < mostCalls && rounds < mostRounds);

function printRow(name: string, ...cells: (string | number)[]): void {
  console.log(
    name.padEnd(18) + cells.map((cell) => cell.toLocaleString("en").padStart(17)).join(""),
  );
}

printRow("heap", "allocator calls", "model steps", "out of memory");
for (const [name, { calls, steps, exhaustions }] of [...tallies, ["total", total] as const]) {
  printRow(name, calls, steps, exhaustions);
}
const lastSeed = firstSeed + rounds - 1;
console.log(`Seeds ${firstSeed} to ${lastSeed}, ${seconds().toFixed(0)} s, ${failures} failures.`);
process.exitCode = failures ? 1 : 0;
