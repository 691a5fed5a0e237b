// The part of a module that `--functions` adds: an interface with each function, and `bind`.

import { FREE } from "./call-rules.js";
import {
  isIdentifier,
  literal,
  type OutputExpression,
  type OutputName,
  type OutputProperty,
  print,
  printComment,
  RESERVED,
  WIDTH,
} from "./code.js";
import { type Context, type Describer, sizeAndAlignmentOf, spellingOf } from "./describe.js";
import {
  type Alias,
  type CFunctionType,
  type CType,
  type FunctionDeclaration,
  functionIn,
  pointeeOf,
  RESULT,
  resolveTypedefs,
  typeAt,
} from "./model.js";
import { type Text, Typist } from "./typescript.js";

/** The key under which a call returns the function's own result, beside its out-parameters. */
const RESULT_KEY = "result";

interface BoundFunction {
  declaration: FunctionDeclaration;
  /** For `bindFunctions`: the parameters by name, and the result. */
  signature: OutputExpression;
  parameters: Text[];
  result: Text;
}

/** Why a function cannot be called from JavaScript, if it cannot. */
export function obstacleIn({ type }: FunctionDeclaration): string | undefined {
  const parts = [
    ...type.parameters,
    ...(resolveTypedefs(type.result).kind === "void" ? [] : [type.result]),
  ];
  const isHalf = (part: CType): boolean => Reflect.get(resolveTypedefs(part), "name") === "f16";
  const unknown = parts.find((part) => !sizeAndAlignmentOf(part) || isHalf(part));
  return unknown && `it passes ${isHalf(unknown) ? "a half float" : spellingOf(unknown)} by value`;
}

/** Distinct names that TypeScript allows, as near to the header's as they can be. */
function parameterNamesOf({ parameters, names, rules }: CFunctionType): string[] {
  const taken = new Set<string>();
  return parameters.map((_, index) => {
    let name = names[index] ?? "";
    if (!isIdentifier(name)) name = `arg${index + 1}`;
    const isLength = [...rules.values()].some(({ length }) => length === index);
    const mayBeReturned = rules.get(index)?.isOut || isLength;
    while (taken.has(name) || (name === RESULT_KEY && mayBeReturned)) name += "_";
    taken.add(name);
    return name;
  });
}

function printText(text: Text): string {
  return text.map((part) => (typeof part === "string" ? part : part.local)).join("");
}

export class FunctionsWriter {
  readonly bind: OutputName = { wanted: "bind" };
  readonly interface: OutputName = { wanted: "Functions" };
  readonly table: OutputName = { wanted: "declarations" };
  readonly #describer: Describer;
  readonly #typist: Typist | undefined;
  readonly #methods: BoundFunction[] = [];
  readonly #bindFunctions: OutputName;
  readonly #heap: OutputName | undefined;
  readonly #declarations: OutputName | undefined;

  /** Without `isTyped` the module is JavaScript. */
  constructor(
    context: Context,
    describer: Describer,
    all: FunctionDeclaration[],
    isTyped: boolean,
  ) {
    this.#describer = describer;
    this.#typist = isTyped ? new Typist(context, describer, all) : undefined;
    this.#bindFunctions = context.library("bindFunctions");
    this.#heap = isTyped ? context.libraryType("Heap") : undefined;
    this.#declarations = isTyped ? context.libraryType("Declarations") : undefined;
    for (const declaration of all) {
      const obstacle = obstacleIn(declaration);
      if (obstacle) context.warn(`${declaration.name} is left out: ${obstacle}.`);
      else this.#methods.push(this.#describe(declaration));
    }
  }

  get count(): number {
    return this.#methods.length;
  }

