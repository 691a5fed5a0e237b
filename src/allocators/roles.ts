// What an allocator's functions do, as far as their names tell.

import { ExternalKind } from "../wasm/format.js";
import type { ModuleInfo } from "../wasm/module.js";
import { Op } from "../wasm/opcodes.js";
import { calleesOf, forwardedTo, functionsWith } from "../wasm/search.js";

/** What a hooked function does. Each number is the position of a parameter. */
export interface Role {
  /** The size of the block that it makes. */
  size?: number;
  /** A count that multiplies the size. */
  count?: number;
  /** The address that it frees or moves. */
  freed?: number;
  /** The size of the block that it frees or moves, where the caller has to give that. */
  freedSize?: number;
  /** Where it stores the new block's address. It then returns an error code. */
  out?: number;
  /** For a function with no size among its parameters: it returns a string, or a block of any size. */
  returns?: "text" | "block";
  /** Only other hooked functions should reach it. */
  isInternal?: boolean;
  /** It serves only small sizes, so a size must not be raised. */
  isSmallOnly?: boolean;
  /** Set for a plain `malloc`, `realloc` and `free`, and equal for those of one allocator. */
  family?: string;
}

export type FunctionNames = [index: number, name: string][];

/** Gives the text of the scripts that are loading a module. */
export type Scripts = () => string;

const C_PREFIX = /^(_*(libc_|emscripten_builtin_|mi_|je_|tc_|rp|sn_|dl|emmalloc_))/;
const ROLES: [RegExp, Role][] = [
  [/^[mz]alloc_small$/, { size: 0, isSmallOnly: true }],
  [/^heap_[mz]alloc_small$/, { size: 1, isSmallOnly: true }],
  [
    /^(malloc|zalloc|valloc|pvalloc|[mz]alloc_aligned(_at)?|new(_aligned)?(_nothrow)?)$/,
    { size: 0 },
  ],
  [/^(operator new|_Zn[wa][mj])/, { size: 0 }],
  [/^(calloc(_aligned(_at)?)?|mallocn|new_n)$/, { count: 0, size: 1 }],
  [/^(memalign|aligned_alloc|heap_[mz]alloc(_aligned(_at)?|_zero(_ex)?)?)$/, { size: 1 }],
  [/^heap_(calloc|mallocn)$/, { count: 1, size: 2 }],
  [/^(heap_)?strn?dup$/, { returns: "text" }],
  [/^posix_memalign$/, { out: 0, size: 2 }],
  [/^(reallocf?|rezalloc|realloc_aligned(_at)?|new_realloc)$/, { freed: 0, size: 1 }],
  [/^heap_realloc(f|_zero)?$/, { freed: 1, size: 2 }],
  [/^(reallocarray|reallocn|recalloc)$/, { freed: 0, count: 1, size: 2 }],
  [/^free_size(_aligned)?$/, { freed: 0, freedSize: 1 }],
  [/^(c?free(_aligned)?$|operator delete|_Zd[la]Pv)/, { freed: 0 }],
  [/__(rust|rg|rdl)_alloc(_zeroed)?$/, { size: 0 }],
  [/__(rust|rg|rdl)_dealloc$/, { freed: 0, freedSize: 1 }],
  [/__(rust|rg|rdl)_realloc$/, { freed: 0, freedSize: 1, size: 3 }],
];
const RUST_ALLOC = /__(rust|rg|rdl)_alloc$/;
const USABLE_SIZE = /^_*(mi|(mi_|je_|dl)?malloc)_usable_size$/;
const PLAIN = /^((m|re)alloc|free)$|__(rust|rg|rdl)_(de|re)?alloc$/;
const LONGEST_FAST_PATH = 300;
const LONGEST_ENTRY_POINT = 800;
/** As in `_malloc = wasmExports["x"]`, `Module["_malloc"] = wasmExports["x"]` and `g._malloc = c.x`. */
const RENAMED_EXPORT =
  /\b_(\w{4,40})(?:["']\])? ?= ?[\w$]+(?:\.([\w$]{1,2})\b|\[["']([\w$]{1,2})["']\])/g;

/** A function's name without the prefix of its allocator, such as `mi_`. */
export function bareName(name: string): string {
  return name.replace(C_PREFIX, "");
}

/** Finds the functions that give the usable size of a block. */
export function sizersAmong(module: ModuleInfo, names: FunctionNames): number[] {
  return names
    .filter(([index, name]) => USABLE_SIZE.test(name) && module.isDefined(index))
    .map(([index]) => index)
    .filter((index) => module.arityOf(index, 1) === 1);
}

export function onlyFrees({ freed, size }: Role): boolean {
  return freed !== undefined && size === undefined;
}

