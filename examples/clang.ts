import { execFileSync } from "node:child_process";
import { join } from "node:path";

/** Builds a library for WASI. wasi-sdk's clang knows its target, and Debian's has to be told. */
export function clang(args: string[]): void {
  const sdk = process.env.WASI_SDK_PATH;
  const program = sdk ? join(sdk, "bin", "clang") : "clang";
  const own = execFileSync(program, ["-print-target-triple"], { encoding: "utf8" });
  const target = own.startsWith("wasm32") ? [] : ["--target=wasm32-wasi"];
  execFileSync(program, [...target, "-mexec-model=reactor", "-O2", ...args]);
}
