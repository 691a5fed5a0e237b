import { test } from "vitest";
import { run } from "../support/compile.js";

test("generic helpers compile, and all that the API returns can be named in a declaration file", async () => {
  const options = `--ignoreConfig --strict --skipLibCheck --declaration --emitDeclarationOnly
    --rootDir . --outDir build/declarations --target es2022 --module nodenext --lib es2022,dom,esnext.disposable`;
  // It throws if the compiler has anything to say.
  await run("node_modules/.bin/tsc", [...options.split(/\s+/), "tests/types/fixtures/helpers.ts"]);
});
