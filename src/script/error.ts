import { widthOf } from "../report/text.js";
import { nameError, printable } from "../types/error.js";

export type ScriptErrorCode =
  // These are found while compiling.
  | "SYNTAX"
  | "TOO_LARGE"
  | "TOO_DEEP"
  | "UNKNOWN_NAME"
  | "DUPLICATE_NAME"
  | "ARGUMENT_COUNT"
  // These are found while running. A script can catch them.
  | "TYPE_MISMATCH"
  | "INVALID_VALUE"
  | "OVERFLOW"
  | "DIVISION_BY_ZERO"
  | "FAILED"
  | "HEAP"
  | "HOST"
  | "DISPOSED"
  // With these the monitor stops a run. A script cannot catch them.
  | "STEP_LIMIT"
  | "TIME_LIMIT"
  | "DEPTH_LIMIT"
  | "MEMORY_LIMIT"
  | "INTERRUPTED";

/** A stretch of a source text, in UTF-16 code units. */
export interface SourceSpan {
  readonly source: string;
  readonly start: number;
  readonly end: number;
}

/** How many characters of a long line are shown on each side of the error's start. */
const SHOWN_CHARACTERS = 60;
const LONGEST_REASON = 1000;

/** The error for any failure of a script. Its message ends with the line at fault and a caret. */
export class ScriptError extends Error {
  declare readonly name: string;
  readonly code: ScriptErrorCode;
  /** `source.slice(start, end)` is the text at fault. */
  readonly start: number;
  readonly end: number;
  /** The message without its position, for an editor that marks the text itself. */
  readonly reason: string;
  /** The text that `start` and `end` refer to. It may be another module's than the run began in. */
  declare readonly source: string;

  /** @internal */
  constructor(
    code: ScriptErrorCode,
    reason: string,
    span: SourceSpan,
    options?: { cause: unknown },
  ) {
    const short = reason.length > LONGEST_REASON ? `${reason.slice(0, LONGEST_REASON)}…` : reason;
    super(`${printable(short)}\n${excerpt(span)}`, options);
    nameError(this, "ScriptError");
    this.code = code;
    this.start = span.start;
    this.end = span.end;
    this.reason = short;
    // The source is not enumerable, so that printing the error does not print the whole script.
    Object.defineProperty(this, "source", { value: span.source });
  }
}

export function raise(code: ScriptErrorCode, reason: string, span: SourceSpan): never {
  throw new ScriptError(code, reason, span);
}

export function spanning(first: SourceSpan, last: SourceSpan): SourceSpan {
  return { source: first.source, start: first.start, end: last.end };
}

function excerpt({ source, start, end }: SourceSpan): string {
  const earlier = source.slice(0, start).split(/\r\n?|\n/);
  const before = (earlier.at(-1) as string).replace(/^\ufeff/, "");
  const [rest] = source.slice(start, start + SHOWN_CHARACTERS + 1).split(/[\r\n]/);
  const plain = (text: string): string => printable(text.replaceAll("\t", " "));
  const left = plain(
    before.length > SHOWN_CHARACTERS ? `…${before.slice(-SHOWN_CHARACTERS)}` : before,
  );
  const right = rest.length > SHOWN_CHARACTERS ? `${rest.slice(0, SHOWN_CHARACTERS)}…` : rest;
  const carets = "^".repeat(widthOf(plain(right.slice(0, end - start))) || 1);
  const line = String(earlier.length);
  const margin = " ".repeat(line.length);
  return `  ${line} | ${left}${plain(right)}\n  ${margin} | ${" ".repeat(widthOf(left))}${carets}`;
}
