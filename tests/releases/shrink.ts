// Makes a failing program as short as it can be while it still fails in the same way.

import type { Difference, Judge } from "./judge.js";
import { type Program, variableOf, wordsOf } from "./program.js";

export interface Failure {
  program: Program;
  difference: Difference;
}

/** Two differences with the same signature are taken to be one fault. */
export function signatureOf({ from, expected, actual }: Difference): string {
  const [before, after] = [expected, actual].map(({ kind, text }) =>
    kind === "returned" ? "a value" : text.split(",")[0],
  );
  return `${from}: ${before} became ${after}`;
}

/** Removes some steps, and every step that needs a variable of theirs. */
function withoutSteps(steps: string[], start: number, count: number): string[] {
  const lost: string[] = [];
  return steps.filter((step, index) => {
    if (index < start) return true;
    const words = index < start + count ? undefined : wordsOf(step);
    if (words && !lost.some((name) => words.has(name))) return true;
    lost.push(variableOf(step));
    return false;
  });
}

/** Where each entry of an object or an array literal starts and ends, with its comma. */
function entriesOf(code: string): [start: number, end: number][] {
  const entries: [number, number][] = [];
  const open: { bracket: string; start: number }[] = [];
  for (const { 0: token, index } of code.matchAll(/"(?:[^"\\]|\\.)*"|[()[\]{},]/g)) {
    if (token.startsWith('"')) continue;
    if ("([{".includes(token)) {
      open.push({ bracket: token, start: index + 1 });
      continue;
    }
    const list = token === "," ? open.at(-1) : open.pop();
    if (!list || list.bracket === "(") continue;
    const end = token === "," ? index + 1 : index;
    const entry = code.slice(list.start, end);
    // Without `codegen` among its options, a heap would be the same in both runs.
    if (entry.trim() && !/^ *(codegen|onLostOwner)/.test(entry)) entries.push([list.start, end]);
    list.start = end;
  }
  return entries.sort(([a, b], [c, d]) => d - c - (b - a));
}

export async function shrink(judge: Judge, failure: Failure): Promise<Failure> {
  const signature = signatureOf(failure.difference);
  const cutAfterDifference = ({ program, difference }: Failure): Failure => ({
    program: { ...program, steps: program.steps.slice(0, difference.index + 1) },
    difference,
  });
  let best = cutAfterDifference(failure);
  const tryOut = async (steps: string[]): Promise<boolean> => {
    const program = { ...best.program, steps };
    let difference: Difference | undefined;
    try {
      difference = (await judge.judge(program)).difference;
    } catch (error) {
      // Removing an entry from a function's body or an index can leave code that does not parse.
      if (!(error instanceof SyntaxError)) throw error;
    }
    if (!difference || signatureOf(difference) !== signature) return false;
    best = cutAfterDifference({ program, difference });
    return true;
  };
  const removeSteps = async (count: number): Promise<void> => {
    for (let start = best.program.steps.length - 1 - count; start >= 0; start -= count) {
      const { steps } = best.program;
      const rest = withoutSteps(steps, start, count);
      if (start < steps.length - 1 && rest.at(-1) === steps.at(-1)) await tryOut(rest);
    }
  };
  // The last step goes first, so that a field leaves its initialisers before it leaves its type.
  const removeEntries = async (): Promise<void> => {
    for (let index = best.program.steps.length - 1; index >= 0; index--) {
      for (let skipped = 0; index < best.program.steps.length; ) {
        const { steps } = best.program;
        const entry = entriesOf(steps[index])[skipped];
        if (!entry) break;
        const shorter = steps[index].slice(0, entry[0]) + steps[index].slice(entry[1]);
        if (!(await tryOut(steps.with(index, shorter)))) skipped++;
      }
    }
  };

  for (const count of [32, 8, 3, 1]) await removeSteps(count);
  await removeEntries();
  await removeSteps(1);
  return best;
}
