// The comments beside a declaration. They come from the file, since clang's tree has none for a
// macro, loses their layout, and garbles what is not UTF-8.

import { readFileSync } from "node:fs";

interface Comment {
  start: number;
  end: number;
}

const TOKEN = /\/\*[\s\S]*?\*\/|\/\/[^\r\n]*|"(?:\\.|[^"\\\r\n])*"|'(?:\\.|[^'\\\r\n])*'/g;
const LINE_END = /\r\n?|\n/g;
const BYTE_ORDER_MARK = /^\xef\xbb\xbf/;

function decodeComment(bytes: string): string {
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(Buffer.from(bytes, "latin1"));
  } catch {
    return bytes;
  }
}

/** The lines of comments without their frames and their common indentation. */
function tidy(comments: string[]): string[] {
  const lines = comments.flatMap((comment) => {
    if (comment.startsWith("//")) return comment.replace(/^\/\/[/!]*<?/, "");
    const [first, ...rest] = comment.replace(/^\/\*[*!]*<?|\**\*?\/$/g, "").split(LINE_END);
    // A long comment may have lost its frame on some lines.
    const isFramed = 2 * rest.filter((line) => /^\s*(\*|$)/.test(line)).length > rest.length;
    return [
      first.trim(),
      ...dedent(rest.map((line) => line.replace(isFramed ? /^\s*\*+/ : /^/, ""))),
    ];
  });
  const text = dedent(lines)
    .map((line) => (/^\s*([-=*#/_~+]{4,}|@[{}])\s*$/.test(line) ? "" : line.trimEnd()))
    .join("\n")
    .replace(/[\\@]brief\s+/, "")
    .replace(/\n{3,}/g, "\n\n")
    .replace(/^\s+|\s+$/g, "");
  return text ? text.split("\n") : [];
}

function dedent(lines: string[]): string[] {
  const indent = lines.reduce(
    (least, line) => (line.trim() ? Math.min(least, line.search(/\S/)) : least),
    Number.POSITIVE_INFINITY,
  );
  return lines.map((line) => line.slice(indent).replaceAll("\t", "  "));
}

export class SourceFile {
  /** A character for each byte, so that clang's offsets index it. */
  readonly #text: string;
  readonly #lines: number[];
  readonly #starting = new Map<number, Comment>();
  readonly #ending = new Map<number, Comment>();

  constructor(path: string) {
    let text = "";
    try {
      text = readFileSync(path, "latin1").replace(BYTE_ORDER_MARK, "   ");
    } catch {
      // Clang also names what is no file, such as <built-in>, or what a #line says.
    }
    this.#text = text;
    this.#lines = [0, ...Array.from(text.matchAll(LINE_END), (end) => end.index + end[0].length)];
    for (const { 0: token, index: start } of text.matchAll(TOKEN)) {
      if (token[0] !== "/") continue;
      const comment = { start, end: start + token.length };
      this.#starting.set(start, comment);
      this.#ending.set(comment.end, comment);
    }
  }

  /** The code from `start` to the next comma, semicolon, comment or line. */
  lineFrom(start: number): string {
    return this.#text.slice(start, start + 200).split(/[,;}/\r\n]/, 1)[0];
  }

  textBetween(start: number, end: number): string {
    return decodeComment(this.#text.slice(start, end));
  }

  /** Where the `#define` of `name` on a line starts and where its text ends. */
  findDefinition(name: string, line: number): [start: number, end: number] {
    const start = this.#lines[line - 1] ?? this.#text.length;
    const definition =
      /[ \t]*#\s*define\s+([^\s(/\\]+)(?:\\(?:\r\n?|\n)|'(?:\\.|[^'\\])'|(?!\/[/*])[^\r\n])*/y;
    definition.lastIndex = start;
    const [text = "", found] = definition.exec(this.#text) ?? [];
    return found && decodeComment(found) === name ? [start, start + text.length] : [start, start];
  }

  /** Whether the macro that is defined at `start` only keeps the file from being read twice. */
  isGuard(name: string, start: number): boolean {
    if (start > 20_000 || !/_H(?![A-Z])|INCLUDED/i.test(name)) return false;
    const [, guard] =
      /^\s*#\s*ifndef\s+(\w+)\s*$/.exec(this.#text.slice(0, start).replace(TOKEN, "")) ?? [];
    return guard === name;
  }

  /** The comments that stand alone directly above `start`, then those that follow `end` on its line. */
  commentsAround(start: number, end: number): string[] {
    if (start === end) return [];
    const [above, after] = [this.#above(start), this.#after(end)].map((comments) =>
      tidy(comments.map((comment) => decodeComment(this.#text.slice(comment.start, comment.end)))),
    );
    return above.length && after.length ? [...above, "", ...after] : [...above, ...after];
  }

  /** Whether there is an empty line above `start` and its comments. */
  startsGroup(start: number): boolean {
    return this.#spaceBefore(this.#above(start)[0]?.start ?? start)[1] > 1;
  }

  /** Where the white space before `offset` starts, and how many lines end in it. */
  #spaceBefore(offset: number): [start: number, lineEnds: number] {
    let start = offset;
    while (start && /[ \t\r\n\f]/.test(this.#text[start - 1])) start--;
    return [start, this.#text.slice(start, offset).match(LINE_END)?.length ?? 0];
  }

  #above(start: number): Comment[] {
    const comments: Comment[] = [];
    for (let offset = start; ; ) {
      const [end, lineEnds] = this.#spaceBefore(offset);
      const comment = this.#commentEndingAt(end, offset);
      if (!comment || lineEnds > 1) return comments;
      const [before, breaks] = this.#spaceBefore(comment.start);
      const opening = this.#text.slice(comment.start, comment.start + 4);
      const isTrailing = (before && !breaks && lineEnds) || /^\/[*/][*/!]</.test(opening);
      if (isTrailing) return comments;
      // Only line comments run on. A block comment above another is about something else.
      const isLine = opening[1] === "/";
      if (isLine || !comments.length) comments.unshift(comment);
      if (!isLine) return comments;
      offset = comment.start;
    }
  }

  /** A line comment may end in white space. */
  #commentEndingAt(from: number, to: number): Comment | undefined {
    let comment: Comment | undefined;
    for (let end = from; !comment && end <= to; end++) comment = this.#ending.get(end);
    return comment;
  }

  #after(end: number): Comment[] {
    const gap = /[ \t]*[;,]?[ \t]*/y;
    gap.lastIndex = end;
    gap.test(this.#text);
    const comment = this.#starting.get(gap.lastIndex);
    if (!comment) return [];
    // With code after it on the line, it is about that code.
    const lineEnd = /[ \t]*(?:[\r\n}]|$)/y;
    lineEnd.lastIndex = comment.end;
    return lineEnd.test(this.#text) ? [comment] : [];
  }
}
