// The values of `--as`, as a list of rules that each have one name and one kind.

import { readFileSync } from "node:fs";
import { ImportError } from "./error.js";

/** A file has rules as the command line does, on any number of lines. A `#` starts a comment. */
function itemsInFile(path: string): string[] {
  let text: string;
  try {
    const bytes = readFileSync(path);
    text = new TextDecoder(bytes[0] === 0xff && bytes[1] === 0xfe ? "utf-16le" : "utf-8").decode(
      bytes,
    );
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new ImportError(`--as @${path}: That file cannot be read (${code}).`);
  }
  return text
    .replace(/#.*/g, "")
    .split(/[,\r\n]/)
    .map((item) => item.trim())
    .filter(Boolean);
}

/** `@FILE` stands for the rules in that file, and `NAME=KIND+KIND` for one rule for each kind. */
export function listRules(values: string[]): string[] {
  const items = values.flatMap((value) =>
    value.startsWith("@") ? itemsInFile(value.slice(1)) : value,
  );
  return items.flatMap((item) => {
    const [, name, kinds] = /^(.+?=)(.+)$/.exec(item) ?? [];
    return kinds ? kinds.split("+").map((kind) => name + kind.trim()) : item;
  });
}

/** The names of the functions that rules say to free things with. */
export function freeingFunctionsIn(rules: string[]): string[] {
  return rules.flatMap((rule) => /=\s*owned\s*:\s*(.+)$/.exec(rule)?.[1] ?? []);
}
