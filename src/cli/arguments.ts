import { parseArgs } from "node:util";
import { FILTER_FIELDS } from "../report/where.js";
import { show } from "../types/error.js";
import { CommandError } from "./error.js";

export const HELP: string = `Finds leaks in a program's wasm libraries, or in snapshots of a heap. Save one with
  writeFileSync("heap.json", JSON.stringify(heap.snapshot()));

Usage
  keyheap run SCRIPT [ARGS]  run a Node program, and say where its wasm memory went
  keyheap run -- COMMAND...  the same for every Node process of a command, such as npm start
  keyheap report FILE        live blocks by type and site, largest first
  keyheap diff BEFORE AFTER  what was allocated and freed between two snapshots
  keyheap list FILE          every live block, in address order
  keyheap export FILE        a .heapsnapshot or .heapprofile for Chrome DevTools
  keyheap import HEADER...   keyheap types from C headers; see keyheap import --help

A FILE of - is standard input, and so is a missing one when input is piped.
The options of run go before SCRIPT, and it takes all those of report.
Send run a SIGUSR2 for a report on a program that goes on running.

Options
  --where EXPRESSION  only blocks that pass, as in 'type == "Mesh" && size > 1024'. The fields:
                      ${Object.keys(FILTER_FIELDS).join(", ")}
  --json              print JSON (report, diff, list)
  --html              print a self-contained HTML page (report, diff)
  --limit N           list N groups, or "all"; the default is 20, and all in HTML (report, diff)
  --allow SIZE        exit with 0 up to this many bytes, as in 4096, 64KiB or "all" (report, diff)
  --profile           a .heapprofile, for a flame graph; so is -o NAME.heapprofile (export)
  --source-maps DIR   apply the .map files in a folder to a page's snapshot (all but run)
  --snapshot FILE     save all that is alive at the end (run)
  --ignore NAME       leave out a wasm module; may be repeated (run)
  --sanitize          stop at an overrun, a use after free or a stack overflow (run)
  -o, --output FILE   write to a file
  -h, --help          print this

Exit code
  0  no leak
  1  run: a finding is a fault; report: a block is alive; diff: a type has gained blocks or bytes
  2  the arguments or a file could not be used; run: a library could not be watched or sanitized`;

const OPTIONS = {
  where: { type: "string" },
  json: { type: "boolean" },
  html: { type: "boolean" },
  limit: { type: "string" },
  allow: { type: "string" },
  profile: { type: "boolean" },
  "source-maps": { type: "string" },
  snapshot: { type: "string" },
  sanitize: { type: "boolean" },
  ignore: { type: "string", multiple: true },
  output: { type: "string", short: "o" },
  help: { type: "boolean", short: "h" },
} as const;

const COMMANDS = {
  run: {
    files: 1,
    options: [
      "where",
      "json",
      "html",
      "limit",
      "allow",
      "output",
      "snapshot",
      "ignore",
      "sanitize",
    ],
  },
  report: {
    files: 1,
    options: ["where", "json", "html", "limit", "allow", "output", "source-maps"],
  },
  diff: { files: 2, options: ["where", "json", "html", "limit", "allow", "output", "source-maps"] },
  list: { files: 1, options: ["where", "json", "output", "source-maps"] },
  export: { files: 1, options: ["where", "output", "profile", "source-maps"] },
};

export interface CommandRequest {
  command: keyof typeof COMMANDS;
  files: string[];
  format: "text" | "json" | "html";
  where?: string;
  limit?: number;
  allow: number;
  output?: string;
  /** Whether `export` writes a `.heapprofile`. */
  isProfile: boolean;
  /** The folder that has the source maps to apply. */
  sourceMaps?: string;
  /** The rest are for `run`. Whether what it runs came after `--`, and so may be any command. */
  isCommand: boolean;
  programArguments: string[];
  snapshot?: string;
  ignore: string[];
  sanitize: boolean;
}

function misuse(message: string): never {
  throw new CommandError(`${message} See keyheap --help.`);
}

export function parseArguments(args: string[], isInputPiped: boolean): CommandRequest | "help" {
  const own = countOwn(args);
  const { values, positionals } = splitArguments(args.slice(0, own));
  const [name, ...files] = positionals;
  if (values.help || name === "help" || !args.length) return "help";
  if (!Object.hasOwn(COMMANDS, name)) {
    const fault = name === undefined ? "A command is missing" : `${show(name)} is not a command`;
    misuse(`${fault}: use ${Object.keys(COMMANDS).join(", ")}, import.`);
  }
  const command = name as CommandRequest["command"];
  const wanted = COMMANDS[command];
  for (const option of Object.keys(values)) {
    if (!wanted.options.includes(option)) misuse(`${command} does not take --${option}.`);
  }
  if (!files.length && command === "run")
    misuse("run takes the script to run, or -- and a command.");
  if (!files.length && wanted.files === 1 && isInputPiped) files.push("-");
  if (files.length !== wanted.files) {
    misuse(
      `${command} takes ${wanted.files === 1 ? "one file" : "two files"}, not ${files.length}.`,
    );
  }
  if (files[0] === "-" && files[1] === "-") misuse("Only one file can be standard input.");
  if (values.json && values.html) misuse("Choose one of --json and --html.");
  if (values.json && values.limit) misuse("--json prints every group, and takes no --limit.");
  return {
    command,
    files,
    format: values.json ? "json" : values.html ? "html" : "text",
    where: values.where,
    limit: values.limit === undefined ? undefined : parseLimit(values.limit),
    allow: parseSize(values.allow ?? "0"),
    output: values.output === "-" ? undefined : values.output,
    isProfile: values.profile ?? !!values.output?.endsWith(".heapprofile"),
    sourceMaps: values["source-maps"],
    isCommand: args[own - 2] === "--",
    programArguments: args.slice(own),
    snapshot: values.snapshot,
    ignore: values.ignore ?? [],
    sanitize: values.sanitize ?? false,
  };
}

/** Whatever follows the script of `run` is the program's. */
function countOwn(args: string[]): number {
  const { tokens } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true });
  const [command, script] = tokens.filter((token) => token.kind === "positional");
  return command?.value === "run" && script ? script.index + 1 : args.length;
}

type Parsed = ReturnType<typeof parseArgs<{ options: typeof OPTIONS; allowPositionals: true }>>;

function splitArguments(args: string[]): Parsed {
  const { tokens } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true });
  const seen = new Set<string>();
  for (const token of tokens) {
    if (token.kind !== "option") continue;
    if (!Object.hasOwn(OPTIONS, token.name)) misuse(`${token.rawName} is not an option.`);
    if (seen.has(token.name) && token.name !== "ignore") misuse(`--${token.name} is given twice.`);
    seen.add(token.name);
  }
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true });
  } catch (error) {
    misuse((error as Error).message.split("\n")[0].replace(/\.?$/, "."));
  }
}

function parseLimit(text: string): number {
  if (text === "all") return Number.POSITIVE_INFINITY;
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  misuse(`--limit must be a number from 1, or "all", not ${show(text)}.`);
}

function parseSize(text: string): number {
  if (text === "all") return Number.POSITIVE_INFINITY;
  const [, digits, prefix, binary] = /^(\d+(?:\.\d+)?) ?(?:([kmg])(i?)b|b)?$/i.exec(text) ?? [];
  if (!digits) misuse(`--allow must be a size such as 4096, 64KiB or 1.5MiB, not ${show(text)}.`);
  const power = prefix ? "kmg".indexOf(prefix.toLowerCase()) + 1 : 0;
  return Number(digits) * (binary ? 1024 : 1000) ** power;
}
