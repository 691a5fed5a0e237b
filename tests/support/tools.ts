import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

const otherNames: Record<string, string[]> = {
  chromium: ["chromium-browser", "google-chrome"],
  firefox: ["firefox-esr"],
};

/** The path of a program on PATH. CI must skip nothing, so there a missing program is an error. */
export function findTool(name: string): string | undefined {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const found = [name, ...(otherNames[name] ?? [])]
    .flatMap((file) => folders.map((folder) => join(folder, file)))
    .find((path) => existsSync(path));
  if (found) return found;
  if (process.env.CI) throw new Error(`${name} is not on PATH, and CI is set`);
  console.warn(`Skipping what needs ${name}: it is not on PATH.`);
  return undefined;
}
