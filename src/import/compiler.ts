// Finds a C compiler for wasm32, and runs it.

import { spawn } from "node:child_process";
import { existsSync, readdirSync, statSync } from "node:fs";
import { basename, delimiter, dirname, join } from "node:path";
import { ImportError } from "./error.js";

export interface Compiler {
  program: string;
  /** The target and where its headers are. A user's flags come after, and so override them. */
  flags: string[];
}

export interface CompilerOutcome {
  succeeded: boolean;
  output: string;
  messages: string;
}

/** An engine's longest string is about twice this. */
const MOST_OUTPUT = 500 << 20;
const DEBIAN_HEADERS = "/usr/include";

const HOW_TO_GET_ONE = `Install one of these:
  Debian, Ubuntu  apt install clang wasi-libc
  any system      wasi-sdk, from https://github.com/WebAssembly/wasi-sdk, and set WASI_SDK_PATH
  any system      Emscripten, from https://emscripten.org, and put emcc on PATH`;

function isFile(path: string): boolean {
  return existsSync(path) && statSync(path).isFile();
}

function findProgram(name: string): string | undefined {
  const folders = basename(name) === name ? (process.env.PATH ?? "").split(delimiter) : [""];
  const endings = process.platform === "win32" ? [".exe", ".bat", ""] : [""];
  return folders
    .flatMap((folder) => endings.map((ending) => join(folder, name + ending)))
    .find(isFile);
}

function sdkFolders(): string[] {
  return [process.env.WASI_SDK_PATH || [], "/opt/wasi-sdk"].flat();
}

function findWasiHeaders(program: string): string[] {
  const beside = [dirname(dirname(program)), ...sdkFolders()];
  const sysroot = [
    process.env.WASI_SYSROOT || [],
    beside.map((folder) => join(folder, "share", "wasi-sysroot")),
  ]
    .flat()
    .find((folder) => existsSync(join(folder, "include")));
  // Later releases of wasi-libc have a folder for each version of WASI.
  const root = sysroot ? join(sysroot, "include") : DEBIAN_HEADERS;
  const isRenamed =
    !existsSync(join(root, "wasm32-wasi")) && existsSync(join(root, "wasm32-wasip1"));
  const target = isRenamed ? "wasm32-wasip1" : "wasm32-wasi";
  return [
    `--target=${target}`,
    ...(sysroot ? [`--sysroot=${sysroot}`] : []),
    "-idirafter",
    join(root, target),
  ];
}

/** A system's libraries have their headers here, and some their configuration in a subfolder. */
function findSystemHeaders(): string[] {
  if (!existsSync(DEBIAN_HEADERS)) return [];
  const subfolders = readdirSync(DEBIAN_HEADERS).filter((name) => name.includes("-linux-"));
  return ["", ...subfolders].map((name) => `-idirafter${join(DEBIAN_HEADERS, name)}`);
}

function compilerAt(program: string): Compiler {
  const own = basename(program).startsWith("emcc") ? [] : findWasiHeaders(program);
  return { program, flags: [...own, ...findSystemHeaders()] };
}

/** The one that was asked for, or else those that there are, in the order in which to try them. */
export function findCompilers(wanted?: string): Compiler[] {
  const clangs = ["clang", ...sdkFolders().map((folder) => join(folder, "bin", "clang"))];
  const programs =
    wanted === undefined
      ? [clangs.map(findProgram).find(Boolean), findProgram("emcc")]
      : [findProgram(wanted)];
  const found = programs.filter((program) => program !== undefined);
  if (found.length) return found.map(compilerAt);
  const fault =
    wanted === undefined
      ? "Reading a header needs clang or emcc, and neither is on PATH."
      : `There is no compiler ${JSON.stringify(wanted)}.`;
  throw new ImportError(`${fault} ${HOW_TO_GET_ONE}`);
}

export function runCompiler(
  { program, flags }: Compiler,
  args: string[],
): Promise<CompilerOutcome> {
  // On Windows emcc is a batch file, which only a shell can start. It wraps this script.
  const command = program.endsWith(".bat")
    ? [process.env.EMSDK_PYTHON ?? "python", program.replace(/bat$/, "py")]
    : [program];
  const child = spawn(command[0], [...command.slice(1), ...flags, ...args], {
    stdio: ["ignore", "pipe", "pipe"],
  });
  return new Promise((resolve, reject) => {
    const output: Buffer[] = [];
    const messages: Buffer[] = [];
    let size = 0;
    child.stdout.on("data", (chunk: Buffer) => {
      size += chunk.length;
      if (size <= MOST_OUTPUT) return void output.push(chunk);
      output.length = 0;
      child.stdout.destroy();
      child.kill();
      reject(new ImportError("The headers' syntax tree passes 500 MiB. Import fewer at a time."));
    });
    child.stderr.on("data", (chunk: Buffer) => messages.push(chunk));
    child.on("error", (error) => reject(new ImportError(`${program}: ${error.message}`)));
    child.on("close", (code) =>
      resolve({
        succeeded: code === 0,
        output: Buffer.concat(output).toString(),
        messages: Buffer.concat(messages).toString(),
      }),
    );
  });
}