  /** `callback()` needs the type of a callback, so one that has no typedef is exported too. */
  #nameCallbacks(declaration: FunctionDeclaration, names: string[]): CFunctionType {
    const { type, isNamed, place } = declaration;
    const named = (part: CType, name: string): CType => {
      if (part.kind !== "pointer" || part.target.kind !== "function") return part;
      const common = { name: `${declaration.name}_${name}`, comment: [], isNamed, place };
      const alias: Alias = { ...common, kind: "alias", type: part, size: 4, align: 4 };
      return { kind: "declared", declaration: alias };
    };
    const parameters = type.parameters.map((part, index) => named(part, names[index]));
    return { ...type, parameters, result: named(type.result, RESULT_KEY) };
  }

  #describe(declaration: FunctionDeclaration): BoundFunction {
    const names = parameterNamesOf(declaration.type);
    const type = this.#nameCallbacks(declaration, names);
    const slot = (index: number): OutputExpression => {
      const part = typeAt(type, index);
      const where = index === RESULT ? declaration.name : `${declaration.name}.${names[index]}`;
      const code = this.#describer.lazily(part, where);
      return this.#describer.passed(code, part, optionsOf(type, index, names));
    };
    const entries = names.map((key, index): OutputProperty => ({ key, value: slot(index) }));
    if (type.isVariadic) entries.push({ key: "...", value: literal(true) });
    const items: OutputExpression[] = [{ kind: "object", entries }];
    if (resolveTypedefs(type.result).kind !== "void") items.push(slot(RESULT));
    const signature: OutputExpression = { kind: "thunk", result: { kind: "list", items } };

    const taken = new Set(names);
    const shown = (name: string): string => {
      let free = name;
      if (RESERVED.has(name)) while (taken.has(free)) free += "_";
      taken.add(free);
      return free;
    };
    const { given = [], returned = [] } = this.#typist?.method(type, names) ?? {};
    const parameters = given.map(([name, text]): Text => [`${shown(name)}: `, ...text]);
    if (type.isVariadic)
      parameters.push([`...${taken.has("values") ? "values$" : "values"}: unknown[]`]);
    return { declaration, signature, parameters, result: returned };
  }

  #printMethod({ declaration: { name, comment }, parameters, result }: BoundFunction): string {
    // In an interface, a bare `new(…)` would declare a constructor.
    const key = isIdentifier(name) && name !== "new" ? name : print(literal(name), "", 0);
    const list = parameters.map(printText);
    const line = `  ${key}(${list.join(", ")}): ${printText(result)};`;
    const broken = `  ${key}(\n${list.map((one) => `    ${one}`).join(",\n")}\n  ): ${printText(result)};`;
    return `${printComment(comment, "  ")}${line.length > WIDTH && list.length ? broken : line}\n`;
  }

  print(): string {
    const [bind, functions] = [this.bind.local, this.interface.local];
    const entries = this.#methods.map(({ declaration, signature }): OutputProperty => {
      const comment = this.#typist ? undefined : declaration.comment;
      return { key: declaration.name, value: signature, comment };
    });
    // The thunks are outside the function, whose parameters would hide types of the same names.
    const table = `const ${this.table.local}${this.#declarations ? `: ${this.#declarations.local}` : ""} = ${print({ kind: "object", entries }, "", WIDTH)};\n`;
    const comment =
      "/** The functions, calling the `exports` of a guest, an Emscripten module or an attached library. */\n";
    const body = `{\n  return ${this.#bindFunctions.local}(heap, exports, ${this.table.local});\n}\n`;
    if (!this.#heap) return `\n${table}\n${comment}export function ${bind}(heap, exports) ${body}`;
    const methods = this.#methods.map((method) => this.#printMethod(method)).join("");
    const head = `export function ${bind}(heap: ${this.#heap.local}, exports: object): ${functions}`;
    return `\nexport interface ${functions} {\n${methods}}\n\n${table}\n${comment}${head} ${body}`;
  }
}

/** The options of `passed` for a parameter or the result. */
function optionsOf(type: CFunctionType, index: number, names: string[]): OutputProperty[] {
  const { length, isOut, isTaken, owned, context, isFreed } = type.rules.get(index) ?? {};
  const part = resolveTypedefs(typeAt(type, index));
  const pointer =
    part.kind === "pointer" && index !== RESULT && !functionIn(part) ? part : undefined;
  // Only a copy cares about `const`, and an opaque struct is never copied.
  const target = pointer && pointeeOf(pointer);
  const isCopied =
    target && (sizeAndAlignmentOf(target) || resolveTypedefs(target).kind === "void");
  const options = {
    const: (isCopied && pointer.isConstant) || undefined,
    out: isOut || undefined,
    length: length === undefined ? undefined : names[length],
    elements: length === undefined && isCopied ? pointer.elements : undefined,
    owned: owned?.name,
    context: context === undefined ? undefined : names[context],
    taken: isTaken,
    freed: isFreed,
  };
  return Object.entries(options).flatMap(([key, value]) =>
    value === undefined ? [] : { key, value: literal(value) },
  );
}

/** The functions to bind: those that were asked for, and those that free what these return. */
export function withFreeingFunctions(chosen: FunctionDeclaration[]): FunctionDeclaration[] {
  const all = new Set(chosen.filter(({ isOmitted }) => !isOmitted));
  for (const { type } of all) {
    for (const { owned } of type.rules.values()) if (owned) all.add(owned);
  }
  return [...all];
}

export function needsWrapper(declaration: FunctionDeclaration): boolean {
  const isAllocator = declaration.name === FREE && !declaration.isNamed;
  return !declaration.isLinked && !isAllocator && !obstacleIn(declaration);
}
