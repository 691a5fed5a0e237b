// Chooses what to export, orders it, names it and writes the module.

import { printable } from "../types/error.js";
import {
  isIdentifier,
  type OutputExpression,
  type OutputName,
  print,
  printComment,
  RESERVED,
} from "./code.js";
import { type Context, Describer } from "./describe.js";
import { FunctionsWriter, withFreeingFunctions } from "./functions.js";
import type { Declaration, FunctionDeclaration } from "./model.js";

/** No interface can have one of these names, or would hide a type that the module uses. */
const RESERVED_TYPES = new Set(
  "any bigint boolean never number object string symbol unknown as asserts infer intrinsic is keyof readonly unique".split(
    " ",
  ),
);
/** keyheap's scalars, each of whose names is a type's too. */
const SCALAR = /^([iuf]\d+|bool)$/;

interface Statement {
  declaration: Declaration;
  binding: OutputName;
  code: OutputExpression;
  /** For a type that has an interface of its name, the constant that the interface is made from. */
  unnamed?: OutputName;
}

/** What `--functions` writes. Without it the module is both. */
export type Language = "TypeScript" | "JavaScript";

export interface OutputModule {
  text: string;
  warnings: string[];
  exports: number;
  /** The exports that are not constants. */
  types: number;
  /** Those that `bind` has, and those that it had to leave out. */
  functions: FunctionDeclaration[];
}

function inHeaderOrder({ place: first }: Declaration, { place: second }: Declaration): number {
  return first[0] - second[0] || first[1] - second[1];
}

class ModuleWriter implements Context {
  readonly warnings = new Set<string>();
  readonly imports = new Map<string, OutputName>();
  /** Each after those that it uses, other than in a thunk. */
  readonly statements: Statement[] = [];
  readonly typeImports = new Set<OutputName>();
  readonly functions: FunctionDeclaration[];
  readonly bound: FunctionsWriter | undefined;
  readonly #isTyped: boolean;
  readonly #describer = new Describer(this);
  readonly #bindings = new Map<Declaration, OutputName>();
  readonly #states = new Map<Declaration, "open" | "defined">();

