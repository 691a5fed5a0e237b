// Adds to a module what a watcher needs in order to look inside it, and reaches that in an instance.
//
// A hooked function's body moves to a new function, and a thunk takes its place:
//
//   wasArmed = armed; armed = 0            Calls that it makes itself are not reported.
//   result = moved(…parameters)
//   if (wasArmed) { armed = 1; hook(which, result, …parameters) }
//
// Until it is given hooks the module behaves as it did, so it can go to a worker or outlive the
// watcher. Every new export is a function or the memory: Emscripten's dynamic linker refuses a table.

import {
  type Bytecode,
  call,
  constant,
  flatten,
  functionBody,
  getGlobal,
  getLocal,
  getLocals,
  setGlobal,
  setLocal,
  when,
} from "../wasm/assemble.js";
import { type ModuleEditor, type MovedCode, originalOffsetIn } from "../wasm/editor.js";
import { ExternalKind, ValueType } from "../wasm/format.js";
import { HOOK_PARAMETERS, HookTable, hookSetter } from "../wasm/hooks.js";
import { Op } from "../wasm/opcodes.js";
import { findStackPointer, functionsWith } from "../wasm/search.js";
import { Writer } from "../wasm/writer.js";

/** Gets the first four parameters of a hooked function, with zeros for those that it lacks. */
export type Hook = (
  which: number,
  result: number,
  a: number,
  b: number,
  c: number,
  d: number,
) => unknown;

/** `pagesBefore` is -1 if the memory could not grow. */
export type GrowthListener = (pagesAsked: number, pagesBefore: number) => void;

export interface Probes {
  /** Absent, as is the setter, if the module keeps no stack in its memory. */
  stackPointer?: () => number;
  setStackPointer?: (value: number) => void;
  /** The listener is called after each `memory.grow` instruction. */
  onGrowth(listener: GrowthListener | undefined): void;
  /** Returns false if there was no hook, or if a hooked function is running or has thrown. */
  onAllocation(hook: Hook | undefined): boolean;
  /** Where an offset in a stack trace is in the module's original bytes, if that is known. */
  originalOffset(offset: number): number | undefined;
}

const { I32 } = ValueType;

function exportFunction(editor: ModuleEditor, name: string, type: number, body: Uint8Array): void {
  editor.addExport(name, ExternalKind.Function, editor.addFunction(type, body));
}

/** Hooks functions whose parameters and result, if there is one, are all `i32`s. */
export function addAllocationProbe(editor: ModuleEditor, prefix: string, hooked: number[]): void {
  const hooks = new HookTable(editor, `${prefix}allocationHook`);
  const armed = editor.addGlobal(0);
  for (const [which, index] of hooked.entries()) {
    const { parameters, results } = editor.module.typeOf(index);
    const [wasArmed, result] = [parameters.length, parameters.length + 1];
    const passed = getLocals(Math.min(parameters.length, HOOK_PARAMETERS - 2));
    const thunk = (moved: number): Bytecode => [
      [getGlobal(armed), setLocal(wasArmed), constant(0), setGlobal(armed)],
      [getLocals(parameters.length), call(moved), results.map(() => setLocal(result))],
      getLocal(wasArmed),
      when(
        [constant(1), setGlobal(armed)],
        [hooks.call(constant(which), getLocal(result), ...passed), Op.Drop],
      ),
      results.map(() => getLocal(result)),
    ];
    editor.intercept(index, (moved) => functionBody([I32, I32], thunk(moved)));
  }
  const arm = functionBody([], getGlobal(armed), hooks.isSet(), setGlobal(armed));
  exportFunction(editor, `${prefix}arm`, editor.addType([], [I32]), arm);
}

/** Replaces each `memory.grow` of the first memory by a call that also reports it. */
export function addGrowthProbe(editor: ModuleEditor, prefix: string): void {
  const { module } = editor;
  const growers = functionsWith(module, Op.MemoryGrow);
  if (!growers.length) return;
  const hooks = new HookTable(editor, `${prefix}growthHook`);
  const [asked, before] = [0, 1];
  const grow = editor.addFunction(
    editor.addType([I32], [I32]),
    functionBody(
      [I32],
      [getLocal(asked), Op.MemoryGrow, 0, setLocal(before)],
      [hooks.isSet(), when(hooks.call(getLocal(asked), getLocal(before)), Op.Drop)],
      getLocal(before),
    ),
  );
  for (const index of growers) {
    const code = editor.body(index);
    const body = new Writer();
    let copied = code.offset;
    for (code.locals(); code.hasMore; ) {
      if (code.next() !== Op.MemoryGrow || code.operand !== 0) continue;
      body.copy(code.bytes, copied, code.start);
      body.write(flatten(call(grow)));
      copied = code.offset;
    }
    body.copy(code.bytes, copied, code.end);
    editor.touchUpBody(index, body.since(0));
  }
}

export function addStackProbe(editor: ModuleEditor, prefix: string): void {
  const global = findStackPointer(editor.module);
  if (global === undefined) return;
  const getter = functionBody([], getGlobal(global));
  const setter = functionBody([], getLocal(0), setGlobal(global));
  exportFunction(editor, `${prefix}stackPointer`, editor.addType([], [I32]), getter);
  exportFunction(editor, `${prefix}setStackPointer`, editor.addType([I32], []), setter);
}

/** `prefix` and `movedCode` are absent for a module that was left as it was. */
export function probesOf(
  engine: typeof WebAssembly,
  exports: WebAssembly.Exports,
  prefix: string | undefined,
  movedCode: MovedCode[] | undefined,
): Probes {
  const added = <Type>(name: string): Type | undefined =>
    prefix ? (exports[prefix + name] as Type) : undefined;
  const setAllocationHook = hookSetter(engine, added("allocationHook"));
  const arm = added<() => number>("arm");
  return {
    stackPointer: added("stackPointer"),
    setStackPointer: added("setStackPointer"),
    onGrowth: hookSetter(engine, added("growthHook")),
    onAllocation(hook) {
      setAllocationHook(hook);
      return !!arm?.();
    },
    originalOffset: offsetMapper(movedCode),
  };
}

/** Made apart from the other probes, so that keeping it does not keep the instance. */
function offsetMapper(movedCode: MovedCode[] | undefined): Probes["originalOffset"] {
  return (offset) => (movedCode ? originalOffsetIn(movedCode, offset) : offset);
}
