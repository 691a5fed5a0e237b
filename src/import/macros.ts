// The macros and the files of a translation unit, from what `-E -dD` prints.

export interface Macro {
  name: string;
  /** Absent for one that takes arguments. */
  body?: string;
  /** What it expands to, with or without arguments. */
  text: string;
  file: string;
  line: number;
}

export interface Preprocessed {
  /** As they stand at the end. */
  macros: Map<string, Macro>;
  /** In the order in which they were first entered. */
  files: string[];
  inclusions: [includer: string, included: string][];
}

/** A line marker has a path as a C string, with an octal escape for each byte that is not ASCII. */
function unescapePath(literal: string): string {
  const bytes = Buffer.from(literal)
    .toString("latin1")
    .replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
      code.length > 1 ? String.fromCharCode(Number.parseInt(code, 8)) : code === "t" ? "\t" : code,
    );
  return Buffer.from(bytes, "latin1").toString();
}

export function readPreprocessed(output: string): Preprocessed {
  const macros = new Map<string, Macro>();
  const files = new Set<string>();
  const inclusions: Preprocessed["inclusions"] = [];
  let file = "";
  let line = 0;
  for (const text of output.split(/\r?\n/)) {
    line++;
    if (text[0] !== "#") continue;
    const marker = /^# (\d+) "(.*)"( 1)?[ \d]*$/.exec(text);
    const [, directive, name, parameters, body] =
      /^#(define|undef) ([^\s(]+)(\(.*?\))? ?(.*)$/s.exec(text) ?? [];
    if (marker) {
      if (marker[3]) inclusions.push([file, unescapePath(marker[2])]);
      file = unescapePath(marker[2]);
      line = Number(marker[1]) - 1;
      files.add(file);
    } else if (directive === "define") {
      macros.set(name, { name, body: parameters ? undefined : body, text: body, file, line });
    } else if (directive) macros.delete(name);
  }
  return { macros, files: [...files], inclusions };
}

/** These would derail the parse of what follows, or give another value each time. */
const UNFIT = /;|\b(?:_Pragma|__(?:LINE|COUNTER|INCLUDE_LEVEL|DATE|TIME|TIMESTAMP|FILE)__)\b/;

function withoutLiterals(text: string): string {
  return text.replace(/'(?:\\.|[^'\\])+'|"(?:\\.|[^"\\])*"/g, "0");
}

/** Whether its brackets match, and it is not a list. */
function isOneExpression(text: string): boolean {
  let depth = 0;
  for (const character of text) {
    if ("([{".includes(character)) depth++;
    if (")]}".includes(character) && --depth < 0) return false;
    if (character === "," && !depth) return false;
  }
  return !depth;
}

/**
 * Whether it is safe to ask clang for its value. Clang decides whether that is a constant. Only one
 * that `mayBeStruct` can have braces, as in `(Color){ 255, 0, 0 }`.
 */
export function mayBeConstant(
  macro: Macro,
  macros: Map<string, Macro>,
  mayBeStruct = false,
): boolean {
  if (!macro.body || /^\s*(\{|do\b)/.test(macro.body)) return false;
  const reached = new Set([macro]);
  for (const { text } of reached) {
    const plain = withoutLiterals(text);
    if (!mayBeStruct && /[{}]/.test(plain)) return false;
    if (UNFIT.test(plain) || /["']/.test(plain) || !isOneExpression(plain)) return false;
    for (const word of plain.match(/[\w$]+/g) ?? []) reached.add(macros.get(word) ?? macro);
  }
  return true;
}
