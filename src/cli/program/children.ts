// A child process is watched because it inherits two environment variables. This file adds them for
// a child that is given an environment of its own.

import childProcess, { ChildProcess } from "node:child_process";
import { writeFileSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { basename, join } from "node:path";
import { withNodeOption } from "../../library/workers/preload.js";
import { EXPECTED_ENDING, type RunSettings, SETTINGS } from "../protocol.js";

/** Programs that run JavaScript. If one of them never starts a watcher, the report says so. */
const RUNTIME = /^(node|nodejs|bun|deno)(\.exe)?$/;
/** With these Node could not read keyheap's files, and would refuse to start. */
const SANDBOX = /^--(experimental-)?permission$/;

/** What Node passes to the one method that starts every asynchronous child. */
interface SpawnOptions {
  file: string;
  args?: string[];
  envPairs?: string[];
}

export function environmentFor(settings: RunSettings, env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  // A `keyheap run` inside the program has settings of its own for its children.
  return {
    ...withNodeOption(env, settings.preload),
    [SETTINGS]: env[SETTINGS] ?? JSON.stringify(settings),
  };
}

export function passOnToChildren(settings: RunSettings): void {
  const prototype = ChildProcess.prototype as ChildProcess & {
    spawn(options: SpawnOptions): unknown;
  };
  const { spawn } = prototype;
  prototype.spawn = function (options) {
    const { file, args = [], envPairs = [] } = options;
    const given = Object.fromEntries(envPairs.map((pair) => pair.split(/(?<=.)=(.*)/s, 2)));
    const env = args.some((arg) => SANDBOX.test(arg))
      ? withoutKeyheap(settings, given)
      : environmentFor(settings, given);
    const result = spawn.call(this, {
      ...options,
      envPairs: Object.entries(env).map((pair) => pair.join("=")),
    });
    const runsScript =
      RUNTIME.test(basename(file)) && args.slice(1).some((arg) => !arg.startsWith("-"));
    if (runsScript && this.pid) expect(settings, this, args);
    return result;
  };

  type Sync = (...parameters: unknown[]) => unknown;
  const exported = childProcess as unknown as Record<string, Sync>;
  for (const name of ["spawnSync", "execSync", "execFileSync"]) {
    const original = exported[name];
    exported[name] = (...parameters) =>
      original(
        ...parameters.map((parameter) => {
          const env = (parameter as { env?: NodeJS.ProcessEnv } | undefined)?.env;
          return env ? { ...(parameter as object), env: environmentFor(settings, env) } : parameter;
        }),
      );
  }
  syncBuiltinESMExports();
}

function withoutKeyheap({ preload }: RunSettings, env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return { ...env, NODE_OPTIONS: env.NODE_OPTIONS?.replace(JSON.stringify(preload), "") ?? "" };
}

/** A child that fails or is killed may never have got as far as its script, so it is not counted. */
function expect({ folder }: RunSettings, child: ChildProcess, args: string[]): void {
  child.once("exit", (code) => {
    try {
      if (code === 0)
        writeFileSync(join(folder, child.pid + EXPECTED_ENDING), JSON.stringify(args.join(" ")));
    } catch {
      // The command has finished, and has removed its folder.
    }
  });
}
