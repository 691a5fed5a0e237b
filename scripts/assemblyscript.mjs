import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import asc from "assemblyscript/asc";

/** Runs the AssemblyScript compiler and returns the module. `sources` are files held in memory. */
export async function compileAssemblyScript(args, sources = {}) {
  let binary;
  // Without this the compiler would apply the heap's own asconfig.json to a guest.
  const config = args.includes("--config") ? [] : ["--config", "none.json"];
  const { error, stderr } = await asc.main([...config, ...args, "--outFile", "module.wasm"], {
    async readFile(name, baseDir) {
      if (name === "none.json") return "{}";
      return sources[name] ?? readFile(resolve(baseDir, name), "utf8").catch(() => null);
    },
    writeFile(name, contents) {
      if (name.endsWith(".wasm")) binary = contents;
    },
  });
  if (error) throw new Error(`${error.message}\n${stderr}`);
  return binary;
}
