// Binds the system's sqlite3.h, as a build step would, and then runs the program that uses it.
// On Debian: apt install clang wasi-libc libsqlite3-dev.

import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const pathOf = (name: string): string => fileURLToPath(new URL(name, import.meta.url));

// In a project that has installed keyheap:
//   npx keyheap import sqlite3.h --functions -o sqlite3.generated.ts --as @sqlite3.rules
const keyheap = pathOf("../../dist/esm/cli/index.js");
const options = ["-o", pathOf("sqlite3.generated.ts"), "--as", `@${pathOf("sqlite3.rules")}`];
const command = [keyheap, "import", "sqlite3.h", "--functions", ...options];
execFileSync(process.execPath, command, { stdio: "inherit" });

await import("./query.js");
