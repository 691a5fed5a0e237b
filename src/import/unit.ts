// Has clang read the headers as one translation unit.

import { existsSync, realpathSync, statSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { type Compiler, type CompilerOutcome, runCompiler } from "./compiler.js";
import { ImportError } from "./error.js";
import { Layouts } from "./layouts.js";
import { type Preprocessed, readPreprocessed } from "./macros.js";
import { type Node, parseTree } from "./tree.js";

export interface ClangReply {
  tree: Node;
  layouts: Layouts;
  /** The lines of the questions that had errors. What clang made of those is only its guess. */
  refused: string[];
}

export interface Unit extends Omit<Preprocessed, "inclusions"> {
  warnings: string[];
  tree: Node;
  /** Whether a path, however clang spells it, is one of the headers that were named. */
  isNamed(file: string | undefined): boolean;
  /** Counts what the named headers include as named too, but for the C library. Returns whether that added any. */
  widen(): boolean;
  /** Compiles the headers again with `source` after them. Errors in `source` are no fault. */
  ask(source: string): Promise<ClangReply>;
  /** The assembly for the headers and `source`, or nothing if that does not compile. */
  assemble(source: string): Promise<string | undefined>;
}

export const MAIN = "keyheap-import.c";
const TREE = ["-fsyntax-only", "-Xclang", "-ast-dump=json"];
/** A spelling correction would give a macro the value of something else. */
const PROBING = ["-Xclang", "-fdump-record-layouts", "-ferror-limit=0", "-fno-spell-checking"];
const QUIET = ["-w", "-Wno-fatal-errors", "-fno-color-diagnostics", "-fdiagnostics-format=clang"];
/** wasi-libc has some headers only to say that it lacks what they declare. */
const LACKING =
  /fatal error: '.*' file not found|unknown target|No available targets|wasm32-wasi\w*[\\/].*: error: ["W]/;
export const C_LIBRARY = /[\\/](?:wasm32-wasi\w*|lib[\\/]clang|(?:wasi-)?sysroot)[\\/]/;
const NO_SUCH_FILE = "There is no such file";
/** Where wasi-libc lacks a header, the search goes on to the machine's own. */
const NATIVE_LIBRARY = /-linux-[^/]*\/bits\//;

/** What to do about the faults that a sound header has when it is read alone, or for wasm32. */
const ADVICE: [fault: RegExp, advice: string][] = [
  [
    /'(?:std(?:io|lib)|string|assert|math|bits\/.*|gnu\/.*)\.h' file not found/,
    "That is part of a C library. Install wasi-libc, set WASI_SDK_PATH, or use --compiler emcc.",
  ],
  [
    /unknown type name '__BEGIN_DECLS'|-linux-[^/]*\/bits\/.* error:/,
    "wasi-libc lacks that header, and this machine's own does not suit it. Use --compiler emcc.",
  ],
  [
    /intrin\.h:.* error:/,
    "The library is configured for this machine's processor. Use the headers that your module was built with, or turn that off with -- -D.",
  ],
  [
    /unknown type name '(?:class|namespace|template)'|'c?(?:string|vector|memory|std\w+)' file not found/,
    "That is C++, and only C can be imported.",
  ],
  [
    /unknown type name '(?:size_t|FILE|bool|u?int\w+_t)'/,
    "The header expects another before it. Add that as in -- -include stdio.h -include stdint.h.",
  ],
];

function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : path;
}

/** A C library keeps some of `stat.h` in files that nobody names, as `__struct_stat.h` or `bits/stat.h`. */
function isPartOf(includer: string, included: string): boolean {
  const name = basename(included);
  const isBits = basename(dirname(included)) === "bits" && name === basename(includer);
  return C_LIBRARY.test(includer) && (isBits || name.startsWith("__"));
}

/** What is not a file is looked for where the compiler keeps its headers. */
function includeOf(header: string): string {
  const isFile = existsSync(header);
  if (isFile && statSync(header).isDirectory()) throw new ImportError(`${header} is a folder.`);
  const path = isFile ? resolve(header) : header;
  const [open, close] = isFile && !path.includes('"') ? '""' : "<>";
  if (path.includes(close) || /[\r\n]/.test(path)) {
    throw new ImportError(`C cannot include ${JSON.stringify(header)}. Rename it.`);
  }
  return `#include ${open}${path}${close}\n`;
}

/** The header that was named and not found. */
function missingIn({ messages }: CompilerOutcome): string | undefined {
  return /keyheap-import\.c:.*fatal error: '(.*)' file not found/.exec(messages)?.[1];
}

/** Clang's own words, without the lines about the file that only includes the headers. */
function failure(compiler: Compiler, outcome: CompilerOutcome): ImportError {
  const { messages } = outcome;
  const name = basename(compiler.program);
  const missing = missingIn(outcome);
  if (missing) {
    return new ImportError(
      `${missing}: ${NO_SUCH_FILE}, here or among ${name}'s headers. Add a folder with -- -I FOLDER.`,
    );
  }
  const lines = messages.trimEnd().split(/\r?\n/);
  const kept = lines.filter(
    (line) => !/^(In file included from|emcc: error:) .*keyheap-import\.c/.test(line),
  );
  const [, advice = []] = ADVICE.find(([fault]) => fault.test(messages)) ?? [];
  return new ImportError(`${name} cannot compile the headers:\n${kept.concat(advice).join("\n")}`);
}

/** `folder` is for scratch files. The next compiler is tried only if one lacks a header. */
export async function readUnit(
  headers: string[],
  flags: string[],
  [compiler, ...others]: Compiler[],
  folder: string,
): Promise<Unit> {
  const main = join(folder, MAIN);
  const includes = headers.map(includeOf).join("");
  const run = (args: string[]): Promise<CompilerOutcome> =>
    runCompiler(compiler, [...flags, ...QUIET, ...args, main]);
  await writeFile(main, includes);
  const [parsed, preprocessed] = await Promise.all([run(TREE), run(["-E", "-dD"])]);
  const { macros, files, inclusions } = readPreprocessed(preprocessed.output);
  const failed = [parsed, preprocessed].find(({ succeeded }) => !succeeded);
  const native = files.find((file) => NATIVE_LIBRARY.test(file));

  if (others.length && (native || (failed && LACKING.test(failed.messages)))) {
    try {
      const unit = await readUnit(headers, flags, others, folder);
      if (!unit.files.some((file) => /[\\/]emscripten[\\/]emscripten\.h$/.test(file))) {
        unit.warnings.push(
          "clang lacks a header, so these are the types that emcc gives. Choose with --compiler.",
        );
      }
      return unit;
    } catch (error) {
      // Only the compiler that has the header can say what is wrong with it.
      if (failed && missingIn(failed) && !`${error}`.includes(NO_SUCH_FILE)) throw error;
    }
  }
  if (failed) throw failure(compiler, failed);
  if (!macros.has("__wasm32__") || !parsed.output.startsWith("{")) {
    throw new ImportError(
      `${compiler.program} did not give a syntax tree for wasm32. Leave out flags that choose a target or an output.`,
    );
  }
  if (macros.has("__cplusplus")) {
    throw new ImportError("Only C can be imported. Leave out the flags that choose C++.");
  }

  const named = new Set(
    headers.map((header) => {
      const included = files.find((file) => file.replaceAll("\\", "/").endsWith(`/${header}`));
      return realPathOf(existsSync(header) ? header : (included ?? header));
    }),
  );
  for (const [includer, included] of inclusions) {
    if (isPartOf(includer, included) && named.has(realPathOf(includer)))
      named.add(realPathOf(included));
  }
  const verdicts = new Map<string, boolean>();
  return {
    warnings: native
      ? [
          `${native} belongs to this machine's C library, whose types may differ from your module's.`,
        ]
      : [],
    macros,
    files,
    tree: parseTree(parsed.output),
    isNamed(file = "") {
      if (!verdicts.has(file)) verdicts.set(file, named.has(realPathOf(file)));
      return verdicts.get(file) as boolean;
    },
    widen() {
      const { size } = named;
      const found = inclusions.filter(
        ([includer, included]) =>
          named.has(realPathOf(includer)) &&
          (C_LIBRARY.test(includer) || !C_LIBRARY.test(included)),
      );
      for (const [, included] of found) named.add(realPathOf(included));
      verdicts.clear();
      return named.size > size;
    },
    async assemble(source) {
      await writeFile(main, includes + source);
      const assembly = join(folder, "constants.s");
      const outcome = await run(["-S", "-O0", "-g0", "-fno-lto", "-o", assembly]);
      return outcome.succeeded ? readFile(assembly, "latin1") : undefined;
    },
    async ask(source) {
      await writeFile(main, includes + source);
      const outcome = await run([...TREE, ...PROBING]);
      const start = outcome.output.search(/^\{/m);
      if (start < 0) throw failure(compiler, outcome);
      const layouts = new Layouts(outcome.output.slice(0, start));
      const lines = (includes + source).split("\n");
      const errors = outcome.messages.matchAll(/keyheap-import\.c:(\d+):(?:\d+:)? error:/g);
      const refused = Array.from(errors, ([, line]) => lines[Number(line) - 1]);
      return { tree: parseTree(outcome.output.slice(start)), layouts, refused };
    },
  };
}
