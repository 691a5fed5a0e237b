// `keyheap run`: runs a program under a watcher, and says where its wasm memory went.

import { existsSync } from "node:fs";
import { delimiter, join, sep } from "node:path";
import { unescape as decodePath } from "node:querystring";
import { pathToFileURL } from "node:url";
import { formatOutline } from "../report/format.js";
import { outlineGrowthBetween, outlineMemory } from "../report/memory-outline.js";
import { asBlock, type Finding, type MemoryReport } from "../report/memory-report.js";
import {
  labelReport,
  labelSnapshot,
  mergeReports,
  mergeSnapshots,
  unwatchedReport,
  withVerdict,
} from "../report/merge.js";
import type { SnapshotBlock } from "../report/model.js";
import type { Outline } from "../report/outline.js";
import { formatBytes } from "../report/text.js";
import { addTimelines } from "../report/timeline.js";
import { printFinding, type SanitizerFinding } from "../sanitizer/findings.js";
import { printable } from "../types/error.js";
import type { CommandRequest } from "./arguments.js";
import { chartOf } from "./chart.js";
import { limitFor, terminalSafe } from "./commands.js";
import { CommandError } from "./error.js";
import { writeOutput } from "./files.js";
import { formatPage } from "./html.js";
import { type ProcessAnswer, Supervisor } from "./supervisor.js";

type Filter = (block: SnapshotBlock) => boolean;

/** Returns the exit code. */
export async function runProgram(request: CommandRequest, passes?: Filter): Promise<number> {
  const { files, format, output, ignore, where, sanitize } = request;
  const [script] = files;
  let previous: MemoryReport | undefined;
  const { code, signal, answers, error } = await new Supervisor({
    ...commandOf(request),
    // The program's output must not end up inside a document.
    stdout: format !== "text" && output === undefined ? process.stderr : process.stdout,
    settings: {
      options: { ignore, sanitize },
      where,
      wantsSnapshot: request.snapshot !== undefined,
    },
    async onSignal(soFar) {
      const report = combine(soFar, passes);
      const growth = previous ? [outlineGrowthBetween(previous, report)] : [];
      previous = report;
      await deliverReport(request, report, soFar, growth).catch((error) => {
        process.stderr.write(`keyheap: ${printable(error.message)}\n`);
      });
    },
  }).run();

  if (error) {
    await write(request, renderError(request, error));
    return 1;
  }
  const report = combine(answers, passes);
  const ending = signal
    ? `The program was killed by ${signal}.`
    : code
      ? `The program exited with ${code}.`
      : "";
  const hasFault = exceedsAllowance(report.findings, request.allow);
  const unwatched = [...report.libraries.map(({ notWatched }) => notWatched)].find(Boolean);
  if (unwatched && (sanitize || !hasFault))
    throw new CommandError(explainUnwatched(report, unwatched, ending));
  if (!report.libraries.length) {
    const advice = ending || "For a heap of your own, save heap.snapshot() and use keyheap report.";
    throw new CommandError(`NOT_WATCHED: ${script} loaded no wasm library. ${advice}`);
  }
  await deliverReport(
    request,
    ending ? { ...report, notes: [...(report.notes ?? []), ending] } : report,
    answers,
    [],
  );
  // 1 means a fault in the memory and nothing else.
  const hasCrashed =
    code && (code === 1 || signal || report.findings.some(({ kind }) => kind === "crash"));
  return hasFault ? 1 : hasCrashed ? 2 : code;
}

function commandOf({ files: [first], programArguments, isCommand }: CommandRequest): {
  command: string;
  args: string[];
} {
  const isScript = ["", ".js"].some((ending) => existsSync(first + ending));
  // After `--` a script is still a script, as it has always been.
  if (isCommand && !(isScript && /\.[cm]?[jt]sx?$|^[^./\\]+$/.test(first) && !isOnPath(first)))
    return { command: first, args: programArguments };
  if (!isScript)
    throw new CommandError(
      `${first}: There is no such file. Give a script, as you would to node, or put -- before a command.`,
    );
  // Without `getBuiltinModule` the watcher cannot read source maps itself.
  const maps = "getBuiltinModule" in process ? [] : ["--enable-source-maps"];
  return { command: process.execPath, args: [...maps, "--", first, ...programArguments] };
}

function isOnPath(name: string): boolean {
  return (
    !name.includes(".") &&
    (process.env.PATH ?? "").split(delimiter).some((folder) => existsSync(join(folder, name)))
  );
}

