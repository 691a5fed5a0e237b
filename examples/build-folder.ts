import { mkdirSync } from "node:fs";
import { fileURLToPath } from "node:url";

/** Where an example puts what it compiles. */
export function buildFolder(example: string): string {
  const folder = fileURLToPath(new URL(`../build/examples/${example}/`, import.meta.url));
  mkdirSync(folder, { recursive: true });
  return folder;
}
