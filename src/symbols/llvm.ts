// Asks LLVM's tools what a module's DWARF says, and what a mangled name means. They come with clang,
// Emscripten and the WASI SDK, and they keep up with both formats. Where they are missing, as in a
// browser, every function here returns nothing, and frames keep the names that the module gives them.

import { builtin } from "../types/node.js";

const TIMEOUT_MILLISECONDS = 30_000;
const MOST_OUTPUT_BYTES = 256 << 20;

/** One function at a place in the source. A place in inlined code has several, innermost first. */
export interface SourceFrame {
  name: string;
  /** `file:line:column`, if the compiler recorded a line. */
  place: string | undefined;
}

const files = (): typeof import("node:fs") | undefined => builtin("node:fs");
const paths = (): typeof import("node:path") | undefined => builtin("node:path");

/** Looks on PATH, where Debian adds a version to the name, and then in the two SDKs. */
function findTool(name: string): string | undefined {
  const [fs, path] = [files(), paths()];
  if (!fs || !path) return undefined;
  const { PATH = "", EMSDK, WASI_SDK_PATH } = process.env;
  const folders = [
    ...PATH.split(path.delimiter),
    EMSDK && `${EMSDK}/upstream/bin`,
    WASI_SDK_PATH && `${WASI_SDK_PATH}/bin`,
  ];
  const pattern = new RegExp(`^${name}(-\\d+|\\.exe)?$`);
  for (const folder of folders) {
    try {
      const found =
        folder &&
        path.isAbsolute(folder) &&
        fs.readdirSync(folder).find((file) => pattern.test(file));
      if (found) return path.join(folder, found);
    } catch {
      // PATH may name a folder that does not exist.
    }
  }
  return undefined;
}

function runTool(tool: string, args: string[], lines: string[]): string[] {
  const { stdout } =
    builtin<typeof import("node:child_process")>("node:child_process")?.spawnSync(tool, args, {
      input: `${lines.join("\n")}\n`,
      encoding: "utf8",
      timeout: TIMEOUT_MILLISECONDS,
      maxBuffer: MOST_OUTPUT_BYTES,
      // With this set, the symbolizer would look for debug information on the network.
      env: { ...process.env, DEBUGINFOD_URLS: "" },
    }) ?? {};
  return stdout?.trimEnd().split(/\r?\n/) ?? [];
}

/** For each address, which counts from the start of the code section, the frames that DWARF gives. */
export function lookUpAddresses(module: Uint8Array, addresses: number[]): SourceFrame[][] {
  const [tool, fs, path] = [findTool("llvm-symbolizer"), files(), paths()];
  const system = builtin<typeof import("node:os")>("node:os");
  if (!tool || !fs || !path || !system) return [];
  let folder: string | undefined;
  try {
    folder = fs.mkdtempSync(path.join(system.tmpdir(), "keyheap-"));
    const file = path.join(folder, "module.wasm");
    fs.writeFileSync(file, module);
    // Each answer is pairs of lines, a function and then its place, and ends with an empty line.
    const output = runTool(
      tool,
      [`--obj=${file}`, "--inlines", "--no-demangle"],
      addresses.map(String),
    );
    return output
      .join("\n")
      .split("\n\n")
      .map((answer) =>
        Array.from(answer.matchAll(/(.+)\n(.+)/g), ([, name, place]) => ({
          name: name === "??" ? "" : name,
          place: /^\?\?|:0:\d+$/.test(place) ? undefined : place,
        })),
      );
  } catch {
    return [];
  } finally {
    if (folder) fs.rmSync(folder, { recursive: true, force: true });
  }
}

/** Demangles names of C++, and of Rust's newer mangling. */
export function demangleAll(names: string[]): string[] {
  const tool = findTool("llvm-cxxfilt") ?? findTool("c\\+\\+filt");
  try {
    // `-n` keeps the leading underscore, which the tool drops by default on macOS.
    const demangled = tool ? runTool(tool, ["-n"], names) : [];
    return demangled.length === names.length ? demangled : [];
  } catch {
    return [];
  }
}