  constructor(roots: Declaration[], language: Language | undefined) {
    this.#isTyped = language === "TypeScript";
    const sorted = [...roots].sort(inHeaderOrder);
    for (const root of sorted) this.#define(root);
    this.functions = withFreeingFunctions(sorted.filter((root) => root.kind === "function"));
    this.bound =
      language && new FunctionsWriter(this, this.#describer, this.functions, this.#isTyped);
    // This also reaches what the loop itself comes to refer to.
    for (const declaration of this.#bindings.keys()) this.#define(declaration);
  }

  library(name: string): OutputName {
    if (!this.imports.has(name))
      this.imports.set(name, { wanted: name, isTypeName: SCALAR.test(name) });
    return this.imports.get(name) as OutputName;
  }

  libraryType(name: string): OutputName {
    const binding = this.library(name);
    this.typeImports.add(binding);
    return binding;
  }

  refer(declaration: Declaration, isLazy: boolean): OutputName {
    if (!this.#bindings.has(declaration)) {
      const { kind, name } = declaration;
      const hasInterface = kind === "struct" || kind === "union" || kind === "opaque";
      const isTypeName = this.#isTyped && hasInterface && !RESERVED_TYPES.has(name);
      this.#bindings.set(declaration, { wanted: name, isTypeName });
    }
    if (!isLazy) this.#define(declaration);
    return this.#bindings.get(declaration) as OutputName;
  }

  isOpen(declaration: Declaration): boolean {
    return this.#states.get(declaration) === "open";
  }

  warn(message: string): void {
    this.warnings.add(message);
  }

  #define(declaration: Declaration): void {
    if (this.#states.has(declaration)) return;
    this.#states.set(declaration, "open");
    if (declaration.kind === "use") this.#describer.mention(declaration.type);
    const code = this.#describer.define(declaration);
    if (code) {
      const binding = this.refer(declaration, true);
      const unnamed = binding.isTypeName ? { wanted: `${declaration.name}$` } : undefined;
      if (unnamed) this.libraryType("Named");
      this.statements.push({ declaration, binding, code, unnamed });
    }
    this.#states.set(declaration, "defined");
  }
}

function uniqueName(wanted: string, taken: Set<string>): string {
  let name = wanted;
  while (taken.has(name)) name += "_";
  taken.add(name);
  return name;
}

/** C keeps tags apart from other names, and a module cannot. A tag gives way, as `struct_stat`. */
function nameExports(statements: Statement[], own: string[], warnings: Set<string>): void {
  const isTag = ({ declaration }: Statement): boolean =>
    "tag" in declaration && declaration.tag === declaration.name;
  // A macro hides an enumerator of the same name, and comes after it.
  const ranked = [
    ...statements.filter((one) => !isTag(one)).reverse(),
    ...statements.filter(isTag),
  ];
  const taken = new Set(own);
  const displaced = ranked.filter(
    ({ binding }) => taken.has(binding.wanted) || !taken.add(binding.wanted),
  );
  for (const statement of displaced) {
    const { binding, declaration } = statement;
    const prefix = isTag(statement) ? `${declaration.kind.replace("opaque", "struct")}_` : "";
    binding.wanted = uniqueName(prefix + declaration.name, taken);
    warnings.add(
      `Two things are called ${declaration.name}. One is exported as ${binding.wanted}.`,
    );
  }
}

function nameLocals(bindings: OutputName[]): void {
  const taken = new Set(RESERVED);
  for (const binding of bindings) {
    if (isIdentifier(binding.wanted) && !taken.has(binding.wanted))
      binding.local = uniqueName(binding.wanted, taken);
  }
  for (const binding of bindings)
    binding.local ??= uniqueName(binding.wanted.replace(/[^\w$]/g, "_"), taken);
}

function printImports(imports: OutputName[], types: Set<OutputName>): string {
  const { compare } = new Intl.Collator("en", { numeric: true });
  const specifierOf = ({ wanted, local }: OutputName): string =>
    wanted === local ? wanted : `${wanted} as ${local}`;
  const names = imports
    .sort((first, second) => compare(specifierOf(first), specifierOf(second)))
    .map((binding) => `${types.has(binding) ? "type " : ""}${specifierOf(binding)}`);
  const line = `import { ${names.join(", ")} } from "keyheap";`;
  if (line.length <= 100) return line;
  return `import {\n${names.map((name) => `  ${name},\n`).join("")}} from "keyheap";`;
}

/** `named` is keyheap's `Named`, through which an editor shows a struct by its name alone. */
function printStatement(
  { declaration, binding, code, unnamed }: Statement,
  named?: OutputName,
): string {
  const { wanted, local } = binding;
  const modifier = wanted === local ? "export " : "";
  const exported = isIdentifier(wanted) ? wanted : printable(JSON.stringify(wanted));
  const tail = wanted === local ? "" : `\nexport { ${local} as ${exported} };`;
  const comment = printComment(declaration.comment, "");
  const head = unnamed ? `const ${unnamed.local} = ` : `${modifier}const ${local} = `;
  const definition = `${head}${print(code, "", head.length)};`;
  if (!unnamed) return `${comment}${definition}${tail}`;
  const face = `${modifier}interface ${local} extends ${named?.local}<typeof ${unnamed.local}> {}`;
  return `${definition}\n${face}\n${comment}${modifier}const ${local}: ${local} = ${unnamed.local};${tail}`;
}

function isConstantStatement(statement: Statement | undefined): boolean {
  return statement?.declaration.kind === "constant" || statement?.declaration.kind === "value";
}

/**
 * `roots` and all that they need. `sources` are the headers' names, for the first line. With a
 * `language` the module also has `bind`.
 */
export function writeModule(
  roots: Declaration[],
  sources: string[],
  language?: Language,
): OutputModule {
  const { statements, imports, typeImports, warnings, functions, bound } = new ModuleWriter(
    roots,
    language,
  );
  nameExports(statements, bound ? [bound.bind.wanted] : [], warnings);
  nameLocals([
    ...(bound ? [bound.bind] : []),
    ...statements.map(({ binding }) => binding),
    ...(bound ? [bound.interface, bound.table] : []),
    ...imports.values(),
    ...statements.flatMap(({ unnamed }) => unnamed ?? []),
  ]);

  const banner = `// Written by keyheap import from ${printable(sources.join(", "))}. Change the header, not this file.`;
  let text = `${banner}\n`;
  if (imports.size) text += `\n${printImports([...imports.values()], typeImports)}\n`;
  for (const [index, statement] of statements.entries()) {
    const printed = printStatement(statement, imports.get("Named"));
    // A run of constants stays together, unless one has a long comment or the header parts them.
    const isShort = isConstantStatement(statement) && printed.split("\n").length < 3;
    const follows =
      isConstantStatement(statements[index - 1]) && !statement.declaration.startsGroup;
    text += `${isShort && follows ? "" : "\n"}${printed}\n`;
  }
  if (bound) text += bound.print();
  else if (!statements.length) text += "\nexport {};\n";
  const types = statements.filter((statement) => !isConstantStatement(statement)).length;
  const exports = statements.length + (bound?.count ?? 0);
  return { text, warnings: [...warnings], exports, types, functions };
}
