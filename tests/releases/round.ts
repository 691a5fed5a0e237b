// Compares a range of seeds, and describes each kind of failure with a short script.

import type { Build } from "./builds.js";
import { generate } from "./generate.js";
import { Judge } from "./judge.js";
import { type Outcome, scriptOf } from "./program.js";
import { type Failure, shrink, signatureOf } from "./shrink.js";

/** Some paths serve only the first types that a library meets, so it is loaded anew now and then. */
const PROGRAMS_PER_LOAD = 250;

export interface Round {
  releases: Build[];
  current: Build;
  /** The seed of the first program. Each later one has the next seed. */
  seed: number;
  programs: number;
  /** How many failures with one signature are shrunk and described. */
  examples: number;
}

export interface Summary {
  /** Each failed program, with a script that shows the failure if it is one of the examples. */
  failures: { seed: number; signature: string; script?: string }[];
  /** A correction's reason, once for each program that it applied to. */
  corrections: string[];
  /** How many steps a release bore witness to, and how many of those returned a value. */
  compared: number;
  returned: number;
}

function describeFailure(seed: number, { program, difference }: Failure, judge: Judge): string {
  const { from, expected, actual } = difference;
  const show = ({ kind, text }: Outcome): string => `${kind} ${text.slice(0, 400)}`;
  const [before, after] =
    from === "codegen" ? ["Without codegen", "With codegen"] : [`On ${from}`, "Now"];
  return [
    `// Seed ${seed}. ${before} the last step ${show(expected)}`,
    `// ${after} it ${show(actual)}`,
    scriptOf(program, judge.exported, true),
  ].join("\n");
}

export async function runRound({
  releases,
  current,
  seed: first,
  programs,
  examples,
}: Round): Promise<Summary> {
  const summary: Summary = { failures: [], corrections: [], compared: 0, returned: 0 };
  let judge: Judge;
  for (let seed = first; seed < first + programs; seed++) {
    if ((seed - first) % PROGRAMS_PER_LOAD === 0) judge = new Judge(releases, current);
    const program = generate(seed);
    // To save time the releases alternate between their modes, and run in both only on a difference.
    let verdict = await judge.judge(program, [seed % 2 === 0]);
    if (verdict.difference) verdict = await judge.judge(program);
    const { difference, corrections, compared, returned } = verdict;
    summary.compared += compared;
    summary.returned += returned;
    summary.corrections.push(
      ...new Set(corrections.map(({ release, reason }) => `${release}: ${reason}`)),
    );
    if (!difference) continue;
    const signature = signatureOf(difference);
    const isExample =
      summary.failures.filter((other) => other.signature === signature).length < examples;
    const script = isExample
      ? describeFailure(seed, await shrink(judge, { program, difference }), judge)
      : undefined;
    summary.failures.push({ seed, signature, script });
  }
  return summary;
}
