// `--wrappers`: a C file that exports a header's functions. A linker exports only what it is told
// to, and a `static inline` function is in no object file until something calls it.

import { existsSync } from "node:fs";
import { dirname, isAbsolute, relative, resolve as resolvePath } from "node:path";
import { printable } from "../types/error.js";
import { needsWrapper } from "./functions.js";
import { type FunctionDeclaration, resolveTypedefs } from "./model.js";

export const WRAPPERS_BANNER = "// Written by keyheap import --wrappers";

const PRELUDE = `#pragma clang diagnostic ignored "-Wdeprecated-declarations"
#pragma clang diagnostic ignored "-Wignored-qualifiers"
#pragma clang diagnostic ignored "-Wmissing-prototypes"
#pragma clang diagnostic ignored "-Wmissing-noreturn"

#define KEYHEAP_EXPORT(name) __attribute__((used, export_name(name)))`;

/** Neither function calls another, so neither moves the stack pointer itself. Emscripten has its own. */
const STACK_ACCESSORS = String.raw`// These let the host put the stack pointer back after an exception has passed through the guest.
// They are weak, so that a guest may have several files of wrappers.
#if defined(__wasm32__) && !defined(__EMSCRIPTEN__)
#define KEYHEAP_STACK_POINTER ".globaltype __stack_pointer, i32\n"

KEYHEAP_EXPORT("keyheap_stack_save") __attribute__((weak))
int keyheap_stack_save(void) {
  int level;
  __asm__ volatile(KEYHEAP_STACK_POINTER "global.get __stack_pointer\nlocal.set %0" : "=r"(level));
  return level;
}

KEYHEAP_EXPORT("keyheap_stack_restore") __attribute__((weak))
void keyheap_stack_restore(int level) {
  __asm__ volatile(KEYHEAP_STACK_POINTER "local.get %0\nglobal.set __stack_pointer" : : "r"(level));
}
#endif`;

/** A header that is a file is found from the wrappers' own folder. */
function wrapperIncludeOf(header: string, folder: string): string {
  if (!existsSync(header)) return `#include <${header}>`;
  const path = isAbsolute(header) ? header : relative(folder, resolvePath(header));
  return `#include "${path.replaceAll("\\", "/")}"`;
}

/** A name after `void (*)(int)` would be in the wrong place, which `__typeof__` avoids. */
function declare(spelling: string, name: string): string {
  if (/[([]/.test(spelling)) return `__typeof__(${spelling}) ${name}`;
  return spelling.endsWith("*") ? spelling + name : `${spelling} ${name}`;
}

function wrapperOf({ name, symbol, type }: FunctionDeclaration): string {
  const [result, ...spellings] = type.spellings;
  // On wasm32, what `...` stands for is in memory, and its address is the last argument.
  if (type.isVariadic) spellings.push("void *");
  const names = spellings.map((_, index) => `argument${index + 1}_`);
  const list =
    spellings.map((spelling, index) => declare(spelling, names[index])).join(", ") || "void";
  // The parentheses keep a macro of the same name from being expanded.
  const callee = type.isVariadic ? `keyheap_variadic_${name}` : `(${name})`;
  const alias = type.isVariadic
    ? `${declare(result, callee)}(${list}) __asm__("${symbol}");\n`
    : "";
  const call = `${resolveTypedefs(type.result).kind === "void" ? "" : "return "}${callee}(${names.join(", ")});`;
  return `${alias}KEYHEAP_EXPORT("${name}")\n${declare(result, `keyheap_export_${name}`)}(${list}) { ${call} }\n`;
}

export function writeWrappers(
  headers: string[],
  output: string,
  functions: FunctionDeclaration[],
  warnings: string[],
): string {
  const wanted = functions.filter(needsWrapper).filter(({ name, symbol, type }) => {
    if (symbol || !type.isVariadic) return true;
    warnings.push(`${name} gets no wrapper: C cannot pass the ... of a static function on.`);
    return false;
  });
  const [external, inline] = [true, false].map((isExternal) =>
    wanted
      .filter(({ symbol }) => !!symbol === isExternal)
      .map(wrapperOf)
      .join("\n"),
  );
  const folder = dirname(resolvePath(output));
  const sections = [
    `${WRAPPERS_BANNER}. Compile it into the guest, with the library's -I and -D flags.`,
    headers.map((header) => printable(wrapperIncludeOf(header, folder))).join("\n"),
    PRELUDE,
    inline.trimEnd(),
    external &&
      `// Define this if the library exports its functions itself, since no name may be exported twice.\n#ifndef KEYHEAP_ONLY_STATIC\n\n${external}\n#endif`,
    STACK_ACCESSORS,
  ];
  return `${sections.filter(Boolean).join("\n\n")}\n`;
}
