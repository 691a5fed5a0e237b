// A short round of `npm run compare`, which compare.ts describes.

import { expect, test } from "vitest";
import { currentBuild, releasedBuilds, whyReleasesAreMissing } from "./builds.js";
import { runRoundInProcess } from "./process.js";

const PROGRAMS = 300;
/** The first run also builds the releases. */
const TIMEOUT = 300_000;

test("random programs work as they did in each release", { timeout: TIMEOUT }, async ({ skip }) => {
  const obstacle = whyReleasesAreMissing();
  if (obstacle && process.env.KEYHEAP_REQUIRE_TOOLS) throw new Error(obstacle);
  if (obstacle) {
    console.warn(`Skipping the comparison with releases. ${obstacle}`);
    skip(obstacle);
  }

  const { failures, returned } = await runRoundInProcess({
    releases: releasedBuilds(),
    current: currentBuild(),
    seed: 1,
    programs: PROGRAMS,
    examples: 1,
  });
  const scripts = failures.flatMap(({ script }) => script ?? []);
  expect(
    failures.map(({ seed }) => seed),
    scripts.join("\n\n"),
  ).toEqual([]);
  // Programs whose steps all threw would agree on every build.
  expect(returned).toBeGreaterThan(PROGRAMS * 40);
});
