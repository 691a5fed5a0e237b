// Runs a round in a process of its own, with engine settings that suit code which runs only once.

import { fork } from "node:child_process";
import { fileURLToPath } from "node:url";
import { type Round, runRound, type Summary } from "./round.js";

const THIS_FILE = fileURLToPath(import.meta.url);
const NODE_OPTIONS = [
  "--import=tsx",
  // Every program has new types, so the optimising compiler's work would be thrown away.
  "--no-opt",
  "--max-semi-space-size=64",
  "--single-threaded-gc",
];

export function runRoundInProcess(round: Round): Promise<Summary> {
  const child = fork(THIS_FILE, { execArgv: NODE_OPTIONS });
  child.send(round);
  return new Promise((resolve, reject) => {
    child.once("message", (summary) => resolve(summary as Summary));
    child.once("error", reject);
    child.once("close", (code, signal) => {
      const seeds = `${round.seed} to ${round.seed + round.programs - 1}`;
      reject(new Error(`The process for the seeds ${seeds} ended early, with ${signal ?? code}.`));
    });
  });
}

if (process.argv[1] === THIS_FILE) {
  // Many steps throw, and nothing reads their stacks.
  Error.stackTraceLimit = 0;
  process.once("message", async (round) =>
    process.send(await runRound(round as Round), () => process.exit()),
  );
}
