import { existsSync } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import { checkRules } from "./call-rules.js";
import { findCompilers } from "./compiler.js";
import { ImportError } from "./error.js";
import type { Macro } from "./macros.js";
import type { Declaration } from "./model.js";
import { type Language, type OutputModule, writeModule } from "./module.js";
import { matcherOf, namesOf } from "./patterns.js";
import { writeProbes } from "./probes.js";
import { readDeclarations } from "./reader.js";
import { retype } from "./retype.js";
import { freeingFunctionsIn, listRules } from "./rule-list.js";
import { type HeaderSurvey, surveyHeader } from "./survey.js";
import { childrenOf, type Node, written } from "./tree.js";
import { C_LIBRARY, readUnit, type Unit } from "./unit.js";
import { readValues } from "./values.js";
import { writeWrappers } from "./wrappers.js";

export interface ImportOptions {
  /** Names to export, from any header that is included. A `*` stands for any characters. */
  only?: string[];
  /** What C cannot say, each as `NAME=KIND`. */
  as?: string[];
  compiler?: string;
  flags?: string[];
  /** Adds `bind`, and the constants that are not integers. */
  language?: Language;
  /** The path of the C file that is to export the functions. It needs a `language`. */
  wrappers?: string;
}

export interface Imported extends OutputModule {
  /** The text of the C file, if one was asked for. */
  wrappers?: string;
}

function selectDeclarations(
  declarations: Declaration[],
  { only, language }: ImportOptions,
): Declaration[] {
  const candidates = declarations.filter((one) => !("isInline" in one && one.isInline));
  if (!only) return candidates.filter(({ isNamed }) => isNamed);
  return only.flatMap((pattern) => {
    const matcher = matcherOf(pattern);
    const found = candidates.filter((one) => namesOf(one).some((name) => matcher.test(name)));
    if (found.length) return found;
    const kinds = language ? "type, constant or function" : "type or integer constant";
    throw new ImportError(`--only: The headers have no ${kinds} ${JSON.stringify(pattern)}.`);
  });
}

function isNamedRecord(unit: Unit): (node: Node) => boolean {
  return ({ kind, loc }) => kind === "RecordDecl" && unit.isNamed(written(loc).file);
}

const NO_TYPES: HeaderSurvey = { definitions: [], declarations: [], typedefs: [], uses: [] };

/** All that the unit declares, and the part of it that was asked for. */
async function readAndSelect(
  unit: Unit,
  options: ImportOptions,
  freeing: string[],
): Promise<[all: Declaration[], roots: Declaration[]]> {
  const { only, language } = options;
  const matchers = only?.map(matcherOf);
  const isWanted = (subject: Macro | Node): boolean => {
    const file = "file" in subject ? subject.file : written(subject.loc).file;
    if ("kind" in subject && freeing.includes(`${subject.name}`)) return true;
    if (!matchers) return unit.isNamed(file);
    // What the compiler itself defines is in "<built-in>" and "<command line>".
    return !file?.startsWith("<") && matchers.some((matcher) => matcher.test(`${subject.name}`));
  };
  const needsTypes = only || unit.tree.inner?.some(isWanted);
  const probes = writeProbes(
    needsTypes ? surveyHeader(unit.tree) : NO_TYPES,
    unit.macros,
    isWanted,
    !!language,
  );
  const all = readDeclarations(unit, probes, await unit.ask(probes.source));
  const roots = selectDeclarations(all, options);
  const values = [...new Set(roots)].filter((root) => root.kind === "value");
  if (!(await readValues(unit, values)))
    unit.warnings.push("The constants that are not integers are left out: they did not compile.");
  return [all, roots];
}

/** A library's main header often includes its others, whose functions a user would miss. */
function warnOfNeighbours(unit: Unit, headers: string[]): string[] {
  const folders = new Set(headers.filter(existsSync).map((header) => dirname(resolve(header))));
  const functions = childrenOf(unit.tree, "FunctionDecl").filter(({ isImplicit }) => !isImplicit);
  const files = new Set(functions.map(({ loc }) => written(loc).file ?? ""));
  const others = [...files].filter(
    (file) => !unit.isNamed(file) && folders.has(dirname(resolve(file))) && !C_LIBRARY.test(file),
  );
  const list = others.map((file) => basename(file)).join(", ");
  return list
    ? [`The functions of ${list} are not bound. Name those headers too, or use --only 'PREFIX*'.`]
    : [];
}

/** The text of a TypeScript module that describes what C headers declare. */
export async function importHeaders(
  headers: string[],
  options: ImportOptions = {},
): Promise<Imported> {
  const { only, flags = [], language } = options;
  const rules = listRules(options.as ?? []);
  const freeing = freeingFunctionsIn(rules);
  const compilers = findCompilers(options.compiler);
  const sources = headers.map((header) => basename(header));
  const folder = await mkdtemp(join(tmpdir(), "keyheap-"));
  try {
    const unit = await readUnit(headers, flags, compilers, folder);
    let [all, roots] = await readAndSelect(unit, options, freeing);
    // A header that only includes others stands for them.
    while (!only && !writeModule(roots, sources, language).exports && unit.widen()) {
      [all, roots] = await readAndSelect(unit, options, freeing);
    }
    for (const rule of rules) retype(all, rule, !!language);
    for (const declaration of all) if (declaration.kind === "function") checkRules(declaration);
    const module = writeModule(roots, sources, language);
    const warnings = [...unit.warnings, ...module.warnings];
    if (!module.exports) warnings.push("The headers declare no type and no integer constant.");
    else if (!only && language) warnings.push(...warnOfNeighbours(unit, headers));
    else if (!only && !module.types && unit.widen() && unit.tree.inner?.some(isNamedRecord(unit))) {
      warnings.push(
        "The types are all in headers that these include. Name those too, or use --only 'PREFIX*'.",
      );
    }
    const wrappers =
      options.wrappers && writeWrappers(headers, options.wrappers, module.functions, warnings);
    return { ...module, warnings, wrappers };
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
