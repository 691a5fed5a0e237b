// `keyheap import`, whose arguments have nothing in common with those of the other commands.

import { mkdir, readFile, realpath, rename, rm, stat, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import { ImportError } from "../import/error.js";
import { type Imported, type ImportOptions, importHeaders } from "../import/import-headers.js";
import { WRAPPERS_BANNER } from "../import/wrappers.js";
import { printable } from "../types/error.js";

const HELP = `Writes a TypeScript module of keyheap types from C headers, as clang lays them out for wasm32.

Usage
  keyheap import HEADER... -o FILE.ts [-- CLANG FLAGS]

A HEADER is a path, or a name such as wasi/api.h among the compiler's own headers.

Options
  -o, --output FILE   the module to write; without it, standard output
  --functions         also export bind(heap, exports), which has every function typed, and the
                      constants that are not integers; a FILE.js gets no types
  --wrappers FILE.c   also write C that, compiled into the guest, exports every function
  --only NAME,...     only these names, and what they need; * stands for any text
  --as NAME=KIND,...  what C cannot say of a type, or of a field as Type.field. KIND is
                        flags, open   for an enum: a set of bits; it takes any number
                        address       for a pointer that is not to be followed
                        bytes         for characters that are not text
                        unterminated  for a char[n] that may have no NUL
                        an encoding, such as latin1, for text
                      or of a function's result, or a parameter as function.name or function.1:
                        owned:FREE    the caller frees it with the function FREE
                        taken         C takes the argument over
                        out           C writes it, and the call returns { result, NAME }
                        length:NAME   that parameter is its length; also in a callback
                        omit          for a function that the guest does not have
                      Join several kinds with +. --as @FILE reads rules from a file.
  --check             write nothing, and fail if a FILE is not what would be written
  --compiler PROGRAM  clang, emcc or a path; the default is clang, then emcc for what clang lacks
  -h, --help          print this

Exit code
  0  the module was written, or is up to date
  1  --check: it is missing or out of date
  2  the arguments, the compiler or a header could not be used`;

const OPTIONS = {
  output: { type: "string", short: "o" },
  only: { type: "string", multiple: true },
  as: { type: "string", multiple: true },
  functions: { type: "boolean" },
  wrappers: { type: "string" },
  check: { type: "boolean" },
  compiler: { type: "string" },
  help: { type: "boolean", short: "h" },
} as const;

interface ImportRequest extends ImportOptions {
  headers: string[];
  output?: string;
  check?: boolean;
}

function misuse(message: string): never {
  throw new ImportError(`${message} See keyheap import --help.`);
}

function parse(all: string[]): ImportRequest | "help" {
  const end = all.includes("--") ? all.indexOf("--") : all.length;
  const args = all.slice(0, end);
  const seen = new Set<string>();
  for (const token of parseArgs({ args, options: OPTIONS, strict: false, tokens: true }).tokens) {
    if (token.kind !== "option") continue;
    const { name, rawName, value } = token;
    if (!Object.hasOwn(OPTIONS, name)) {
      misuse(`${rawName} is not an option of import. Clang's flags go after --.`);
    }
    if (seen.has(name) && name !== "only" && name !== "as") misuse(`--${name} is given twice.`);
    seen.add(name);
    const takesValue = OPTIONS[name as keyof typeof OPTIONS].type === "string";
    if (takesValue && (!value || /^-./.test(value))) misuse(`${rawName} needs a value.`);
    if (!takesValue && value !== undefined) misuse(`${rawName} takes no value.`);
  }
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  if (values.help) return "help";
  const output = values.output === "-" ? undefined : values.output;
  if (!positionals.length) misuse("import needs a header.");
  if (values.check && !output) misuse("--check needs -o, the file to compare with.");
  if (output && /\.(h|c|hh|hpp|cc|cpp)$/i.test(output)) {
    misuse(`The output would replace C source: ${output}. Name a .ts file.`);
  }
  if (values.wrappers && !/\.c$/i.test(values.wrappers))
    misuse(`--wrappers writes C, so name a .c file, not ${values.wrappers}.`);
  const isScript = /\.[cm]?js$/i.test(output ?? "");
  const language = values.functions ? (isScript ? "JavaScript" : "TypeScript") : undefined;
  const [only, as] = [values.only, values.as].map((lists) =>
    lists?.flatMap((list) => list.split(",")).map((item) => item.trim()),
  );
  return { ...values, output, only, as, language, headers: positionals, flags: all.slice(end + 1) };
}

function say(message: string): void {
  // Clang's messages line a caret up under the source, with tabs in both.
  const lines = message.split("\n").map((line) => printable(line.replaceAll("\t", " ")));
  process.stderr.write(`keyheap: ${lines.join("\n")}\n`);
}

/** Whole or not at all, unless it is a device or a pipe. */
async function replace(file: string, text: string): Promise<void> {
  const status = await stat(file).catch(() => undefined);
  if (status && !status.isFile()) return writeFile(file, text);
  const target = status ? await realpath(file) : file;
  const draft = `${target}.${process.pid}.tmp`;
  await mkdir(dirname(target), { recursive: true });
  try {
    await writeFile(draft, text, { mode: status?.mode });
    await rename(draft, target);
  } finally {
    await rm(draft, { force: true });
  }
}

/** A file's text without what Git or an editor may have added to it. Nothing if it is no file. */
async function readTextFile(file: string): Promise<string | undefined> {
  if (!(await stat(file).catch(() => undefined))?.isFile()) return undefined;
  return (await readFile(file, "utf8")).replace(/^\ufeff|\r(?=\n)/g, "");
}

/** Writes a file, or with `check` only compares it. Returns whether it is up to date afterwards. */
async function writeOrCompare(
  file: string,
  text: string,
  check: boolean | undefined,
): Promise<boolean> {
  const old = await readTextFile(file);
  if (old === text) return true;
  if (!check) {
    await replace(file, text);
    return true;
  }
  const lines = old?.split("\n");
  const differing = text.split("\n").findIndex((line, index) => line !== lines?.[index]);
  const fault = lines ? `is out of date from line ${differing + 1 || lines.length}` : "is missing";
  say(`${file} ${fault}. Run this again without --check.`);
  return false;
}

/** The module, and the wrappers. Asking for those alone does not add functions to the module. */
async function importAll(request: ImportRequest): Promise<Imported> {
  const { headers, language, wrappers } = request;
  if (language || !wrappers) return importHeaders(headers, request);
  const module = await importHeaders(headers, { ...request, wrappers: undefined });
  const bound = await importHeaders(headers, { ...request, language: "JavaScript" });
  const warnings = [...new Set([...module.warnings, ...bound.warnings])];
  return { ...module, warnings, wrappers: bound.wrappers };
}

async function runImport(request: ImportRequest): Promise<number> {
  const { output, check } = request;
  const old = request.wrappers && (await readTextFile(request.wrappers));
  if (old?.trim() && !old.startsWith(WRAPPERS_BANNER))
    misuse(
      `--wrappers would replace ${request.wrappers}, which it did not write. Name a new file.`,
    );
  const { text, warnings, wrappers } = await importAll(request);
  for (const warning of warnings) say(`warning: ${warning}`);
  if (output === undefined) process.stdout.write(text);
  const delivered = [
    output === undefined || (await writeOrCompare(output, text, check)),
    !request.wrappers || (await writeOrCompare(request.wrappers, `${wrappers}`, check)),
  ];
  return delivered.includes(false) ? 1 : 0;
}

/** Returns the exit code. */
export async function importCommand(args: string[]): Promise<number> {
  try {
    const request = parse(args);
    if (request !== "help") return await runImport(request);
    process.stdout.write(`${HELP}\n`);
    return 0;
  } catch (error) {
    if (!(error instanceof ImportError || (error as NodeJS.ErrnoException).syscall)) throw error;
    say((error as Error).message);
    return 2;
  }
}
