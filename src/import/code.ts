// TypeScript as a tree, and its layout on the page. All text from a header passes through here.

import { printable } from "../types/error.js";

export const WIDTH = 100;

/** These can be exported, but no constant of a module can have their names. */
export const RESERVED: Set<string> = new Set(
  `arguments await break case catch class const continue debugger default delete do else enum eval
  export extends false finally for function if implements import in instanceof interface let new
  null package private protected public return static super switch this throw true try typeof var
  void while with yield undefined globalThis Object exports require module __esModule`.split(/\s+/),
);

/** A name that is settled only when the whole module is known. */
export interface OutputName {
  /** What the module would like to call it. */
  wanted: string;
  local?: string;
  /** Whether its name is also that of its TypeScript type, which otherwise needs `typeof`. */
  isTypeName?: boolean;
}

export interface OutputProperty {
  key: string;
  value: OutputExpression;
  comment?: string[];
}

export type OutputExpression =
  | { kind: "literal"; text: string }
  | { kind: "name"; binding: OutputName }
  | { kind: "call"; callee: OutputName; operands: OutputExpression[] }
  | { kind: "frozen"; value: OutputExpression }
  | { kind: "thunk"; result: OutputExpression }
  | { kind: "list"; items: OutputExpression[] }
  | { kind: "object"; entries: OutputProperty[] };

export function literal(value: string | number | boolean | null): OutputExpression {
  return { kind: "literal", text: printable(JSON.stringify(value)) };
}

export function isIdentifier(name: string): boolean {
  return /^[\p{ID_Start}_$][\p{ID_Continue}$]*$/u.test(name);
}

export function printComment(lines: string[], indent: string): string {
  const safe = lines.map((line) =>
    printable(line)
      .replaceAll("*/", "*\\/")
      // TypeScript acts on these even in a comment.
      .replace(/@(?=ts-|internal|jsx|__|preserve|license)/gi, "(at)"),
  );
  if (!safe.length) return "";
  const single = `${indent}/** ${safe[0]} */\n`;
  if (safe.length === 1 && single.length <= WIDTH + 1) return single;
  return `${indent}/**\n${safe.map((line) => `${indent} * ${line}`.trimEnd()).join("\n")}\n${indent} */\n`;
}

function printEntry({ key, value }: OutputProperty, printValue: (used: number) => string): string {
  // As a plain key, `__proto__` would set the object's prototype.
  if (key === "__proto__") return `["__proto__"]: ${printValue(key.length + 6)}`;
  if (value.kind === "name" && value.binding.local === key) return key;
  return `${isIdentifier(key) ? key : printable(JSON.stringify(key))}: ${printValue(key.length + 2)}`;
}

/** On one line. A comment makes it too long for any. */
function flat(code: OutputExpression): string {
  switch (code.kind) {
    case "literal":
      return code.text;
    case "name":
      return `${code.binding.local}`;
    case "call":
      return `${code.callee.local}(${code.operands.map(flat).join(", ")})`;
    case "frozen":
      return `Object.freeze(${flat(code.value)})`;
    case "thunk":
      return `() => ${flat(code.result)}`;
    case "list":
      return `[${code.items.map(flat).join(", ")}]`;
    case "object": {
      if (code.entries.some(({ comment }) => comment?.length)) return " ".repeat(WIDTH);
      const entries = code.entries.map((entry) => printEntry(entry, () => flat(entry.value)));
      return entries.length ? `{ ${entries.join(", ")} }` : "{}";
    }
  }
}

/** `used` columns of the first line are taken, besides `indent`. */
export function print(code: OutputExpression, indent: string, used: number): string {
  const line = flat(code);
  if (indent.length + used + line.length < WIDTH) return line;
  const inner = `${indent}  `;
  const each = (items: OutputExpression[]): string =>
    `\n${items.map((item) => `${inner}${print(item, inner, 0)},\n`).join("")}${indent}`;
  switch (code.kind) {
    case "frozen":
      return `Object.freeze(${print(code.value, indent, used + 15)})`;
    case "thunk":
      return `() => ${print(code.result, indent, used + 6)}`;
    case "list":
      return code.items.length ? `[${each(code.items)}]` : line;
    case "object": {
      const lines = code.entries.map((entry) => {
        const text = printEntry(entry, (taken) => print(entry.value, inner, taken));
        return `${printComment(entry.comment ?? [], inner)}${inner}${text},\n`;
      });
      return lines.length ? `{\n${lines.join("")}${indent}}` : line;
    }
    case "call": {
      const { callee, operands } = code;
      const last = operands[operands.length - 1];
      const head = `${callee.local}(${operands
        .slice(0, -1)
        .map((operand) => `${flat(operand)}, `)
        .join("")}`;
      const hugs = last.kind === "object" && indent.length + used + head.length < WIDTH;
      return hugs ? `${head}${print(last, indent, WIDTH)})` : `${callee.local}(${each(operands)})`;
    }
    default:
      return line;
  }
}
