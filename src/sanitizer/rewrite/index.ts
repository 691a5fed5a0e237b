// Rewrites a module for the sanitizer: a check before each access, and hooks in its allocator.

import { mentionsRust, stepBack } from "../../allocators/fingerprints.js";
import type { Role } from "../../allocators/roles.js";
import {
  type Bytecode,
  call,
  constant,
  functionBody,
  getGlobal,
  getLocal,
  getLocals,
  setGlobal,
  setLocal,
  teeLocal,
  when,
} from "../../wasm/assemble.js";
import { enableBranchHints } from "../../wasm/branch-hints.js";
import type { ModuleEditor } from "../../wasm/editor.js";
import { ExternalKind, Section } from "../../wasm/format.js";
import { HOOK_PARAMETERS, HookTable } from "../../wasm/hooks.js";
import { listInstructions } from "../../wasm/instructions.js";
import type { ModuleInfo } from "../../wasm/module.js";
import { Op } from "../../wasm/opcodes.js";
import { FormatError } from "../../wasm/reader.js";
import {
  calleesOf,
  comparison,
  constantOf,
  findPattern,
  findStackPointer,
  type Pattern,
  upTo,
} from "../../wasm/search.js";
import type { ChunkLayout } from "../chunks.js";
import { AccessKind, Added, AllocatorEvent } from "../protocol.js";
import { type AllocatorParts, ChunkAllocatorFinder } from "./chunk-allocators.js";
import { addFunction, addHelpers, exportFunction, type Helpers } from "./helpers.js";
import { type Insertions, Instrumenter, type ModulePlan, Unsuitable } from "./instrument.js";
import type { RequestSite } from "./request-sites.js";
import { addStackBounds, stackTopOf } from "./stack-bounds.js";
import { type ModuleSurvey, surveyModule, variablesOf } from "./survey.js";

export { Unsuitable };

/** Checked code is two to three times as long, and takes that much longer to compile. */
const LARGEST_CODE = 64 << 20;
/** Functions of these names only pass a request on, so a report names their caller. */
const FORWARDER =
  /^_*(\w*alloc(_zeroed)?|\w*free|\w*memalign|strn?dup|operator (new|delete).*)$|^_Z(n[wa]|d[la])|__r(ust|dl|g)_|^(<?alloc::|_ZN5alloc|std::.*alloc)/;
/** Emscripten's `memcpy` hands long copies to JavaScript, where no check would see them. */
const LONG_COPY: Pattern = [
  ...[Op.LocalGet, constantOf(511, 512, 8191, 8192), comparison, upTo(1)],
  ...[Op.LocalGet, Op.LocalGet, Op.LocalGet, Op.Call],
];
const LONGEST_MEMCPY = 1000;

/** The allocator as the watcher has recognised it. */
export interface KnownAllocator {
  name: string;
  roles: Map<number, Role>;
  sizer?: number;
}

export interface CheckOptions {
  /** Without one, the module's blocks are those of another module or of a heap. */
  allocator?: KnownAllocator;
  /** Whether the edit must tell where each instruction was, which takes memory. */
  keepsOffsets?: boolean;
}

/** One of the allocator's functions, whose calls go to JavaScript. */
export interface AllocatorEntry extends Role {
  arity: number;
  /** It returns the usable size of a block. */
  measures?: boolean;
}

/** What the JavaScript side has to know of a rewritten module. */
export interface Rewriting {
  /** Starts the names of the exports that were added. */
  prefix: string;
  /** None for a module that uses another's allocator. */
  entryPoints: AllocatorEntry[];
  layout: ChunkLayout | undefined;
  hasBlindReshaper: boolean;
  maximumBytes: number | undefined;
  functionNames: Map<number, string>;
}

/** The hook's calls of the originals are exported once the watcher's own hooks are inside them. */
export interface PendingRewriting {
  rewriting: Rewriting;
  interceptAllocator(): void;
}

function partsByName(
  module: ModuleInfo,
  allocator: KnownAllocator,
  found: ModuleSurvey,
): AllocatorParts {
  // `strdup` calls `malloc` or has it inlined, and either way needs no hook of its own.
  const entryPoints = new Map(
    [...allocator.roles].filter(([, role]) => !role.isInternal && role.returns !== "text"),
  );
  // A `realloc` with no name would copy a block together with its guard.
  for (const index of found.callers) {
    const frees = (callee: number): boolean => entryPoints.get(callee)?.freed !== undefined;
    const mayBeRealloc = module.arityOf(index, 1) === 2 && calleesOf(module, index).some(frees);
    if (mayBeRealloc && !entryPoints.has(index) && readsBehind(module, index))
      entryPoints.set(index, { returns: "block" });
  }
  return { entryPoints, trusted: new Map(), reshapers: new Map() };
}

