// The option that makes a Node process or worker load keyheap before its own script.

import { builtin } from "../../types/node.js";
import { folderOfKeyheap } from "../stacks.js";

/**
 * Returns `undefined` where keyheap's files are not on the disk. A worker that evaluates a string
 * ignores `--import`, so that one gets the CommonJS build.
 */
export function preloadFlag(isEvaluated: boolean): string | undefined {
  const files = builtin<typeof import("node:fs")>("node:fs");
  const paths = builtin<typeof import("node:path")>("node:path");
  const urls = builtin<typeof import("node:url")>("node:url");
  const own = folderOfKeyheap();
  if (!files || !paths || !urls || !own) return undefined;
  const folder = own.startsWith("file:") ? urls.fileURLToPath(own) : own;
  // The second place is for keyheap's own sources, which lie beside its build.
  const file = ["..", "../dist"]
    .map((build) => paths.join(folder, build, isEvaluated ? "cjs" : "esm", "cli/preload.js"))
    .find((path) => files.existsSync(path));
  return file && (isEvaluated ? `--require=${file}` : `--import=${urls.pathToFileURL(file)}`);
}

/** A copy of an environment whose NODE_OPTIONS starts with `flag`, so that it runs before the others. */
export function withNodeOption(env: NodeJS.ProcessEnv, flag: string): NodeJS.ProcessEnv {
  const [quoted, options = ""] = [JSON.stringify(flag), env.NODE_OPTIONS];
  return {
    ...env,
    NODE_OPTIONS: options.includes(quoted) ? options : `${quoted} ${options}`.trimEnd(),
  };
}
