// Reads a script's source map, for hosts that do not apply it to stack traces: browsers, and Node
// without --enable-source-maps. Only the script's own disk or origin is read.

import { builtin } from "../types/node.js";

export interface SourcePosition {
  file: string;
  line: number;
  column: number;
}

interface RawMap {
  sourceRoot?: string;
  sources?: (string | null)[];
  mappings?: string;
  sections?: { offset: { line: number; column: number }; map: RawMap }[];
}

/** A column of generated code, and where it came from. All count from 0. */
export type Segment = [column: number, file?: string, line?: number, sourceColumn?: number];

const DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
const CONTINUES = 32;

const linesByFile = new Map<string, Segment[][]>();

function urlOf(file: string): URL {
  if (/^[a-z][\w+.-]+:/i.test(file)) return new URL(file);
  return builtin<typeof import("node:url")>("node:url")?.pathToFileURL(file) ?? new URL(file);
}

/** Reads synchronously, because a site is resolved while its stack is still running. */
function readUrl(url: URL): string {
  if (url.protocol === "data:") {
    const data = url.href.slice(url.href.indexOf(",") + 1);
    return decodeURIComponent(url.href.includes(";base64,") ? escape(atob(data)) : data);
  }
  const files = builtin<typeof import("node:fs")>("node:fs");
  if (url.protocol === "file:" && files) {
    const path = builtin<typeof import("node:url")>("node:url")?.fileURLToPath(url.href) as string;
    return files.statSync(path).isFile() ? files.readFileSync(path, "utf8") : "";
  }
  if (files || url.origin !== location.origin) return "";
  const request = new XMLHttpRequest();
  request.open("GET", url, false);
  request.send();
  return request.status === 200 ? request.responseText : "";
}

/** A script's text, its map's text, and where that is. What cannot be read is empty. */
export function sourcesOf(file: string): { script: string; map: string; base?: URL } {
  let script = "";
  try {
    const url = urlOf(file);
    script = readUrl(url);
    const comment = script.slice(script.lastIndexOf("//# sourceMappingURL="));
    const target = /^\S+ sourceMappingURL=(\S+)\s*(\/\/.*\s*)*$/.exec(comment)?.[1];
    const mapUrl = target === undefined ? undefined : new URL(target, url);
    return {
      script,
      map: mapUrl ? readUrl(mapUrl) : "",
      base: mapUrl?.protocol === "data:" ? url : mapUrl,
    };
  } catch {
    return { script, map: "" };
  }
}

function numbersIn(segment: string): number[] {
  const numbers: number[] = [];
  let [value, scale] = [0, 1];
  for (const character of segment) {
    const digit = DIGITS.indexOf(character);
    value += (digit % CONTINUES) * scale;
    scale *= CONTINUES;
    if (digit >= CONTINUES) continue;
    numbers.push(value % 2 ? (1 - value) / 2 : value / 2);
    [value, scale] = [0, 1];
  }
  return numbers;
}

/** Bundlers invent sources that are not URLs. Such a name is kept as it is. */
function resolveSource(root: string, source: string | null, base: URL): string | undefined {
  if (typeof source !== "string") return undefined;
  try {
    const url = new URL(root + source, base);
    // A development server adds its own notes to a file's name, as in `job.ts?worker_file`.
    if (/^https?:$/.test(url.protocol)) url.search = "";
    return url.href;
  } catch {
    return source;
  }
}

function decodeMappings(
  map: RawMap,
  base: URL,
  lines: Segment[][],
  offset = { line: 0, column: 0 },
): void {
  for (const section of map.sections ?? [])
    if (section.map) decodeMappings(section.map, base, lines, section.offset);
  const root = map.sourceRoot ? map.sourceRoot.replace(/\/?$/, "/") : "";
  const files = (map.sources ?? []).map((source) => resolveSource(root, source, base));
  let [source, line, sourceColumn] = [0, 0, 0];
  map.mappings?.split(";").forEach((text, index) => {
    let column = index ? 0 : offset.column;
    lines[offset.line + index] ??= [];
    for (const segment of text ? text.split(",") : []) {
      const [columns, ...origin] = numbersIn(segment);
      column += columns;
      source += origin[0] ?? 0;
      line += origin[1] ?? 0;
      sourceColumn += origin[2] ?? 0;
      // A damaged segment can give a negative number, and then says nothing of the place.
      const isMapped = origin.length >= 3 && line >= 0 && sourceColumn >= 0;
      lines[offset.line + index].push(
        isMapped ? [column, files[source], line, sourceColumn] : [column],
      );
    }
  });
}

/** The segments of each line of a script. `base` is the map's own URL. Throws if it is not JSON. */
export function parseSourceMap(text: string, base: URL): Segment[][] {
  const lines: Segment[][] = [];
  // A map may start with a byte-order mark, or with a line that keeps it from running as a script.
  decodeMappings(JSON.parse(text.slice(text.indexOf("{"))), base, lines);
  return lines;
}

function mappingsOf(file: string): Segment[][] {
  let lines = linesByFile.get(file);
  if (lines) return lines;
  lines = [];
  try {
    const { map, base } = sourcesOf(file);
    if (base) lines = parseSourceMap(map, base);
  } catch {
    lines = [];
  }
  linesByFile.set(file, lines);
  return lines;
}

/**
 * Where a place in evaluated code came from. Such code has no file: a bundle has it as a string on one
 * line, which ends with its `sourceURL` and may have its map, as with webpack's `eval-source-map`.
 */
export function originOfEvaluated(place: SourcePosition, bundles: () => string[]): SourcePosition {
  if (!linesByFile.has(place.file)) {
    const lines = bundles()
      .map((bundle) => evaluatedLines(place.file, bundle))
      .find(({ length }) => length);
    linesByFile.set(place.file, lines ?? []);
  }
  return originOf(place);
}

function evaluatedLines(name: string, bundle: string): Segment[][] {
  const { script } = sourcesOf(bundle);
  const nameAt = script.indexOf(`sourceURL=${name}\\n`);
  const end = script.indexOf("\n", nameAt);
  const line =
    nameAt < 0 ? "" : script.slice(script.lastIndexOf("\n", nameAt) + 1, end < 0 ? undefined : end);
  const url = line.match(/(?<=sourceMappingURL=)data:[^\\"'\s]+/g)?.at(-1);
  try {
    return url ? parseSourceMap(readUrl(new URL(url)), urlOf(bundle)) : [];
  } catch {
    return [];
  }
}

/** Where a place in a script came from, or the place itself if the script does not say. */
export function originOf(
  place: SourcePosition,
  lines: Segment[][] = mappingsOf(place.file),
): SourcePosition {
  const segments = lines[place.line - 1];
  const [, file, line = 0, column = 0] =
    segments?.findLast(([start]) => start < place.column) ?? [];
  return file === undefined ? place : { file, line: line + 1, column: column + 1 };
}

export function forgetSourceMaps(): void {
  linesByFile.clear();
}
