import { describe, expect, test } from "vitest";
import { callsFor, runChurn } from "../model/churn.js";
import { KINDS } from "../model/kinds.js";
import { runModel } from "../model/run.js";

const STEPS = 2000;
const CALLS = 400_000;

describe.each(Object.keys(KINDS).map((name, seed) => ({ name, seed })))(
  "a heap of the kind $name",
  ({ name, seed }) => {
    const isScarce = /small|unreliable/.test(name);

    test("agrees with its model through random use and misuse", () => {
      const { exhaustions } = runModel(KINDS[name], seed, STEPS);
      expect(exhaustions > 0).toBe(isScarce);
    });

    test("keeps the contents of every block through random C calls", () => {
      const { calls } = runChurn(KINDS[name], seed, callsFor(name, CALLS));
      expect(calls).toBeGreaterThan(callsFor(name, CALLS) / 8);
    });
  },
);
