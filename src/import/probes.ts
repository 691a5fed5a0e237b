// Clang's tree gives a field's type only as text, and no sizes and no values of macros. So the
// headers are compiled again with a line of C for each question, and the answers read from that tree.

import { type Macro, mayBeConstant } from "./macros.js";
import { fieldExpression, type HeaderSurvey } from "./survey.js";
import { childrenOf, constantIn, hasChild, type Node, partsOf, written } from "./tree.js";
import { type ClangReply, MAIN } from "./unit.js";

const PREFIX = "keyheap_probe_";

/** Both trees have the same declarations in the same order, so a question's key holds their ranks. */
export type QuestionKey = `${"macro" | "tagged" | "field" | "typedef" | "use"}_${string}`;

export function questionNameOf(
  key: QuestionKey,
  question: "type" | "value" | "size" | "align" | "layout" | "data" | "constant",
): string {
  return `${PREFIX}${key}_${question}`;
}

function askNumber(name: string, expression: string): string {
  return `enum { ${name} = ${expression} };`;
}

function askValue(key: QuestionKey, name: string): string[] {
  return [
    askNumber(questionNameOf(key, "value"), `+(${name})`),
    askNumber(questionNameOf(key, "size"), `sizeof(${name})`),
  ];
}

function askType(key: QuestionKey, subject: string): string {
  return `typedef __typeof__(${subject}) ${questionNameOf(key, "type")};`;
}

function askExtent(key: QuestionKey, type: string): string[] {
  return [
    askNumber(questionNameOf(key, "size"), `sizeof(${type})`),
    askNumber(questionNameOf(key, "align"), `__alignof__(${type})`),
  ];
}

/** A variable that has the value of a macro. It compiles only if that is a constant. */
export function defineData(variable: string, macro: string): string {
  return `const __typeof__(${macro}) ${variable} = ${macro};`;
}

export interface ClangQuestions {
  source: string;
  /** Whether they ask what `--functions` needs too. */
  withFunctions: boolean;
  /** The questions that were left out, and for each the one that has its answer. */
  repeats: Map<QuestionKey, QuestionKey>;
}

