import { execFile } from "node:child_process";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

export interface RunOptions {
  cwd?: string;
  env?: NodeJS.ProcessEnv;
}

/** Runs a program and returns what it printed. If it fails, the error holds all of its output. */
export function run(program: string, args: string[], options: RunOptions = {}): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile(program, args, { maxBuffer: 2 ** 28, ...options }, (error, stdout) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`));
      else resolve(stdout);
    });
  });
}

/** Calls `work` with a new folder that holds `files`, and removes the folder afterwards. */
export async function inFolder<Result>(
  files: Record<string, string>,
  work: (folder: string) => Promise<Result>,
): Promise<Result> {
  const folder = await mkdtemp(join(tmpdir(), "keyheap-"));
  try {
    for (const [name, text] of Object.entries(files)) await writeFile(join(folder, name), text);
    return await work(folder);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/**
 * Compiles C with clang and wasi-libc to a module with no `main`. A function is exported by
 * `__attribute__((export_name("f")))` or by the flag `-Wl,--export=f`.
 */
export function compileC(source: string, flags: string[] = []): Promise<Uint8Array<ArrayBuffer>> {
  return inFolder({ "guest.c": source }, async (cwd) => {
    const target = ["--target=wasm32-wasi", "-mexec-model=reactor", "-O2"];
    await run("clang", [...target, ...flags, "guest.c", "-o", "guest.wasm"], { cwd });
    return new Uint8Array(await readFile(join(cwd, "guest.wasm")));
  });
}

/** Instantiates a module that makes no system call, and runs its constructors. */
export function instantiate<Exports>(
  binary: Uint8Array<ArrayBuffer>,
  imports: WebAssembly.Imports = {},
): Exports {
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(binary), imports);
  (exports._initialize as (() => void) | undefined)?.();
  return exports as Exports;
}
