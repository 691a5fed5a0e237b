import { fileURLToPath } from "node:url";
import { build } from "esbuild";

function pathOf(relative: string): string {
  return fileURLToPath(new URL(relative, import.meta.url));
}

/** A file of fixtures/ with all that it imports, as one script. */
export async function bundle(fixture: string, platform: "browser" | "node"): Promise<string> {
  const { outputFiles } = await build({
    entryPoints: [pathOf(`fixtures/${fixture}`)],
    alias: {
      keyheap: pathOf("../../src/index.ts"),
      "keyheap/script": pathOf("../../src/script/index.ts"),
    },
    bundle: true,
    write: false,
    target: "es2022",
    platform,
  });
  return outputFiles[0].text;
}