/** Undefined where equal text may be another type: all that one macro makes have one place. */
function fieldTypeTextOf(field: Node): string | undefined {
  const text = `${field.type?.qualType}`;
  const isUnsure =
    /\((?:unnamed|anonymous) |typeof/.test(text) || hasChild(field, "UnavailableAttr");
  return isUnsure ? undefined : `${text}${field.isBitfield ? ":" : ""}`;
}

export function writeProbes(
  { definitions, typedefs, uses }: HeaderSurvey,
  macros: Map<string, Macro>,
  isWanted: (subject: Macro | Node) => boolean,
  withFunctions: boolean,
): ClangQuestions {
  // An answer repeats every typedef under its type, so asking once for each saves most of the tree.
  const repeats = new Map<QuestionKey, QuestionKey>();
  const asked = new Map<string | undefined, QuestionKey>();
  const isRepeat = (field: Node, key: QuestionKey): boolean => {
    const spelling = fieldTypeTextOf(field);
    const first = asked.get(spelling);
    if (first) repeats.set(key, first);
    else if (spelling) asked.set(spelling, key);
    return !!first;
  };

  const values = [...macros.values()].flatMap((macro, rank) => {
    if (!isWanted(macro)) return [];
    const key: QuestionKey = `macro_${rank}`;
    const lines = mayBeConstant(macro, macros) ? askValue(key, macro.name) : [];
    if (!withFunctions || !mayBeConstant(macro, macros, true)) return lines;
    // On one line, so that an error in either takes the answer away.
    return [
      ...lines,
      `${defineData(questionNameOf(key, "data"), macro.name)} ${askType(key, macro.name)}`,
    ];
  });

  const types = definitions.flatMap((tagged, rank) => {
    const { node, spelling } = tagged;
    const key: QuestionKey = `tagged_${rank}`;
    if (node.kind === "EnumDecl") {
      if (!spelling) return [];
      return [
        ...askExtent(key, spelling),
        askNumber(questionNameOf(key, "value"), `(${spelling})-1 < 0`),
      ];
    }
    const lines = childrenOf(node, "FieldDecl").flatMap((field, index) => {
      const fieldKey: QuestionKey = `field_${rank}_${index}`;
      if (field.isBitfield) {
        if (isRepeat(field, fieldKey)) return [];
        // Clang prints `_Bool` as `bool` where that is a macro, and macros are hidden below.
        const type = `${field.type?.qualType}`;
        return askType(fieldKey, macros.has("bool") ? type.replace(/\bbool$/, "_Bool") : type);
      }
      // With `-fms-extensions`, a member that has no name may have a type that has one.
      if (!field.name && fieldTypeTextOf(field))
        return askType(fieldKey, `${field.type?.qualType}`);
      const expression = field.name && fieldExpression(tagged, field);
      if (!expression || isRepeat(field, fieldKey)) return [];
      return [
        askType(fieldKey, expression),
        ...askExtent(fieldKey, questionNameOf(fieldKey, "type")),
      ];
    });
    if (!spelling) return lines;
    const wrapper = `struct ${questionNameOf(key, "layout")}`;
    return [
      `${wrapper} { ${spelling} member; };`,
      askNumber(questionNameOf(key, "value"), `sizeof(${wrapper})`),
      askNumber(questionNameOf(key, "size"), `sizeof(${spelling})`),
      ...lines,
    ];
  });
  const others = [
    ...typedefs.flatMap(({ name }, rank) => askExtent(`typedef_${rank}`, `${name}`)),
    ...uses.flatMap((use, rank) => {
      if (!isWanted(use)) return [];
      const type = askType(`use_${rank}`, `${use.name}`);
      if (!use.init) return type;
      const own = `__typeof__(${use.name})`;
      const isConstant = `__builtin_types_compatible_p(const ${own} *, ${own} *)`;
      const more = withFunctions
        ? [askNumber(questionNameOf(`use_${rank}`, "constant"), isConstant)]
        : [];
      return [type, ...askValue(`use_${rank}`, `${use.name}`), ...more];
    }),
  ];

  // A header may define a field's name as a macro, and may leave a packing in force.
  const rest = [...types, ...others].join("\n");
  const hidden = [...new Set(rest.match(/[\p{ID_Continue}$]+/gu))].filter((word) =>
    macros.has(word),
  );
  const lines = [...values, ...hidden.map((name) => `#undef ${name}`), "#pragma pack()", rest, ""];
  return { source: lines.join("\n"), repeats, withFunctions };
}

/** A question that did not compile, such as the value of a macro that is a string, has no answer. */
export class Answers {
  readonly #nodes = new Map<string, Node>();
  readonly #repeats: Map<QuestionKey, QuestionKey>;

  /** Takes the probes out of `tree`, which leaves what the headers declare. */
  constructor({ tree, refused }: ClangReply, { repeats }: ClangQuestions) {
    this.#repeats = repeats;
    const isProbe = ({ loc }: Node): boolean => !!written(loc).file?.endsWith(MAIN);
    const all = tree.inner ?? [];
    tree.inner = all.filter((node) => !isProbe(node));
    for (const node of all.filter(isProbe)) {
      const [answer = node] = childrenOf(node, "EnumConstantDecl");
      if (answer.name?.startsWith(PREFIX) && !answer.isInvalid)
        this.#nodes.set(answer.name, answer);
    }
    for (const line of refused) {
      const [, value, type] = /^enum \{ (\w+)|(\w+);$/.exec(line) ?? [];
      this.#nodes.delete(value ?? type);
    }
  }

  value(
    key: QuestionKey,
    question: "value" | "size" | "align" | "constant" = "value",
  ): bigint | undefined {
    const node = this.#nodes.get(questionNameOf(this.#repeats.get(key) ?? key, question));
    return node && constantIn(node);
  }

  extent(key: QuestionKey): { size?: number; align?: number } {
    const [size, align] = [this.value(key, "size"), this.value(key, "align")];
    return {
      size: size === undefined ? undefined : Number(size),
      align: align === undefined ? undefined : Number(align),
    };
  }

  type(key: QuestionKey): Node | undefined {
    const node = this.#nodes.get(questionNameOf(this.#repeats.get(key) ?? key, "type"));
    return node && partsOf(node)[0];
  }
}
