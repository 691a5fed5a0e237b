// A comparison that cannot fail is of no use, so these tests plant faults for it to find.

import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { type Build, currentBuild } from "./builds.js";
import { generate } from "./generate.js";
import { Judge } from "./judge.js";
import { scriptOf } from "./program.js";
import { shrink } from "./shrink.js";

let sound: Build;
beforeAll(() => {
  sound = currentBuild();
});

/** The current source, with code that changes its exports. `keyheap` has the original ones. */
function withFault(changes: string): Build {
  const bundle = `${sound.bundle}; { const keyheap = module.exports; module.exports = { ...keyheap, ${changes} }; }`;
  return { name: "faulty", bundle };
}

/** The sound source stands in for both releases, so these tests need no git history. */
function judgeOf(current: Build): Judge {
  const releases = ["first", "second"].map((name) => ({ ...sound, name }));
  return new Judge(releases, current);
}

const WRONG_RESULT = "i16: keyheap.u16";
const READ_I16 = ["heap = createHeap({ codegen })", "heap.alloc(i16, -1).value"];

describe("the comparison with releases", () => {
  test("writes the same program for the same seed", () => {
    expect(generate(7)).toEqual(generate(7));
    expect(generate(7)).not.toEqual(generate(8));
  });

  test.each([
    ["a call that has begun to throw", WRONG_RESULT, READ_I16, "first"],
    ["another result", "f32: keyheap.f64", ["createHeap().alloc(f32, 0.1).value"], "first"],
    ["a check that was lost", "u8: keyheap.u16", ["createHeap().alloc(u8, 300).value"], "first"],
    [
      "another error code",
      "addressOf() { throw { code: 'CORRUPTED' }; }",
      ["addressOf(1)"],
      "first",
    ],
    [
      "a destructor that did not run",
      "struct: (name, fields) => keyheap.struct(name, fields)",
      [
        'createHeap().alloc(struct("File", { id: u8 }, { destroy: () => events.push(1) })).dispose()',
      ],
      "first",
    ],
    [
      "a result that depends on codegen",
      "createHeap: (options) => keyheap.createHeap({ shared: !options.codegen })",
      ["createHeap({ codegen }).shared"],
      "codegen",
    ],
  ])("finds %s", async (_fault, changes, steps, from) => {
    const program = { firstRelease: 0, steps };
    expect((await judgeOf(sound).judge(program)).difference).toBeUndefined();
    const { difference } = await judgeOf(withFault(changes)).judge(program);
    expect(difference).toMatchObject({ from, step: steps.at(-1) });
  });

  test("finds a fault with random programs, and shrinks it to a script that runs", async () => {
    const judge = judgeOf(withFault(WRONG_RESULT));
    let failure: Parameters<typeof shrink>[1];
    for (let seed = 1; seed <= 50 && !failure; seed++) {
      const program = generate(seed);
      const { difference } = await judge.judge(program);
      if (difference && difference.from !== "codegen") failure = { program, difference };
    }
    const { program, difference } = await shrink(judge, failure);
    expect(failure.program.steps.length).toBeGreaterThan(40);
    expect(program.steps.length).toBeLessThan(10);
    expect(program.steps.join()).toContain("i16");
    expect(difference.expected.kind).toBe("returned");

    // Inside the project, "keyheap" resolves to the built package.
    const folder = mkdtempSync("build/shrunk-");
    try {
      writeFileSync(join(folder, "script.mjs"), scriptOf(program, judge.exported, true));
      const output = execFileSync(process.execPath, [join(folder, "script.mjs")]);
      expect(String(output)).not.toBe("");
    } finally {
      rmSync(folder, { recursive: true });
    }
  });
});
