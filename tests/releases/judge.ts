// Runs a program on every build, with and without codegen, and finds the first step at which the
// current source breaks one of these rules:
//
// 1. It gives the same outcome with and without codegen.
// 2. If a release returned a value, it returns that value. Where the two modes of one release
//    returned different values, either will do.
// 3. If every release refused, it refuses too, with the code that one of them gave.
//
// A run of a release is a witness only while it has agreed with the current source, since after a
// difference that is allowed the two heaps may hold different things.

import { setImmediate } from "node:timers/promises";
import { type Build, type Library, load } from "./builds.js";
import { CORRECTIONS, type Correction } from "./corrections.js";
import { compile, type Outcome, type Program, variableOf, wordsOf } from "./program.js";

export interface Difference {
  /** The release that the current source differs from, or "codegen" if it differs from itself. */
  from: string;
  index: number;
  step: string;
  /** The step, and the definitions of all the variables that it depends on. */
  context: string;
  /** The program up to and including the step. */
  history: string;
  expected: Outcome;
  actual: Outcome;
}

export interface Verdict {
  difference?: Difference;
  corrections: Correction[];
  /** How many steps a release bore witness to, and how many of those returned a value. */
  compared: number;
  returned: number;
}

/** Each mode has its own copy of the library, so that neither can use what the other has cached. */
interface LoadedBuild {
  name: string;
  withCodegen: Library;
  without: Library;
}

interface Witness {
  release: string;
  outcomes: Outcome[];
}

/** Whether these steps find room in a nearly full heap depends on how a build lays it out. */
const NEEDS_ROOM =
  /alloc|resize|reserve|keys\.set|share\(|retain|adopt|track|callback|callable|\?\.\(|joinHeap|receive|pool\(|given/i;

function contextOf(steps: string[], index: number): string {
  const lines = [steps[index]];
  const words = wordsOf(steps[index]);
  for (const step of steps.slice(0, index).reverse()) {
    if (!words.has(variableOf(step))) continue;
    lines.unshift(step);
    for (const word of wordsOf(step)) words.add(word);
  }
  return lines.join("\n");
}

function isSame(one: Outcome, other: Outcome): boolean {
  return one.kind === other.kind && one.text === other.text;
}

/**
 * A refusal changes nothing unless the call was disposing, so its code alone does not matter. But two
 * builds may refuse a step at different points, and so have allocated more or fewer of its arguments.
 */
function leavesHeapsAlike(step: string, one: Outcome, other: Outcome): boolean {
  const changedNothing = ({ kind, text }: Outcome): boolean =>
    kind === "refused" && text !== "OUT_OF_MEMORY" && !/dispose|clear/.test(step);
  if (one.leftBlocks !== other.leftBlocks) return false;
  return isSame(one, other) || (changedNothing(one) && changedNothing(other));
}

/** Whether a difference may come only from how full each build's layout leaves a small heap. */
function isMatterOfRoom(step: string, expected: Outcome, actual: Outcome): boolean {
  if (expected.text.includes("OUT_OF_MEMORY")) return true;
  const ranDestructors = actual.text.includes(", after");
  return actual.text.includes("OUT_OF_MEMORY") && (NEEDS_ROOM.test(step) || ranDestructors);
}

/** The witnesses whose outcome the current source should have had. */
function objectors(
  witnesses: Witness[],
  index: number,
  actual: Outcome,
  newest: string,
): Witness[] {
  const agreeing = witnesses.filter(({ outcomes }) => isSame(outcomes[index], actual));
  if (agreeing.length === witnesses.length) return [];
  const returning = witnesses.filter(({ outcomes }) => outcomes[index].kind === "returned");
  if (returning.length) {
    const isSatisfied = (release: string): boolean =>
      actual.kind === "returned" && agreeing.some((witness) => witness.release === release);
    return returning.filter(({ release }) => !isSatisfied(release));
  }
  // An older refusal binds only if the newest release is here to say that it has not been lifted.
  if (agreeing.length || !witnesses.some(({ release }) => release === newest)) return [];
  // The engine's own errors promise nothing, but the program's SyntaxError must still arrive.
  return witnesses.filter(({ outcomes }) => !/^(TypeError|RangeError)$/.test(outcomes[index].text));
}

export class Judge {
  /** The names that the main entry exports. */
  readonly exported: string[];
  readonly #builds: LoadedBuild[];

  constructor(
    releases: Build[],
    current: Build,
    readonly corrections = CORRECTIONS,
  ) {
    this.#builds = [...releases, current].map((build) => ({
      name: build.name,
      withCodegen: load(build),
      without: load(build),
    }));
    this.exported = [...new Set(this.#builds.flatMap((build) => Object.keys(build.without)))];
  }

  /** `releaseModes` has the values of `codegen` to run the releases with. */
  async judge(program: Program, releaseModes = [true, false]): Promise<Verdict> {
    // What a WeakRef leads to is kept until the task ends, and a process has room for few memories.
    await setImmediate();
    const { steps } = program;
    const run = compile(program, this.exported);
    const outcomesOf = (build: LoadedBuild, codegen: boolean): Outcome[] =>
      run(codegen ? build.withCodegen : build.without, codegen);
    const releases = this.#builds.slice(program.firstRelease, -1);
    let witnesses = releases.flatMap((build) =>
      releaseModes.map((codegen) => ({
        release: build.name,
        outcomes: outcomesOf(build, codegen),
      })),
    );
    const [withCodegen, without] = [true, false].map((codegen) =>
      outcomesOf(this.#builds.at(-1), codegen),
    );
    const isSmall = steps.some((step) => step.includes("<< 16"));
    const verdict: Verdict = { corrections: [], compared: 0, returned: 0 };

    for (const [index, step] of steps.entries()) {
      const actual = withCodegen[index];
      const differenceFrom = (from: string, expected: Outcome): Difference => {
        const [context, history] = [contextOf(steps, index), steps.slice(0, index + 1).join("\n")];
        return { from, index, step, context, history, expected, actual };
      };
      if (!isSame(actual, without[index])) {
        if (isSmall && isMatterOfRoom(step, without[index], actual)) return verdict;
        return { ...verdict, difference: differenceFrom("codegen", without[index]) };
      }
      for (const { release, outcomes } of objectors(
        witnesses,
        index,
        actual,
        releases.at(-1).name,
      )) {
        if (isSmall && isMatterOfRoom(step, outcomes[index], actual)) continue;
        const difference = differenceFrom(release, outcomes[index]);
        const correction = this.corrections.find(
          (one) => one.release === release && one.explains(difference),
        );
        if (!correction) return { ...verdict, difference };
        verdict.corrections.push(correction);
      }
      if (witnesses.length) verdict.compared++;
      if (witnesses.length && actual.kind === "returned") verdict.returned++;
      witnesses = witnesses.filter(({ outcomes }) =>
        leavesHeapsAlike(step, outcomes[index], actual),
      );
    }
    return verdict;
  }
}
