// Bundles the scripts that keyheap/vite and keyheap/playwright put in a page, and writes them as
// strings. Those entries then need no path to a file, whether they are imported, required or bundled.

import { writeFileSync } from "node:fs";
import { build } from "esbuild";

/** The text of a function that runs the module's `start` with its argument and with that text. */
async function functionOf(name) {
  const { outputFiles } = await build({
    entryPoints: [`src/browser/${name}.ts`],
    bundle: true,
    minify: true,
    globalName: "bundle",
    target: "es2022",
    write: false,
  });
  return `function keyheap(config){${outputFiles[0].text}bundle.start(config,keyheap.toString())}`;
}

writeFileSync(
  "src/browser/scripts.generated.ts",
  `// Written by scripts/build-browser.mjs.

export const AGENT_SOURCE: string = ${JSON.stringify(await functionOf("agent"))};
export const BUTTON_SOURCE: string = ${JSON.stringify(await functionOf("button"))};
`,
);
