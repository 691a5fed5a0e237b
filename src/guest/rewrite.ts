// The changes that spare a guest its linker flags. No index moves, so no code changes.

import type { ModuleEditor } from "../wasm/editor.js";
import { asciiName, unsigned } from "../wasm/encode.js";
import { ExternalKind, LimitFlag, Section, ValueType } from "../wasm/format.js";
import { listInstructions } from "../wasm/instructions.js";
import type { ModuleInfo } from "../wasm/module.js";
import { Op } from "../wasm/opcodes.js";
import { FormatError, type Reader } from "../wasm/reader.js";
import { findPattern, findStackPointer, matchAt, type Step } from "../wasm/search.js";

/** The name that linkers export the table of function pointers under. */
export const TABLE_EXPORT = "__indirect_function_table";
export const STACK_EXPORT = "__stack_pointer";
/** No toolchain starts a stack below this address. */
const LOWEST_STACK = 1024;

function importMemory(editor: ModuleEditor): void {
  const memories = editor.module.section(Section.Memory) as Reader;
  memories.count();
  const name = [...asciiName("env"), ...asciiName("memory")];
  editor.addEntry(Section.Import, [...name, ExternalKind.Memory, ...memories.rest()]);
  editor.replaceSection(Section.Memory);
}

/**
 * The linker exports a name twice if a library exports its functions and is built with the wrappers
 * of `keyheap import` too. The two are the same function, and an engine would refuse the module.
 */
function dropRepeatedExports(editor: ModuleEditor): void {
  const { exports, bytes } = editor.module;
  if (new Set(exports.map(({ name }) => name)).size === exports.length) return;
  const reader = editor.module.section(Section.Export) as Reader;
  const entries = new Map<string, Uint8Array>();
  for (let count = reader.count(); count > 0; count--) {
    const start = reader.offset;
    const name = reader.name();
    reader.byte();
    reader.unsigned();
    entries.set(name, bytes.subarray(start, reader.offset));
  }
  editor.replaceSection(Section.Export, unsigned(entries.size), ...entries.values());
}

/** Lets the host call the guest's function pointers, and add its own. */
function openTable(editor: ModuleEditor): void {
  const { exports } = editor.module;
  const tables = editor.module.section(Section.Table);
  const count = tables?.count();
  if (!exports.length || !count || tables?.byte() !== ValueType.FuncRef) return;
  if (tables.byte() === LimitFlag.HasMaximum) {
    const unlimited = [ValueType.FuncRef, 0, ...unsigned(tables.unsigned())];
    tables.unsigned();
    editor.replaceSection(Section.Table, unsigned(count), unlimited, tables.rest());
  }
  if (!exports.some(({ name }) => name === TABLE_EXPORT))
    editor.addExport(TABLE_EXPORT, ExternalKind.Table, 0);
}

/** How an AssemblyScript function gives its frame back. Its frames have any multiple of four bytes. */
const EPILOGUE = [Op.GlobalGet, Op.I32Const, Op.I32Add, Op.GlobalSet];
const PROLOGUE = [Op.GlobalGet, Op.I32Const, Op.I32Subtract, Op.GlobalSet];

/** The global that a function lowers by some bytes as it starts, and later raises by as many. */
function findShadowStack(module: ModuleInfo): number | undefined {
  for (let index = module.importedFunctions; index < module.functions.length; index++) {
    const start = listInstructions(module.code(index), PROLOGUE.length);
    if (matchAt(start, 0, PROLOGUE) < 0 || start[0].operand !== start[3].operand) continue;
    const pattern = EPILOGUE.map(
      (wanted, at): Step =>
        ({ op, operand }) =>
          op === wanted && (op === Op.I32Add || operand === start[at].operand),
    );
    if (findPattern(listInstructions(module.code(index)), pattern) >= 0) return start[0].operand;
  }
  return undefined;
}

/** Lets the host put the stack pointer back after an exception. */
function exportStackPointer(editor: ModuleEditor): void {
  const { module } = editor;
  const has = (wanted: string): boolean => module.exports.some(({ name }) => name === wanted);
  if (has(STACK_EXPORT)) return;
  // Clang's linker makes it the first global, also where only `alloca` moves it.
  const first = has("_initialize") ? 0 : undefined;
  try {
    const index = findStackPointer(module) ?? findShadowStack(module) ?? first;
    const { isMutable, initialValue = 0 } = module.globals[index ?? -1] ?? {};
    if (isMutable && initialValue >>> 0 >= LOWEST_STACK)
      editor.addExport(STACK_EXPORT, ExternalKind.Global, index as number);
  } catch (error) {
    // An engine may know instructions that are newer than the reader.
    if (!(error instanceof FormatError)) throw error;
  }
}

/** Makes the module import its one memory, and export its stack pointer and a table that can grow. */
export function fitToHeap(editor: ModuleEditor): void {
  const { module } = editor;
  if (!module.memories[0].isImported) importMemory(editor);
  dropRepeatedExports(editor);
  const importsTable = module.imports.some(({ kind }) => kind === ExternalKind.Table);
  // A source map counts from the start of the file, so any change before the code upsets it.
  const hasSourceMap = !!module.customSection("sourceMappingURL");
  if (!importsTable && !hasSourceMap) openTable(editor);
  // Importing the memory has moved the code already.
  if (!hasSourceMap || !module.memories[0].isImported) exportStackPointer(editor);
}
