import { show } from "../types/error.js";
import { raise, type SourceSpan } from "./error.js";
import { integer, LARGEST_INTEGER, type RunValue, real } from "./values.js";

export const LONGEST_SOURCE = 1_000_000;
export const LONGEST_NAME = 256;

export interface SourceToken extends SourceSpan {
  /**
   * For a keyword or a symbol this is its text. The other kinds are `name`, `literal` and `end`.
   */
  readonly kind: string;
  readonly text: string;
  readonly value: RunValue;
}

const KEYWORDS = new Set("let if else while for in break continue return try catch".split(" "));
const CONSTANTS = new Map<string, RunValue>([
  ["true", true],
  ["false", false],
  ["nil", null],
]);
const ESCAPES = new Map(
  Object.entries({ n: "\n", r: "\r", t: "\t", 0: "\0", "\\": "\\", '"': '"', "'": "'" }),
);

// `\s` also matches a byte-order mark.
const SPACE = /\s+|\/\/[^\r\n]*/y;
const WORD = /[\p{ID_Start}_]\p{ID_Continue}*/uy;
const NUMBER = /0x[\da-f]+|(\d+(\.\d+)?|\.\d+)(e[+-]?\d+)?/iy;
const SYMBOL =
  /#MODULE#|#END#|:::?|!!!|\.\.|&&|\|\||\?\?|<<|>>|[-+*/%<>=!]=|[-+*/%^&|~<>=!?:;,.()[\]{}]/y;

function match(pattern: RegExp, source: string, start: number): string | undefined {
  pattern.lastIndex = start;
  return pattern.exec(source)?.[0];
}

/** Whether a script can spell `text` as the name of a function, a constant or a library. */
export function isName(text: unknown): text is string {
  if (typeof text !== "string" || text.length > LONGEST_NAME) return false;
  return match(WORD, text, 0) === text && !KEYWORDS.has(text) && !CONSTANTS.has(text);
}

/** Reads tokens on demand, so that an error is found without reading the text that follows it. */
export class Lexer {
  readonly #source: string;
  #position = 0;

  constructor(source: string) {
    this.#source = source;
    if (source.length > LONGEST_SOURCE) {
      const reason = `The source has ${source.length} characters. The limit is ${LONGEST_SOURCE}.`;
      raise("TOO_LARGE", reason, this.#span(0, 0));
    }
  }

  next(): SourceToken {
    this.#skipSpace();
    const source = this.#source;
    const start = this.#position;
    if (start === source.length) return this.#take("end", "");
    if (source[start] === '"' || source[start] === "'") return this.#string();
    const word = match(WORD, source, start);
    if (word) return this.#word(word);
    const number = match(NUMBER, source, start);
    if (number) return this.#number(number);
    const symbol = match(SYMBOL, source, start);
    if (symbol) return this.#take(symbol, symbol);
    const point = source.codePointAt(start) as number;
    const character = String.fromCodePoint(point);
    const code = `U+${point.toString(16).toUpperCase().padStart(4, "0")}`;
    const span = this.#span(start, start + character.length);
    raise("SYNTAX", `The character ${show(character)} (${code}) has no meaning here.`, span);
  }

  #span(start: number, end: number): SourceSpan {
    return { source: this.#source, start, end };
  }

  #take(kind: string, text: string, value: RunValue = null): SourceToken {
    const start = this.#position;
    this.#position += text.length;
    return { source: this.#source, start, end: this.#position, kind, text, value };
  }

  #skipSpace(): void {
    for (;;) {
      const start = this.#position;
      if (this.#source.startsWith("/*", start)) {
        const close = this.#source.indexOf("*/", start + 2);
        if (close < 0) raise("SYNTAX", "This comment has no */.", this.#span(start, start + 2));
        this.#position = close + 2;
      } else {
        const space = match(SPACE, this.#source, start);
        if (!space) return;
        this.#position += space.length;
      }
    }
  }

  #word(text: string): SourceToken {
    if (CONSTANTS.has(text)) return this.#take("literal", text, CONSTANTS.get(text));
    const token = this.#take(KEYWORDS.has(text) ? text : "name", text);
    if (text.length > LONGEST_NAME) {
      raise("TOO_LARGE", `A name can have at most ${LONGEST_NAME} characters.`, token);
    }
    return token;
  }

  #number(text: string): SourceToken {
    const start = this.#position;
    const suffix = match(WORD, this.#source, start + text.length) ?? "";
    const span = this.#span(start, start + text.length + suffix.length);
    if (suffix) raise("SYNTAX", `${show(text + suffix)} is not a number.`, span);
    const rounded = Number(text);
    if (!Number.isFinite(rounded)) raise("TOO_LARGE", "This number is too large.", span);
    if (!/^(0x|\d+$)/i.test(text)) return this.#take("literal", text, real(rounded));
    if (BigInt(text) > LARGEST_INTEGER) {
      raise("TOO_LARGE", "This integer does not fit in 64 bits. Write it as a real.", span);
    }
    return this.#take("literal", text, integer(BigInt(text), span));
  }

  #string(): SourceToken {
    const source = this.#source;
    const start = this.#position;
    let end = start + 1;
    for (; source[end] !== source[start]; end++) {
      if (source[end] === "\\") end++;
      if (end >= source.length || source[end] === "\n" || source[end] === "\r") {
        raise("SYNTAX", `This string has no closing ${source[start]}.`, this.#span(start, end));
      }
    }
    const value = source
      .slice(start + 1, end)
      .replace(/\\(?:u\{([\da-fA-F]{1,6})\}|.)/gsu, (sequence, digits, offset: number) => {
        const point = Number.parseInt(digits, 16);
        if (point <= 0x10ffff) return String.fromCodePoint(point);
        const span = this.#span(start + 1 + offset, start + 1 + offset + sequence.length);
        const reason = `${sequence} is not an escape. Write \\\\ for a backslash.`;
        return ESCAPES.get(sequence[1]) ?? raise("SYNTAX", reason, span);
      });
    return this.#take("literal", source.slice(start, end + 1), value);
  }
}
