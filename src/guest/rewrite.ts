// The changes that spare a guest its linker flags. No index moves, so no code changes.

import type { ModuleEditor } from "../wasm/editor.js";
import { asciiName, unsigned } from "../wasm/encode.js";
import { ExternalKind, LimitFlag, Section, ValueType } from "../wasm/format.js";
import type { Reader } from "../wasm/reader.js";

/** The name that linkers export the table of function pointers under. */
export const TABLE_EXPORT = "__indirect_function_table";

function importMemory(editor: ModuleEditor): void {
  const memories = editor.module.section(Section.Memory) as Reader;
  memories.count();
  const name = [...asciiName("env"), ...asciiName("memory")];
  editor.addEntry(Section.Import, [...name, ExternalKind.Memory, ...memories.rest()]);
  editor.replaceSection(Section.Memory);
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

/** Makes the module import its one memory, and export its table and leave that free to grow. */
export function fitToHeap(editor: ModuleEditor): void {
  const { module } = editor;
  if (!module.memories[0].isImported) importMemory(editor);
  const importsTable = module.imports.some(({ kind }) => kind === ExternalKind.Table);
  // A source map counts from the start of the file, so any change before the code upsets it.
  if (!importsTable && !module.customSection("sourceMappingURL")) openTable(editor);
}