function roleOf(module: ModuleInfo, index: number, name: string): Role | undefined {
  const bare = bareName(name);
  const role = ROLES.find(([pattern]) => pattern.test(bare))?.[1];
  if (!role || !module.isDefined(index)) return undefined;
  const arity = module.arityOf(index, onlyFrees(role) ? 0 : 1) ?? 0;
  if (arity <= Math.max(role.size ?? 0, role.freed ?? 0)) return undefined;
  return {
    ...role,
    // An optimiser drops a size that `dealloc` does not use.
    freedSize: arity > (role.freedSize ?? 0) ? role.freedSize : undefined,
    family: PLAIN.test(bare)
      ? name.replace(/\d*_*(rust|rg|rdl)_.*|(m|re)alloc$|free$/, "")
      : undefined,
  };
}

export function exportedNames({ exports }: ModuleInfo): FunctionNames {
  return exports
    .filter(({ kind }) => kind === ExternalKind.Function)
    .map(({ index, name }) => [index, name]);
}

/** Emscripten minifies the names of exports, but its JavaScript still says what each one is. */
export function namesInGlue(module: ModuleInfo, scripts: Scripts): FunctionNames {
  const exported = exportedNames(module);
  if (exported.some(([, name]) => name.length > 2)) return [];
  const shortNames = new Map<string, string>();
  for (const [, name, dotted, quoted] of scripts().matchAll(RENAMED_EXPORT)) {
    const short = dotted ?? quoted;
    // This is a bundle with the JavaScript of two modules.
    if ((shortNames.get(name) ?? short) !== short) return [];
    shortNames.set(name, short);
  }
  const indexes = new Map(exported.map(([index, name]) => [name, index]));
  return [...shortNames].flatMap(([name, short]): FunctionNames => {
    const index = indexes.get(short);
    return index === undefined ? [] : [[index, name]];
  });
}

/** By function index. There are none unless one function allocates and one frees. */
export function rolesByName(
  module: ModuleInfo,
  names: FunctionNames,
): Map<number, Role> | undefined {
  const roles = new Map<number, Role>();
  for (const [index, name] of names) {
    const role = roleOf(module, index, name);
    if (role) roles.set(index, role);
  }
  // An optimiser inlines a forwarder, so that the module's own calls go straight past it.
  for (const [index, role] of roles) {
    const target = forwardedTo(module, index);
    if (target !== undefined) roles.set(target, role);
  }
  const found = [...roles.values()];
  return found.some(onlyFrees) && found.some(({ size }) => size !== undefined) ? roles : undefined;
}

/**
 * Each of mimalloc's entry points has a copy of the fast path, and they share the slow one. So a
 * short function that calls that, and no other that allocates, is one whose name is missing.
 */
export function addSlowPaths(module: ModuleInfo, roles: Map<number, Role>, canSize: boolean): void {
  const named = new Map(roles);
  const allocates = (index: number): boolean => named.get(index)?.size !== undefined;
  const takesHeapAndSize = (index: number): boolean => (module.arityOf(index, 1) ?? 0) >= 2;
  const slowPaths = [...roles]
    .filter(([index, { size }]) => size === 0 && module.arityOf(index, 1) === 1)
    .filter(([index]) => module.sizeOf(index) <= LONGEST_FAST_PATH)
    .flatMap(([index]) => calleesOf(module, index))
    .filter((index) => !named.has(index) && module.isDefined(index) && takesHeapAndSize(index));
  const mayBeEntryPoint = (index: number): boolean =>
    canSize &&
    !named.has(index) &&
    module.sizeOf(index) <= LONGEST_ENTRY_POINT &&
    takesHeapAndSize(index) &&
    module.typeOf(index).parameters.length <= 4;
  for (const index of module.definedFunctions(mayBeEntryPoint)) {
    const callees = calleesOf(module, index);
    if (callees.some((callee) => slowPaths.includes(callee)) && !callees.some(allocates))
      roles.set(index, { returns: "block" });
  }
  for (const index of slowPaths) roles.set(index, { isInternal: true });
}

/**
 * Whether rustc has inlined `__rust_alloc` somewhere, as it does with talc. Then a function from
 * outside the allocator calls what `__rust_alloc` calls, or has its own copy of `memory.grow`.
 */
export function isBypassed(
  module: ModuleInfo,
  names: FunctionNames,
  roles: Map<number, Role>,
): boolean {
  const entries = names
    .filter(([index, name]) => roles.has(index) && RUST_ALLOC.test(name))
    .map(([index]) => index);
  if (!entries.length) return false;
  const callees = (index: number): number[] =>
    module.isDefined(index) ? calleesOf(module, index) : [];
  const inside = new Set(roles.keys());
  for (const index of inside) for (const callee of callees(index)) inside.add(callee);

  const growers = functionsWith(module, Op.MemoryGrow);
  const growsInline = entries.some((index) => growers.includes(index));
  if (growsInline && growers.some((index) => !inside.has(index))) return true;
  const workers = [...entries.flatMap(callees), ...growers].filter(
    (index) => inside.has(index) && !roles.has(index) && module.typeOf(index).results.length,
  );
  const isOutsideCaller = (index: number): boolean =>
    !inside.has(index) && callees(index).some((callee) => workers.includes(callee));
  return workers.length > 0 && module.definedFunctions(isOutsideCaller).length > 0;
}
