// Puts a guest's stack pointer back when an exception leaves one of its exports. The frames that the
// exception skips never do, so each caught error would lower the stack until it met the static data.
//
// The guest's code stays as it is. A small module imports its functions and its stack pointer, and
// exports for each a function that is still wasm, so that it is as fast and can go in a table:
//
//   level = stack pointer
//   try { return function(…parameters) } catch_all { stack pointer = level; rethrow }
//
// Wasm cannot catch a trap, so only `callable` and `bind`, which catch in JavaScript, cover those.

import type { KnownGuest } from "../heap/guest-exports.js";
import {
  type Bytecode,
  call,
  flatten,
  functionBody,
  getGlobal,
  getLocal,
  getLocals,
  setGlobal,
  setLocal,
} from "../wasm/assemble.js";
import { asciiName, sized, unsigned } from "../wasm/encode.js";
import {
  EMPTY_BLOCK,
  ExternalKind,
  type OwnBytes,
  PREAMBLE,
  Section,
  TypeForm,
  ValueType,
} from "../wasm/format.js";
import type { ModuleInfo, WasmFunctionType } from "../wasm/module.js";
import { Op } from "../wasm/opcodes.js";
import { FormatError } from "../wasm/reader.js";
import { STACK_EXPORT } from "./rewrite.js";

const { I32, I64, F32, F64 } = ValueType;
const NUMBERS = [I32, I64, F32, F64];
const STACK_POINTER = 0;
const EXCEPTION_REFERENCE = 0x69;
const CATCH_ALL_BY_REFERENCE = 3;
/** Frames of a module of this name are left out of call sites. */
const MODULE_NAME = "keyheap";

/** Runs `body`, which returns. If that throws, it runs `cleanup` and throws the same again. */
type TryCatchWriter = (body: Bytecode, cleanup: Bytecode) => Bytecode;

/** The standard instructions, and then those that engines had before. Firefox warns of the latter. */
const CATCHERS: TryCatchWriter[] = [
  (body, cleanup) => [
    [Op.Block, EXCEPTION_REFERENCE],
    [Op.TryTable, EMPTY_BLOCK, 1, CATCH_ALL_BY_REFERENCE, 0, body, Op.End],
    [Op.Unreachable, Op.End],
    [cleanup, Op.ThrowRef],
  ],
  (body, cleanup) => [
    [Op.Try, EMPTY_BLOCK, body],
    [Op.CatchAll, cleanup, Op.Rethrow, 0, Op.End],
    Op.Unreachable,
  ],
];

function section(id: Section, entries: Bytecode[]): Bytecode {
  return [id, sized(flatten([unsigned(entries.length), entries]))];
}

/** It imports the functions by their positions, and exports the wrappers so, with `save` and `restore`. */
function wrapperModule(types: WasmFunctionType[], catcher: TryCatchWriter): OwnBytes {
  const accessors = [
    { parameters: [], results: [I32] },
    { parameters: [I32], results: [] },
  ];
  const all = [...types, ...accessors];
  const wrappers = types.map(({ parameters: { length: level } }, index) =>
    functionBody(
      [I32],
      [getGlobal(STACK_POINTER), setLocal(level)],
      catcher(
        [getLocals(level), call(index), Op.Return],
        [getLocal(level), setGlobal(STACK_POINTER)],
      ),
    ),
  );
  const bodies = [
    ...wrappers,
    functionBody([], getGlobal(STACK_POINTER)),
    functionBody([], getLocal(0), setGlobal(STACK_POINTER)),
  ];
  const names = [...types.keys(), "save", "restore"].map((name) => asciiName(`${name}`));
  const isMutable = 1;
  const moduleName = [asciiName("name"), 0, sized(asciiName(MODULE_NAME))];
  return Uint8Array.from(
    flatten([
      PREAMBLE,
      section(
        Section.Type,
        all.map((type) => [TypeForm.Function, sized(type.parameters), sized(type.results)]),
      ),
      section(Section.Import, [
        [asciiName(""), asciiName("stack"), ExternalKind.Global, I32, isMutable],
        ...types.map((_, index) => [
          asciiName(""),
          names[index],
          ExternalKind.Function,
          unsigned(index),
        ]),
      ]),
      section(
        Section.Function,
        all.map((_, index) => unsigned(index)),
      ),
      section(
        Section.Export,
        names.map((name, index) => [name, ExternalKind.Function, unsigned(types.length + index)]),
      ),
      section(
        Section.Code,
        bodies.map((body) => sized([...body])),
      ),
      [Section.Custom, sized(flatten(moduleName))],
    ]),
  );
}

