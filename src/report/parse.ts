import { fail, refuse, show } from "../types/error.js";
import { cutShort, decodeText, positionIn } from "./encoding.js";
import type { Snapshot } from "./model.js";
import { formatBytes } from "./text.js";
import { FORMAT, notSnapshot, validateSnapshot } from "./validate.js";

/** 500 MiB: just under the longest string that V8 can hold. */
const LARGEST_SNAPSHOT = 524_288_000;

const HOW_TO_SAVE = "Save JSON.stringify(heap.snapshot())";

/** For a reader that knows a file's size before it reads the file. */
export function checkSnapshotSize(bytes: number): void {
  if (bytes <= LARGEST_SNAPSHOT) return;
  fail(
    "INVALID_VALUE",
    `This snapshot is too large: the limit is ${formatBytes(LARGEST_SNAPSHOT)}. Take it with { bytes: 0 } or { since }.`,
  );
}

/**
 * Reads and checks a saved snapshot. Bytes may be UTF-8, UTF-16 or UTF-32, with or without a
 * byte-order mark. Throws a `HeapError` that says what is wrong with anything else.
 */
export function parseSnapshot(input: string | Uint8Array | ArrayBuffer): Snapshot {
  // Tools that each add a byte-order mark can leave several, and `trim` takes them all.
  const text = toText(input).trimEnd();
  const json = text.trimStart();
  if (!json) notSnapshot("it is empty");
  if (!json.startsWith("{") || !json.includes(`"${FORMAT}"`)) explainOtherFile(json);
  let value: unknown;
  try {
    value = JSON.parse(json);
  } catch (error) {
    explainSyntax(text, error as Error);
  }
  return validateSnapshot(value);
}

function toText(input: unknown): string {
  if (typeof input === "string") {
    checkSnapshotSize(input.length);
    return input;
  }
  // A test runner's sandbox has classes of its own, so `instanceof` cannot be trusted.
  const isBuffer = Object.prototype.toString.call(input) === "[object ArrayBuffer]";
  const view = isBuffer ? new Uint8Array(input as ArrayBuffer) : input;
  if (!ArrayBuffer.isView(view)) refuse("The argument of parseSnapshot", "text or bytes", input);
  checkSnapshotSize(view.byteLength);
  return decodeText(new Uint8Array(view.buffer, view.byteOffset, view.byteLength));
}

function explainOtherFile(text: string): never {
  const start = text.slice(0, 200).replace(/\s/g, "");
  if (start.startsWith('{"snapshot":{')) {
    notSnapshot("it is a .heapsnapshot, which opens in the Memory panel of Chrome DevTools");
  }
  if (start.startsWith('[{"address"')) notSnapshot(`it holds rows of heap.dump(). ${HOW_TO_SAVE}`);
  if (/^\{format:/.test(start) || start === "[objectObject]") {
    notSnapshot(`it is a printed object and not JSON. ${HOW_TO_SAVE}`);
  }
  if (/^["'`]\{/.test(start)) notSnapshot("it is JSON inside a quoted string. Save it unquoted");
  if (!start.startsWith("{")) notSnapshot(`it starts with ${show(text.slice(0, 30))}`);
  if (`{"format":"${FORMAT}"`.startsWith(start)) cutShort("it ends in its first field");
  notSnapshot(`it has no "format": "${FORMAT}"`);
}

/** Engines word their syntax errors differently, so the common causes are found by a scan. */
function explainSyntax(text: string, error: Error): never {
  const end = endOfValue(text);
  if (end < 0) cutShort(`it ends at ${positionIn(text, text.length)}, with brackets still open`);
  if (end < text.length && isJson(text.slice(0, end).trimStart())) {
    const next = text.length - text.slice(end).trimStart().length;
    fail(
      "INVALID_VALUE",
      `More text follows this snapshot, at ${positionIn(text, next)}. A file holds one snapshot and nothing else.`,
    );
  }
  fail("INVALID_VALUE", `This snapshot is damaged: it is not valid JSON (${error.message}).`);
}

/** The offset after the bracket that closes the first one, or -1. */
function endOfValue(text: string): number {
  let depth = 0;
  let isInString = false;
  for (let at = 0; at < text.length; at++) {
    const character = text[at];
    if (character === '"') isInString = !isInString;
    else if (isInString) {
      if (character === "\\") at++;
      // JSON has no line break in a string, so the fault is here and not at the end.
      else if (character === "\n") return at;
    } else if (character === "{" || character === "[") depth++;
    else if ((character === "}" || character === "]") && --depth === 0) return at + 1;
  }
  return -1;
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
