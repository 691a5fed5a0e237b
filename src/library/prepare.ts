// What is done to a module's bytes before the engine sees them, and what is remembered of them.

import { exportedNames, type Scripts } from "../allocators/roles.js";
import type { FrameNamer } from "../core/sites.js";
import { addChecks, type Rewriting, Unsuitable } from "../sanitizer/rewrite/index.js";
import { frameNamerFor, hasSymbols } from "../symbols/namer.js";
import { ModuleEditor, type MovedCode } from "../wasm/editor.js";
import { ExternalKind, OWN_MODULE, type OwnBytes, ValueType } from "../wasm/format.js";
import { bytesOfSource, isModule, ModuleInfo } from "../wasm/module.js";
import {
  findEntryPoints,
  identify,
  type Obstacle,
  type RecognisedAllocator,
  toleratesGrowth,
  UNKNOWN,
} from "./allocators.js";
import { addAllocationProbe, addGrowthProbe, addStackProbe } from "./probes.js";

export interface Needs {
  hooks: boolean;
  /** Whether the program itself is loading the module, and so may have built it. */
  isProgramsOwn?: boolean;
  entryPoints: boolean;
  /** Whether to rewrite the module for the sanitizer too. */
  checks?: boolean;
}

/** The name under which something is exported, or else its place among the imports of its kind. */
export type ExportOrImport = string | number;

/** It holds none of the module's bytes, except in `frameNamer`. */
export interface Preparation {
  /** Absent if no watcher was on, or the module is keyheap's own. */
  allocator?: RecognisedAllocator | Obstacle;
  /** Starts the names of the exports that were added, if any were. */
  prefix?: string;
  movedCode?: MovedCode[];
  /** Present if it was rewritten for the sanitizer. */
  rewriting?: Rewriting;
  /** Why it was not, if that was wanted: a clause that follows its name. */
  unsuitable?: string;
  /** Names of exports. */
  entryPoints?: { malloc: string; free: string };
  sizer?: string;
  /** Whether a heap may grow the memory itself, where there are no entry points. */
  mayGrow?: boolean;
  /** The module's first memory, which is the one that compilers keep their heap in. */
  memoryPlace?: ExportOrImport;
  /** Where the data that the module starts with ends. A stack above it cannot sink further. */
  dataEnd?: number;
  /** For a module that the user has built with names or DWARF. */
  frameNamer?: FrameNamer;
  /** The tables of functions that JavaScript can reach. */
  tables?: ExportOrImport[];
  /** For each export that takes functions, the positions of those parameters. */
  functionParameters?: [name: string, positions: number[]][];
  /** The file that it was streamed from, or what it calls itself. */
  name?: string;
}

function tablesOf({ imports, exports, tables }: ModuleInfo): ExportOrImport[] {
  const imported = imports.filter(({ kind }) => kind === ExternalKind.Table).length;
  return tables.flatMap((element, index): ExportOrImport[] => {
    if (element !== ValueType.FuncRef) return [];
    if (index < imported) return [index];
    return exports
      .filter((entry) => entry.kind === ExternalKind.Table && entry.index === index)
      .map(({ name }) => name);
  });
}

function functionParametersOf(module: ModuleInfo): Preparation["functionParameters"] {
  const mayBeFunction = [ValueType.FuncRef, ValueType.Ref, ValueType.NullableRef];
  return exportedNames(module).flatMap(([index, name]): [string, number[]][] => {
    const parameters = module.typeOf(index)?.parameters ?? [];
    const positions = parameters.flatMap((type, at) => (mayBeFunction.includes(type) ? at : []));
    return positions.length ? [[name, positions]] : [];
  });
}

function prepareModule(
  module: ModuleInfo,
  needs: Needs,
  scripts: Scripts,
): [Preparation, OwnBytes?] {
  const name = module.name();
  const [memory] = module.memories;
  if (name === OWN_MODULE || !memory) return [{ name }];

  const allocator = needs.hooks ? identify(module, scripts) : undefined;
  const known = allocator && "roles" in allocator ? allocator : undefined;
  const found = needs.entryPoints ? findEntryPoints(module, scripts) : undefined;
  const preparation: Preparation = { allocator, name, tables: tablesOf(module) };
  preparation.functionParameters = functionParametersOf(module);
  preparation.dataEnd = module
    .dataSegments()
    .reduce(
      (end, { address, length }) => Math.max(end, address === undefined ? 0 : address + length),
      0,
    );
  if (!known && !found && !module.hasVisibleMemory) return [preparation];

  const editor = new ModuleEditor(module);
  let prefix = "keyheap:";
  while (module.exports.some((entry) => entry.name.startsWith(prefix))) prefix += ":";
  const expose = (kind: ExternalKind, index: number, label: string): string => {
    const own = module.exportOf(kind, index);
    if (own === undefined) editor.addExport(prefix + label, kind, index);
    return own ?? prefix + label;
  };
  preparation.memoryPlace = memory.isImported ? 0 : expose(ExternalKind.Memory, 0, "memory");
  preparation.entryPoints = found && {
    malloc: expose(ExternalKind.Function, found.malloc, "malloc"),
    free: expose(ExternalKind.Function, found.free, "free"),
  };
  if (known?.sizer !== undefined)
    preparation.sizer = expose(ExternalKind.Function, known.sizer, "sizer");
  preparation.mayGrow = needs.entryPoints && !found && toleratesGrowth(module);

  const isNamed = !!known && !!needs.isProgramsOwn && hasSymbols(module);
  // A side module has no allocator, and works on the blocks of the module whose memory it imports.
  const isSideModule = memory.isImported && !memory.isShared && allocator === UNKNOWN;
  const checks =
    needs.checks && (known || isSideModule)
      ? addChecks(editor, prefix, { allocator: known, keepsOffsets: isNamed })
      : undefined;
  if (!memory.is64Bit) {
    addStackProbe(editor, prefix);
    if (needs.hooks) addGrowthProbe(editor, prefix);
    if (known) addAllocationProbe(editor, prefix, [...known.roles.keys()]);
  }
  checks?.interceptAllocator();
  preparation.rewriting = checks?.rewriting;
  if (!editor.hasChanges) return [preparation];
  const { bytes, movedCode } = editor.finish();
  if (isNamed) preparation.frameNamer = frameNamerFor(module, movedCode);
  return [{ ...preparation, prefix, movedCode }, bytes];
}

/** Never throws. The bytes are absent where the original will do. */
export function prepareLibrary(
  source: unknown,
  needs: Needs,
  scripts: Scripts,
): [Preparation, OwnBytes?] {
  try {
    const bytes = bytesOfSource(source);
    return bytes && isModule(bytes) ? prepareModule(new ModuleInfo(bytes), needs, scripts) : [{}];
  } catch (error) {
    if (needs.checks) {
      const [preparation, bytes] = prepareLibrary(source, { ...needs, checks: false }, scripts);
      const unsuitable =
        error instanceof Unsuitable ? error.message : `could not be rewritten (${error})`;
      return [{ ...preparation, unsuitable }, bytes];
    }
    const cause = `uses features of WebAssembly that keyheap cannot read (${(error as Error).message})`;
    return [{ allocator: { ...UNKNOWN, cause, advice: "" } }];
  }
}