/** Whether an exception can leave a function with the stack lowered. Only a callee can throw one. */
function makesCalls(module: ModuleInfo, index: number): boolean {
  try {
    for (const code = module.code(index); code.hasMore; ) {
      const op = code.next();
      if ((op >= Op.Call && op <= Op.ReturnCallRef) || op === Op.Throw) return true;
    }
    return false;
  } catch (error) {
    // An engine may know instructions that are newer than the reader.
    if (error instanceof FormatError) return true;
    throw error;
  }
}

/** The exported functions that need a wrapper, by their indices, with the names of each. */
function exportsToWrap(module: ModuleInfo): Map<number, string[]> {
  const wrapped = new Map<number, string[]>();
  for (const { name, kind, index } of module.exports) {
    if (kind !== ExternalKind.Function || !module.isDefined(index)) continue;
    const { parameters, results } = module.typeOf(index);
    const isNumeric = [...parameters, ...results].every((type) => NUMBERS.includes(type));
    if (isNumeric && makesCalls(module, index))
      wrapped.set(index, [...(wrapped.get(index) ?? []), name]);
  }
  return wrapped;
}

async function instantiateWrappers(
  pointer: WebAssembly.Global,
  types: WasmFunctionType[],
  functions: WebAssembly.ExportValue[],
): Promise<WebAssembly.Exports | undefined> {
  for (const catcher of CATCHERS) {
    const bytes = wrapperModule(types, catcher);
    if (!WebAssembly.validate(bytes)) continue;
    const imports = { "": { ...functions, stack: pointer } as never };
    return (await WebAssembly.instantiate(bytes, imports)).instance.exports;
  }
  return undefined;
}

/** What calls need to know of a guest whose own glue keeps its exports, as Emscripten's does. */
export async function withStack(exports: WebAssembly.Exports): Promise<KnownGuest> {
  const pointer = exports[STACK_EXPORT];
  const isThere = pointer instanceof WebAssembly.Global;
  return {
    exports,
    stack: isThere ? ((await instantiateWrappers(pointer, [], [])) as never) : undefined,
  };
}

/** The guest's exports, each of which puts the stack pointer back when an exception leaves it. */
export async function withUnwinding(
  module: ModuleInfo,
  exports: WebAssembly.Exports,
): Promise<KnownGuest & { exports: WebAssembly.Exports }> {
  const pointer = exports[STACK_EXPORT];
  if (!(pointer instanceof WebAssembly.Global)) return { exports };
  const wrapped = [...exportsToWrap(module)];
  const wrappers = await instantiateWrappers(
    pointer,
    wrapped.map(([index]) => module.typeOf(index)),
    wrapped.map(([, [name]]) => exports[name]),
  );
  // An engine with no exceptions in wasm. Calls can still use the exported stack pointer.
  if (!wrappers) return { exports };
  const shown: WebAssembly.Exports = Object.assign(Object.create(null), exports);
  for (const [position, [, names]] of wrapped.entries()) {
    for (const name of names) shown[name] = wrappers[position];
  }
  if (!module.exports.some(({ name }) => name === STACK_EXPORT)) delete shown[STACK_EXPORT];
  return { exports: Object.freeze(shown), stack: wrappers as never };
}
