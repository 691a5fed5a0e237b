// The name section. An engine ignores one that is damaged, and so do these.

import { FormatError, type Reader } from "./reader.js";

enum Subsection {
  Module = 0,
  Functions = 1,
}

function readSubsection<Value>(
  section: Reader | undefined,
  wanted: Subsection,
  read: (content: Reader) => Value,
): Value | undefined {
  try {
    while (section?.hasMore) {
      const [id, content] = [section.byte(), section.sized()];
      if (id === wanted) return read(content);
    }
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
  }
  return undefined;
}

export function moduleNameIn(section: Reader | undefined): string | undefined {
  return readSubsection(section, Subsection.Module, (content) => content.name());
}

export function functionNamesIn(section: Reader | undefined): Map<number, string> {
  return new Map(
    readSubsection(section, Subsection.Functions, (content) =>
      content.vector((): [number, string] => [content.unsigned(), content.name()]),
    ),
  );
}