/**
 * A Rust program may have the dlmalloc crate as its global allocator, beside the copy in the standard
 * library. In C a second dlmalloc is a pool, which may lie inside a block and be freed all at once.
 */
function addSecondDlmalloc(
  module: ModuleInfo,
  parts: AllocatorParts,
  mallocs: number[],
  names: Map<number, string>,
): void {
  const found = surveyModule(module, mallocs, new Set(), 0);
  const second = new ChunkAllocatorFinder(module, "dlmalloc", mallocs, found, names).find();
  const isOwnFree = ([index, { freed }]: [number, Role]): boolean =>
    freed !== undefined && !parts.entryPoints.has(index);
  if (![...second.entryPoints].some(isOwnFree))
    throw new Unsuitable("has a second dlmalloc, whose free cannot be followed");
  for (const [index, role] of second.entryPoints) parts.entryPoints.set(index, role);
  for (const [index, trust] of second.trusted) parts.trusted.set(index, trust);
  for (const [index, sites] of second.reshapers) parts.reshapers.set(index, sites);
}

/** Whether a function steps back from an address, as it would to reach a block's header. */
function readsBehind(module: ModuleInfo, index: number): boolean {
  const code = listInstructions(module.code(index));
  return findPattern(code, [...stepBack(4, 8, 16), upTo(1), Op.I32Load]) >= 0;
}

function longCopyCheck(
  module: ModuleInfo,
  index: number,
  helpers: Helpers,
): Insertions | undefined {
  if (module.sizeOf(index) > LONGEST_MEMCPY || module.typeOf(index).parameters.length !== 3)
    return undefined;
  const code = listInstructions(module.code(index), LONG_COPY.length + 2);
  const position = findPattern(code, LONG_COPY);
  const at = position < 0 ? -1 : code.findIndex(({ op }) => op === Op.Call);
  if (at < 0 || module.isDefined(code[at].operand)) return undefined;
  const passesParameters = code.slice(at - 3, at).every(({ operand }, local) => operand === local);
  if (!passesParameters || (module.arityOf(index, 1) ?? module.arityOf(index, 0)) !== 3)
    return undefined;
  const [to, from, length] = getLocals(3);
  const check = (): Bytecode => [
    [from, length, constant(AccessKind.RangeRead), call(helpers.checkRange)],
    [to, length, constant(AccessKind.Write), call(helpers.checkRange)],
  ];
  return new Map([[code[at].start, check]]);
}

/** `onRequest` takes a chunk's size, the request, the alignment and whether the block can move. */
function requestHooks(sites: RequestSite[], onRequest: number): Insertions {
  const insertions: Insertions = new Map();
  for (const { requestAt, bias, chunkSizeAt, alignment, canMove } of sites) {
    insertions.set(requestAt, teeLocal);
    insertions.set(chunkSizeAt, (local) => [
      [getLocal(local), constant(bias), Op.I32Add],
      [constant(alignment), constant(+canMove), call(onRequest)],
    ]);
  }
  return insertions;
}

function addCallerNote(
  editor: ModuleEditor,
  prefix: string,
  names: Map<number, string>,
  parts: AllocatorParts,
): ModulePlan["callers"] {
  if (!names.size || !parts.entryPoints.size) return undefined;
  const global = editor.addGlobal(0);
  const take = [getGlobal(global), constant(0), setGlobal(global)];
  exportFunction(editor, prefix + Added.TakeCaller, [0, 1], take);
  const forwarders = [...names].filter(([, name]) => FORWARDER.test(name)).map(([index]) => index);
  const isShort = (index: number): boolean => editor.module.sizeOf(index) < 2 * LONGEST_MEMCPY;
  const reshapers = [...parts.reshapers.keys()].filter(isShort);
  return {
    global,
    allocating: new Set([...parts.entryPoints.keys(), ...reshapers, ...forwarders]),
  };
}

function interceptEntryPoints(
  editor: ModuleEditor,
  prefix: string,
  hook: HookTable,
  indexes: number[],
): void {
  for (const [which, index] of indexes.entries()) {
    const { parameters, results } = editor.module.typeOf(index);
    const passed = getLocals(parameters.length);
    const hooked = [hook.call(constant(which), ...passed), results.length ? [] : Op.Drop];
    const original = editor.intercept(index, (moved) =>
      functionBody([], hook.isSet(), when(hooked, Op.Return), passed, call(moved)),
    );
    editor.addExport(`${prefix}${Added.Original}${which}`, ExternalKind.Function, original);
  }
}

function interceptReshaper(editor: ModuleEditor, hook: HookTable, index: number): void {
  const passed = getLocals(editor.module.typeOf(index).parameters.length);
  const report = [hook.isSet(), when(hook.call(constant(AllocatorEvent.Reshaped)), Op.Drop)];
  editor.intercept(index, (moved) => functionBody([], passed, call(moved), report));
}