/** One report for all the processes. A process is named only if there are several. */
function combine(answers: ProcessAnswer[], passes: Filter | undefined): MemoryReport {
  const reports = answers.map(({ pid, report, notWatched = "" }) => {
    const own = report ?? unwatchedReport(`process ${pid}`, notWatched);
    return answers.length > 1 ? labelReport(own, `process ${pid}`) : own;
  });
  const merged = mergeReports(reports);
  // The processes have applied the filter to leaked blocks. Other faults are tested as one block.
  const isWanted = (finding: Finding): boolean =>
    !passes || !finding.isFault || finding.kind === "leak" || passes(asBlock(finding));
  return withVerdict({ ...merged, findings: merged.findings.filter(isWanted) });
}

/** A stack that sinks and a memory that has run out are faults however few bytes they are about. */
function exceedsAllowance(findings: Finding[], allow: number): boolean {
  const faults = findings.filter(({ isFault }) => isFault);
  if (!faults.length || allow === Number.POSITIVE_INFINITY) return false;
  if (!allow || faults.some(({ kind }) => kind === "stack" || kind === "out-of-memory"))
    return true;
  return faults.reduce((sum, { bytes }) => sum + bytes, 0) > allow;
}

function explainUnwatched(
  { libraries, findings }: MemoryReport,
  cause: string,
  ending: string,
): string {
  const grown = libraries
    .filter(({ notWatched, startBytes, endBytes }) => notWatched && endBytes > startBytes)
    .map(
      ({ guest, startBytes, endBytes }) =>
        `The memory of ${guest} grew from ${formatBytes(startBytes)} to ${formatBytes(endBytes)}.`,
    );
  const seen = findings.map(({ message }) => shorten(message));
  return ["NOT_WATCHED:", cause, ...grown, ...seen, ending].join(" ").trimEnd();
}

/** Prints or writes a report, and the snapshot if one was asked for. */
async function deliverReport(
  request: CommandRequest,
  report: MemoryReport,
  answers: ProcessAnswer[],
  more: Outline[],
): Promise<void> {
  const snapshots = answers.flatMap(({ pid, snapshot }) =>
    snapshot ? [answers.length > 1 ? labelSnapshot(snapshot, `process ${pid}`) : snapshot] : [],
  );
  if (request.snapshot && snapshots.length)
    await writeOutput(request.snapshot, JSON.stringify(mergeSnapshots(snapshots)), request.files);
  await write(request, renderReport(request, report, more));
}

async function write({ output, files }: CommandRequest, text: string): Promise<void> {
  if (output === undefined) process.stdout.write(`${text}\n`);
  else await writeOutput(output, `${text}\n`, files);
}

function renderError({ format, files }: CommandRequest, error: SanitizerFinding): string {
  if (format === "json") return terminalSafe(JSON.stringify({ error }, null, 2));
  const text = printFinding(error, shorten);
  if (format === "text") return text;
  const [headline, ...notes] = text.split("\n");
  return formatPage(`keyheap run: ${files[0]}`, [], [{ headline, columns: [], lines: [], notes }]);
}

function renderReport(request: CommandRequest, report: MemoryReport, more: Outline[]): string {
  if (request.format === "json") return terminalSafe(JSON.stringify(report, null, 2));
  const outlines = [...outlineMemory(report, { limit: limitFor(request) }), ...more].map(
    (outline): Outline => ({
      ...outline,
      lines: outline.lines.map((line) => ({ ...line, cells: line.cells.map(shorten) })),
      notes: outline.notes.map(shorten),
    }),
  );
  if (request.format === "text") return outlines.map(formatOutline).join("\n\n");
  const where = request.where ? `, where ${request.where}` : "";
  const chart = chartOf(addTimelines(report.libraries.map(({ timeline }) => timeline)));
  return formatPage(`keyheap run: ${request.files[0]}${where}`, [], outlines, chart);
}

/** Makes the paths in a text relative to the current folder. */
function shorten(text: string): string {
  const here = process.cwd() + sep;
  if (here.length <= 2 * sep.length) return text;
  const [before, ...rest] = text.split(pathToFileURL(here).href);
  const decoded = rest.map((part) => part.replace(/^\S+/, (path) => decodePath(path)));
  return [before, ...decoded].join("").replaceAll(here, "");
}
