import type { Snapshot, SnapshotBlock } from "../report/model.js";
import { select } from "../report/select.js";
import { finish } from "../report/steps.js";
import { explainNoMatch } from "../report/where.js";
import { ScriptError } from "../script/error.js";
import { compileWhere } from "../script/where.js";
import { printable } from "../types/error.js";
import { HELP, parseArguments } from "./arguments.js";
import { runCommand } from "./commands.js";
import { CommandError } from "./error.js";
import { readSnapshot, writeOutput } from "./files.js";
import { importCommand } from "./import.js";
import { runProgram } from "./run.js";
import { applySourceMaps } from "./source-maps.js";

/** Returns the exit code. 1 means a leak and nothing else, so even a crash gives 2. */
export async function main(args: string[]): Promise<number> {
  try {
    return await run(args);
  } catch (error) {
    process.stderr.write(`keyheap: ${explainError(error).map(printable).join("\n")}\n`);
    return 2;
  }
}

async function run(args: string[]): Promise<number> {
  if (args[0] === "import") return importCommand(args.slice(1));
  const request = parseArguments(args, !process.stdin.isTTY);
  if (request === "help") {
    (args.length ? process.stdout : process.stderr).write(`${HELP}\n`);
    return args.length ? 0 : 2;
  }
  const { files, where, output } = request;
  const passes: ((block: SnapshotBlock) => boolean) | undefined =
    where === undefined ? undefined : compileWhere(where);
  if (request.command === "run") return runProgram(request, passes);
  const snapshots: Snapshot[] = [];
  let unmatched: SnapshotBlock[] = [];
  for (const file of files) {
    const snapshot = await readSnapshot(file);
    if (request.sourceMaps !== undefined) applySourceMaps(snapshot, request.sourceMaps);
    if (snapshot.blocks.length) unmatched = snapshot.blocks;
    if (passes) snapshot.blocks = finish(select(snapshot.blocks, passes));
    snapshots.push(snapshot);
  }
  if (where && unmatched.length && snapshots.every(({ blocks }) => !blocks.length)) {
    process.stderr.write(`keyheap: ${printable(finish(explainNoMatch(where, unmatched)))}\n`);
  }
  const { text, hasLeaks } = runCommand(request, snapshots);
  if (output === undefined) process.stdout.write(`${text}\n`);
  else await writeOutput(output, `${text}\n`, files);
  return hasLeaks ? 1 : 0;
}

function explainError(error: unknown): string[] {
  if (error instanceof CommandError) return [error.message];
  if (error instanceof ScriptError) return `--where: ${error.message}`.split("\n");
  return String((error as Error).stack ?? error).split("\n");
}
