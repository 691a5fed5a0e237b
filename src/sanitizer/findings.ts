// What the sanitizer has found, and the words for it.

import { HeapError, type HeapErrorCode, hex, printable } from "../types/error.js";

/** Where something happened: the line of JavaScript, and the wasm functions, innermost first. */
export interface FaultPlace {
  site: string | undefined;
  functions: string[];
}

/** What is known of a block. */
export interface BlockStory {
  address: number;
  size: number;
  /** The class of the object in it, if a binding layer made one. */
  type: string | undefined;
  allocated: FaultPlace | undefined;
  /** Present once the block has been freed. */
  freed: FaultPlace | undefined;
}

/** It is plain data, so that it can go to another process. */
export interface SanitizerFinding {
  code: HeapErrorCode;
  library: string;
  /** A clause, such as "read of 4 bytes at the start of a block (16 bytes)". */
  summary: string;
  /** What happened where, the latest first. */
  places: [label: string, place: FaultPlace][];
}

const MOST_FUNCTIONS = 8;
const findingsByError = new WeakMap<object, SanitizerFinding>();

export function countBytes(count: number): string {
  return `${count.toLocaleString("en-US")} ${count === 1 ? "byte" : "bytes"}`;
}

export function nameBlock({ type, size }: BlockStory): string {
  const name = type ?? "block";
  return `${/^[aeiou]/i.test(name) ? "an" : "a"} ${name} (${countBytes(size)})`;
}

/** Where an address lies, in relation to a block. */
export function locateIn(block: BlockStory | undefined, address: number): string {
  if (!block) return `at ${hex(address)}`;
  const offset = address - block.address;
  const past = offset - block.size;
  const name = nameBlock(block);
  if (offset < 0) return `at offset ${offset}, before the start of ${name}`;
  if (past === 0) return `just past the end of ${name}`;
  if (past > 0) return `at offset ${offset.toLocaleString("en-US")}, past the end of ${name}`;
  return offset
    ? `at offset ${offset.toLocaleString("en-US")} of ${name}`
    : `at the start of ${name}`;
}

export function placesOf(block: BlockStory | undefined): SanitizerFinding["places"] {
  const places: SanitizerFinding["places"] = [];
  if (block?.freed) places.push(["freed", block.freed]);
  if (block?.allocated) places.push(["allocated", block.allocated]);
  return places;
}

/** `shorten` may make a site easier to read. */
export function printFinding(
  { code, library, summary, places }: SanitizerFinding,
  shorten = (site: string): string => site,
): string {
  const lines = places.flatMap(([label, { site, functions }]) => [
    `  ${label.padEnd(9)}  ${site === undefined ? "at an unknown line" : shorten(site)}`,
    ...functions.slice(0, MOST_FUNCTIONS).map((name) => `${" ".repeat(15)}in ${name}`),
  ]);
  return [`${code} in ${library}: ${summary}`, ...lines].map(printable).join("\n");
}

export function errorOf(finding: SanitizerFinding): HeapError {
  const error = new HeapError(finding.code, "");
  // The constructor would escape the line breaks.
  const [heading, ...frames] = `${error.stack}`.split("\n");
  error.message = printFinding(finding);
  if (/^\w*Error\b/.test(heading))
    error.stack = [`HeapError: ${error.message}`, ...frames].join("\n");
  attachFinding(error, finding);
  return error;
}

export function attachFinding(error: object, finding: SanitizerFinding): void {
  findingsByError.set(error, finding);
}

/** The finding behind an error that the sanitizer threw, or added to. */
export function findingOf(error: unknown): SanitizerFinding | undefined {
  return findingsByError.get(error as object);
}
