// Which allocator a module has, and which of its functions to hook.

import { findAssemblyScript } from "../allocators/assemblyscript.js";
import {
  findDlfree,
  findDlmalloc,
  findEmfree,
  findEmmalloc,
  mentionsMimalloc,
  mentionsRust,
  mentionsSanitizer,
} from "../allocators/fingerprints.js";
import {
  addSlowPaths,
  bareName,
  exportedNames,
  type FunctionNames,
  isBypassed,
  namesInGlue,
  type Role,
  rolesByName,
  type Scripts,
  sizersAmong,
} from "../allocators/roles.js";
import { ExternalKind } from "../wasm/format.js";
import type { ModuleInfo } from "../wasm/module.js";

export interface RecognisedAllocator {
  name: string;
  /** By function index. Each is empty where the heap's own chunks tell what is alive. */
  roles: Map<number, Role>;
  /** The function that gives a block's usable size. */
  sizer?: number;
  /** For AssemblyScript, the names of its classes by their ids. */
  classNames?: Map<number, string>;
}

/** Why a library is not watched: a clause that follows its name, and then a sentence of advice. */
export interface Obstacle {
  allocator: string;
  cause: string;
  advice: string;
}

export const BINDGEN: RegExp = /^__wb(indgen|g)_/;
/** An import of WASI or of Emscripten, which minifies its module to `a`. */
const OF_LIBC = /^(wasi|a\.)|emscripten/;
const KNOWN_BY_NAME =
  /mimalloc|jemalloc|tcmalloc|rpmalloc|snmalloc|wee_alloc|lol_alloc|(?<![a-z])(talc|rlsf)(?![a-z])/;

export const UNKNOWN: Obstacle = {
  allocator: "unknown",
  cause: "has no allocator that keyheap knows",
  advice: "A build that keeps its function names, or exports malloc and free, can be watched.",
};

const GO: Obstacle = {
  allocator: "Go",
  cause: "runs on Go's own garbage collector, which keyheap does not watch",
  advice: "",
};

const HIDDEN_ASSEMBLYSCRIPT: Obstacle = {
  allocator: "AssemblyScript",
  cause: "runs on AssemblyScript's own garbage collector, and does not export __new and __collect",
  advice: "A build with --exportRuntime can be watched.",
};

function namedMimalloc(module: ModuleInfo, names: FunctionNames): RecognisedAllocator | undefined {
  const roles = rolesByName(module, names);
  if (!roles) return undefined;
  const [sizer] = sizersAmong(module, names);
  addSlowPaths(module, roles, sizer !== undefined);
  return { name: "mimalloc", roles, sizer };
}

function namedAllocator(
  module: ModuleInfo,
  names: FunctionNames,
): RecognisedAllocator | Obstacle | undefined {
  const roles = rolesByName(module, names);
  if (!roles) return undefined;
  const name = names.map(([, name]) => KNOWN_BY_NAME.exec(name)?.[0]).find(Boolean) ?? "custom";
  if (!isBypassed(module, names, roles))
    return { name, roles, sizer: sizersAmong(module, names)[0] };
  return {
    allocator: name,
    cause: "has had its allocator's entry points inlined, so some allocations cannot be seen",
    advice: "A build without optimisation, or with Rust's default allocator, can be watched.",
  };
}

function assemblyScriptOf(module: ModuleInfo): RecognisedAllocator | Obstacle {
  const found = findAssemblyScript(module);
  if (!found) return HIDDEN_ASSEMBLYSCRIPT;
  return {
    name: "AssemblyScript",
    roles: new Map([[found.allocate, {}]]),
    classNames: found.classNames,
  };
}

/** Recognises the runtimes whose memory is not managed through `malloc` and `free`. */
function runtimeOf(module: ModuleInfo): RecognisedAllocator | Obstacle | undefined {
  const imports = (pattern: RegExp): boolean =>
    module.imports.some((entry) => pattern.test(`${entry.module}.${entry.name}`));
  if (imports(/^go(js)?\.(runtime|syscall)/)) return GO;
  // C's `abort` takes nothing, and AssemblyScript's takes a message and a place.
  const abort = module.imports.find(
    (entry) =>
      entry.kind === ExternalKind.Function && entry.module === "env" && entry.name === "abort",
  );
  const exportsRuntime = module.exports.some(({ name }) => /^__(pin|retain|rtti_base)$/.test(name));
  const isAssemblyScript = exportsRuntime || (abort && module.arityOf(abort.index, 0) === 4);
  if (isAssemblyScript && !imports(/^keyheap\./)) return assemblyScriptOf(module);
  if (mentionsSanitizer(module)) {
    const cause = "is built with a sanitizer, which has an allocator of its own";
    return { allocator: "sanitizer", cause, advice: "Use its release build." };
  }
  if (!imports(/^keyheap\./)) return undefined;
  const cause = "allocates from a keyheap heap";
  return { allocator: "keyheap", cause, advice: "Check that heap itself." };
}