function rewrite(
  editor: ModuleEditor,
  prefix: string,
  { allocator, keepsOffsets = false }: CheckOptions,
): PendingRewriting {
  const { module } = editor;
  const name = allocator?.name;
  const layout = name === "dlmalloc" || name === "emmalloc" ? name : undefined;
  const roles = [...(allocator?.roles ?? [])];
  const allocating = roles
    .filter(([, role]) => layout || role.size !== undefined)
    .map(([at]) => at);
  // A second dlmalloc, which is passed its state, is followed apart from the first or not at all.
  const plain = allocating.filter((index) => module.arityOf(index, 1) === 1);
  const mallocs = layout === "dlmalloc" && plain.length ? plain : allocating;
  const stackPointer = findStackPointer(module);
  const functionNames = module.functionNames();
  // In relocatable code a constant address is an offset, which other code shares by chance.
  const state = variablesOf(module, layout && !module.isRelocatable ? mallocs : []);
  const found = surveyModule(module, mallocs, state, stackTopOf(module, stackPointer));
  const parts = layout
    ? new ChunkAllocatorFinder(module, layout, mallocs, found, functionNames).find()
    : partsByName(module, allocator ?? { name: "", roles: new Map() }, found);
  const others = allocating.filter((index) => !mallocs.includes(index));
  if (others.length && mentionsRust(module))
    addSecondDlmalloc(module, parts, others, functionNames);
  const entryPoints = new Map<number, AllocatorEntry>();
  for (const [index, role] of parts.entryPoints)
    entryPoints.set(index, { ...role, arity: module.typeOf(index).parameters.length });
  if (allocator?.sizer !== undefined)
    entryPoints.set(allocator.sizer, { arity: 1, measures: true });
  if ([...entryPoints.values()].some(({ arity }) => arity >= HOOK_PARAMETERS))
    throw new Unsuitable("has an allocator whose functions take more parameters than expected");

  const helpers = addHelpers(editor, prefix, stackPointer);
  if (stackPointer !== undefined) addStackBounds(editor, prefix, stackPointer, found.variablesEnd);
  const hook = new HookTable(editor, prefix + Added.AllocatorHook);
  const request = hook.call(constant(AllocatorEvent.Request), ...getLocals(4));
  const onRequest = addFunction(
    editor,
    [4, 1],
    hook.isSet(),
    when(request, setLocal(0)),
    getLocal(0),
  );
  const callers = addCallerNote(editor, prefix, functionNames, parts);
  const instrumenter = new Instrumenter(module, {
    helpers,
    stackPointer,
    hasHeaders: !!layout,
    keepsOffsets,
    callers,
  });
  for (const index of module.definedFunctions()) {
    // dlmalloc's `malloc` and `free` get no checks. They run inside the hook, where any access is
    // allowed. They read only the flags of a neighbour's header, and poison keeps those intact.
    if (layout === "dlmalloc" && parts.entryPoints.has(index)) continue;
    const sites = parts.reshapers.get(index);
    const insertions = sites
      ? requestHooks(sites, onRequest)
      : longCopyCheck(module, index, helpers);
    editor.replaceBody(
      index,
      instrumenter.rewrite(index, { trust: parts.trusted.get(index), insertions }),
    );
  }
  for (const index of parts.reshapers.keys()) interceptReshaper(editor, hook, index);

  return {
    rewriting: {
      prefix,
      entryPoints: [...entryPoints.values()],
      layout,
      hasBlindReshaper: [...parts.reshapers.values()].some((sites) => !sites.length),
      maximumBytes: module.memories[0].maximumBytes,
      functionNames,
    },
    interceptAllocator: () => interceptEntryPoints(editor, prefix, hook, [...entryPoints.keys()]),
  };
}

/** Adds the checks to a module. If this throws `Unsuitable`, the editor must not be used any more. */
export function addChecks(
  editor: ModuleEditor,
  prefix: string,
  options: CheckOptions = {},
): PendingRewriting {
  const { module } = editor;
  const [memory] = module.memories;
  if (memory.is64Bit) throw new Unsuitable("has a 64-bit memory");
  if (memory.isShared) throw new Unsuitable("is a threaded build");
  if (options.allocator?.name === "AssemblyScript")
    throw new Unsuitable("runs on AssemblyScript's own garbage collector");
  if ((module.section(Section.Code)?.rest().length ?? 0) > LARGEST_CODE)
    throw new Unsuitable(`has more than ${LARGEST_CODE >> 20} MiB of code`);
  enableBranchHints();
  try {
    return rewrite(editor, prefix, options);
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    throw new Unsuitable(`cannot be rewritten, since ${error.message}`);
  }
}
