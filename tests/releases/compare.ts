// Checks that programs which were written against a release still work: `npm run compare`.
//
// Seeded random programs run on each release and on the current source, with and without codegen,
// over random types and on every kind of heap. They use only the main entry's public API, and never
// depend on where a block lies. A failure is shrunk and printed as a script that can be run.
//
//   generate.ts, steps/   write a program, from the types of shapes.ts and the values of values.ts
//   judge.ts              has the rules by which the runs must agree
//   corrections.ts        lists the wrong results of releases that may differ, each with its reason
//   builds.ts             builds the releases from git history. Add a new release there
//
// releases.test.ts runs a short round. `npm run bench -- releases` compares speed and memory.

import { availableParallelism } from "node:os";
import { parseArgs } from "node:util";
import { currentBuild, releasedBuilds, whyReleasesAreMissing } from "./builds.js";
import { runRoundInProcess } from "./process.js";

const USAGE = `npm run compare -- [OPTION...]

  --programs N     How many programs to run. Default: 1000
  --seed N         The seed of the first program. Default: 1
  --examples N     How many failures of each kind to shrink and print. Default: 1
  --jobs N         How many processes share the programs. Default: one for each core
  --entry FILE     The main entry to compare with the releases. Default: src/index.ts`;

const { values } = parseArgs({
  options: {
    programs: { type: "string", default: "1000" },
    seed: { type: "string", default: "1" },
    examples: { type: "string", default: "1" },
    jobs: { type: "string", default: String(availableParallelism()) },
    entry: { type: "string" },
    help: { type: "boolean" },
  },
});
const numbers = [values.programs, values.seed, values.examples, values.jobs].map(Number);
const [programs, seed, examples, jobs] = numbers;
if (values.help || !numbers.every(Number.isSafeInteger) || programs < 1 || jobs < 1) {
  console.log(USAGE);
  process.exit(values.help ? 0 : 2);
}
const obstacle = whyReleasesAreMissing();
if (obstacle) {
  console.error(`Nothing was compared. ${obstacle}`);
  process.exit(2);
}

const builds = { releases: releasedBuilds(), current: currentBuild(values.entry) };
const share = Math.ceil(programs / jobs);
const summaries = await Promise.all(
  Array.from({ length: Math.ceil(programs / share) }, (_, job) =>
    runRoundInProcess({
      ...builds,
      seed: seed + job * share,
      programs: Math.min(share, programs - job * share),
      examples,
    }),
  ),
);

const failures = summaries.flatMap((summary) => summary.failures);
for (const signature of new Set(failures.map((failure) => failure.signature))) {
  const alike = failures.filter((failure) => failure.signature === signature);
  const seeds = alike.slice(0, 5).map((failure) => failure.seed);
  console.log(`FAILED ${signature}, in ${alike.length} programs. Seeds: ${seeds.join(", ")}\n`);
  const scripts = alike.flatMap(({ script }) => script ?? []);
  for (const script of scripts.slice(0, examples)) console.log(`${script}\n`);
}
const corrections = summaries.flatMap((summary) => summary.corrections);
for (const reason of new Set(corrections)) {
  const count = corrections.filter((other) => other === reason).length;
  console.log(`Excused in ${count} programs. On ${reason}`);
}
const total = (name: "compared" | "returned"): number =>
  summaries.reduce((sum, summary) => sum + summary[name], 0);
console.log(
  `${failures.length} of ${programs} programs failed. ${total("compared")} steps were compared with a release, and ${total("returned")} of them returned a value.`,
);
process.exitCode = failures.length ? 1 : 0;