function allocatorOf(
  module: ModuleInfo,
  scripts: Scripts,
): RecognisedAllocator | Obstacle | undefined {
  const walked = (name: string, found: number[]): RecognisedAllocator | undefined =>
    found.length ? { name, roles: new Map(found.map((index) => [index, {}])) } : undefined;
  const names = [...module.functionNames(), ...exportedNames(module)];
  const withGlue = (): FunctionNames => [...names, ...namesInGlue(module, scripts)];
  if (names.some(([, name]) => /^mi_(malloc|free)$/.test(name)))
    return namedMimalloc(module, names);
  // Beside dlmalloc the word "mimalloc" proves nothing: Python has it, and does not use it here.
  const dlmalloc = walked("dlmalloc", findDlmalloc(module));
  if (dlmalloc) return dlmalloc;
  if (mentionsMimalloc(module)) return namedMimalloc(module, withGlue());
  return walked("emmalloc", findEmmalloc(module)) ?? namedAllocator(module, withGlue());
}

export function identify(module: ModuleInfo, scripts: Scripts): RecognisedAllocator | Obstacle {
  const runtime = runtimeOf(module);
  if (runtime) return runtime;
  const [{ is64Bit }] = module.memories;
  if (is64Bit)
    return { allocator: "unknown", cause: "has a 64-bit memory", advice: "Use its 32-bit build." };
  const found = allocatorOf(module, scripts);
  if (found) return found;
  if (!mentionsMimalloc(module)) return UNKNOWN;
  const cause = "has a mimalloc whose functions are neither named nor exported";
  return { ...UNKNOWN, allocator: "mimalloc", cause };
}

/** Function indexes. emmalloc's `malloc` may take an alignment first, and Rust's both take sizes. */
export interface EntryPoints {
  malloc: number;
  free: number;
}

/** Rust's allocators take new pages wherever they lie, so others may grow the memory too. */
export function toleratesGrowth(module: ModuleInfo): boolean {
  const { imports, exports } = module;
  if (imports.some((entry) => OF_LIBC.test(`${entry.module}.${entry.name}`))) return false;
  return [...imports, ...exports].some(({ name }) => BINDGEN.test(name)) || mentionsRust(module);
}

/** For a module whose exports do not name them. */
export function findEntryPoints(module: ModuleInfo, scripts: Scripts): EntryPoints | undefined {
  const pair = (mallocs: number[], frees: number[]): EntryPoints | undefined =>
    mallocs.length === 1 && frees.length === 1 ? { malloc: mallocs[0], free: frees[0] } : undefined;
  // The other form takes a pointer to its state, which is not known.
  const dlmalloc = findDlmalloc(module).filter((index) => module.arityOf(index, 1) === 1);
  const emmalloc = dlmalloc.length || mentionsMimalloc(module) ? [] : findEmmalloc(module);
  if (emmalloc.length) return pair(emmalloc.slice(0, 1), findEmfree(module));
  const found = dlmalloc.length ? pair(dlmalloc, findDlfree(module)) : undefined;
  if (found) return found;
  const names = [...module.functionNames(), ...namesInGlue(module, scripts)];
  const named = (pattern: RegExp, arity: number, results: 0 | 1): number[] =>
    names
      .filter(
        ([index, name]) =>
          pattern.test(bareName(name)) &&
          module.isDefined(index) &&
          module.arityOf(index, results) === arity,
      )
      .slice(0, 1)
      .map(([index]) => index);
  return (
    pair(named(/^malloc$/, 1, 1), named(/^free$/, 1, 0)) ??
    pair(named(/__rust_alloc$/, 2, 1), named(/__rust_dealloc$/, 3, 0))
  );
}
