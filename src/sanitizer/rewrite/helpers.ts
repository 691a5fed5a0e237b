// The functions that are added to a module for its checks to call. Each does nothing until
// JavaScript has set the hook, so the module also runs where there is no sanitizer.

import {
  type Bytecode,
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
import type { ModuleEditor } from "../../wasm/editor.js";
import { EMPTY_BLOCK, ExternalKind, PAGE_BYTES, ValueType } from "../../wasm/format.js";
import { HookTable } from "../../wasm/hooks.js";
import { Op } from "../../wasm/opcodes.js";
import { Added, CheckKind, POISON, VECTOR_BYTES } from "../protocol.js";

const { I32 } = ValueType;
/** A longer range goes straight to JavaScript, which checks 32 bytes at a step. */
const LONGEST_PROBED_RANGE = 128;
/** No guard is shorter than this, together with the header after it. */
const PROBE_STEP = 8;
/** No stack pointer is less than this. */
const NO_STACK_END = -(2 ** 31);

/** Function indexes, apart from the last. */
export interface Helpers {
  /** `(address, offset, description)`, for an access that has seen poison. */
  sawPoison: number;
  /** `(address, length, kind)`, for a bulk instruction. */
  checkRange: number;
  /** `(value)`, for a new value of the stack pointer that is below the stack's end. */
  belowStack: number;
  /** The index of the global that holds the stack's end. */
  stackEnd: number;
}

export function addFunction(
  editor: ModuleEditor,
  [parameters, results]: [number, number],
  ...code: Bytecode[]
): number {
  const type = editor.addType(Array(parameters).fill(I32), Array(results).fill(I32));
  return editor.addFunction(type, functionBody([I32], code));
}

export function exportFunction(
  editor: ModuleEditor,
  name: string,
  arity: [parameters: number, results: number],
  ...code: Bytecode[]
): void {
  editor.addExport(name, ExternalKind.Function, addFunction(editor, arity, code));
}

function sawPoison(hook: HookTable): Bytecode {
  const [address, offset, description] = getLocals(3);
  const kind = [description, constant(3), Op.I32ShiftRightUnsigned];
  const width = [constant(1), description, constant(7), Op.I32And, Op.I32ShiftLeft];
  const report = hook.call(constant(CheckKind.Access), [address, offset, Op.I32Add], kind, width);
  // Poison comes in runs, so a single byte of its value, which real data often has, is no finding.
  const last = 3;
  const isOther = (step: number): Bytecode => [
    [getLocal(last), constant(step), Op.I32Add],
    [Op.I32Load8Unsigned, 0, 0, constant(POISON), Op.I32NotEqual],
  ];
  const isInsidePage = [
    getLocal(last),
    constant(1),
    Op.I32Add,
    constant(PAGE_BYTES - 2),
    Op.I32And,
  ];
  return [
    [address, offset, Op.I32Add, width, Op.I32Add, constant(1), Op.I32Subtract, setLocal(last)],
    [width, constant(VECTOR_BYTES), Op.I32LessUnsigned],
    when(isInsidePage, when(isOther(1), isOther(-1), Op.I32And, when(Op.Return))),
    [hook.isSet(), when(report, Op.Drop)],
  ];
}

/** Probes a short range from its last byte down, and then its first byte. */
function checkRange(hook: HookTable): Bytecode {
  const [address, length, kind] = getLocals(3);
  const at = 3;
  const report = [
    hook.isSet(),
    when(hook.call(constant(CheckKind.Access), address, kind, length), Op.Drop),
    Op.Return,
  ];
  const isPoison = [Op.I32Load8Unsigned, 0, 0, constant(POISON), Op.I32Equal];
  return [
    [length, Op.I32IsZero, when(Op.Return)],
    [length, constant(LONGEST_PROBED_RANGE), Op.I32GreaterUnsigned, when(report)],
    [length, constant(1), Op.I32Subtract, setLocal(at)],
    [Op.Loop, EMPTY_BLOCK],
    [address, getLocal(at), Op.I32Add, isPoison, when(report)],
    [getLocal(at), constant(PROBE_STEP), Op.I32Subtract, teeLocal(at)],
    [constant(0), Op.I32GreaterSigned, Op.BranchIf, 0, Op.End],
    [address, isPoison, when(report)],
  ];
}

export function addHelpers(
  editor: ModuleEditor,
  prefix: string,
  stackPointer: number | undefined,
): Helpers {
  const hook = new HookTable(editor, prefix + Added.CheckHook);
  const stackEnd = editor.addGlobal(NO_STACK_END);
  exportFunction(editor, prefix + Added.SetStackEnd, [1, 0], getLocal(0), setGlobal(stackEnd));
  const oldValue = stackPointer === undefined ? constant(0) : getGlobal(stackPointer);
  const reportStack = hook.call(constant(CheckKind.Stack), oldValue, getLocal(0));
  return {
    sawPoison: addFunction(editor, [3, 0], sawPoison(hook)),
    checkRange: addFunction(editor, [3, 0], checkRange(hook)),
    belowStack: addFunction(editor, [1, 0], hook.isSet(), when(reportStack, Op.Drop)),
    stackEnd,
  };
}
