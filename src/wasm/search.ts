// Finds code in a module: sequences of instructions, calls, and the stack pointer.

import { ExternalKind, ValueType } from "./format.js";
import { type Instruction, listInstructions } from "./instructions.js";
import type { ModuleInfo } from "./module.js";
import { Op } from "./opcodes.js";
import { FormatError } from "./reader.js";

/** One instruction, by its opcode or by a test, or a number of instructions to pass over. */
export type Step =
  Op | ((instruction: Instruction, before?: Instruction) => boolean) | { upTo: number };
export type Pattern = readonly Step[];

/** An `i32.const` of one of these values. */
export function constantOf(...values: number[]): Step {
  return ({ op, operand }) => op === Op.I32Const && values.includes(operand);
}

export function oneOf(...ops: Op[]): Step {
  return ({ op }) => ops.includes(op);
}

/** Any instructions, from none to `count` of them. */
export function upTo(count: number): Step {
  return { upTo: count };
}

export const comparison: Step = ({ op }) =>
  op >= Op.I32LessSigned && op <= Op.I32GreaterOrEqualUnsigned;

/** The position after the shortest match of a pattern that starts at `position`, or -1. */
export function matchAt(code: Instruction[], position: number, pattern: Pattern, from = 0): number {
  for (let index = from, at = position; ; index++, at++) {
    const step = pattern[index];
    if (step === undefined) return at;
    if (at >= code.length) return -1;
    if (typeof step === "object") {
      for (let skipped = 0; skipped <= step.upTo; skipped++) {
        const end = matchAt(code, at + skipped, pattern, index + 1);
        if (end >= 0) return end;
      }
      return -1;
    }
    if (typeof step === "number" ? code[at].op !== step : !step(code[at], code[at - 1])) return -1;
  }
}

/** The position at which a pattern first matches, or -1. */
export function findPattern(code: Instruction[], pattern: Pattern): number {
  return code.findIndex((_, position) => matchAt(code, position, pattern) >= 0);
}

/** Whether a run of bytes occurs. The search goes by the byte at `rarest`, for speed. */
export function hasBytes(bytes: Uint8Array, wanted: readonly number[], rarest = 0): boolean {
  const key = wanted[rarest];
  for (let at = bytes.indexOf(key, rarest); at >= 0; at = bytes.indexOf(key, at + 1)) {
    let matched = 0;
    while (matched < wanted.length && bytes[at - rarest + matched] === wanted[matched]) matched++;
    if (matched === wanted.length) return true;
  }
  return false;
}

/**
 * The functions that have an instruction of the first memory, `memory.size` or `memory.grow`. Few
 * bodies hold its two bytes at all, and only those are decoded.
 */
export function functionsWith(module: ModuleInfo, op: Op.MemorySize | Op.MemoryGrow): number[] {
  const { bytes } = module;
  return module.definedFunctions((index) => {
    const last = module.entryStart(index + 1) - 1;
    let at = module.entryStart(index);
    // A linker may leave the memory's index padded, so that its first byte is 0x80.
    while (at < last && (bytes[at] !== op || bytes[at + 1] & 0x7f)) at++;
    if (at >= last) return false;
    try {
      for (const code = module.code(index); code.hasMore; )
        if (code.next() === op && code.operand === 0) return true;
    } catch (error) {
      // An engine may know instructions that are newer than this reader.
      if (!(error instanceof FormatError)) throw error;
    }
    return false;
  });
}

export function isDirectCall(op: Op): boolean {
  return op === Op.Call || op === Op.ReturnCall;
}

/** The functions that one calls directly, in order and with repeats. */
export function calleesOf(module: ModuleInfo, index: number): number[] {
  const callees: number[] = [];
  for (const code = module.code(index); code.hasMore; )
    if (isDirectCall(code.next())) callees.push(code.operand);
  return callees;
}

/** The function that a body passes its parameters to, if that is all it does. */
export function forwardedTo(module: ModuleInfo, index: number): number | undefined {
  const count = module.typeOf(index).parameters.length;
  const code = listInstructions(module.code(index), count + 3);
  const forwards =
    code.length === count + 2 &&
    isDirectCall(code[count].op) &&
    code.slice(0, count).every(({ op, operand }, local) => op === Op.LocalGet && operand === local);
  if (!forwards) return undefined;
  const target = code[count].operand;
  const isAlike = JSON.stringify(module.typeOf(target)) === JSON.stringify(module.typeOf(index));
  return module.isDefined(target) && isAlike ? target : undefined;
}

/** Unoptimised code takes this many instructions to make a frame. */
const LONGEST_PROLOGUE = 16;
const PROLOGUES_FOR_CERTAINTY = 8;
const STACK_ALIGNMENT = 16;

/** The global that a function lowers by a multiple of the stack's alignment, as it starts. */
function loweredByPrologue(module: ModuleInfo, index: number): number | undefined {
  const code = listInstructions(module.code(index), LONGEST_PROLOGUE);
  const read = code.findIndex(({ op }) => op === Op.GlobalGet);
  const write = code.findIndex(({ op }) => op === Op.GlobalSet);
  if (read < 0 || write < read || code[read].operand !== code[write].operand) return undefined;
  const { type, isMutable } = module.globals[code[read].operand] ?? {};
  if (type !== ValueType.I32 || !isMutable) return undefined;
  const between = code.slice(read, write);
  const size = between.find(({ op }) => op === Op.I32Const)?.operand ?? 0;
  const subtracts = between.some(({ op }) => op === Op.I32Subtract);
  const lowers = size < 0 || (size > 0 && subtracts);
  return lowers && size % STACK_ALIGNMENT === 0 ? code[read].operand : undefined;
}

/** The global with which C, C++, Rust and Zig keep a stack in linear memory. */
export function findStackPointer(module: ModuleInfo): number | undefined {
  const imported = module.imports.find(
    ({ kind, name }) => kind === ExternalKind.Global && name === "__stack_pointer",
  );
  if (imported && module.globals[imported.index].isMutable) return imported.index;
  const votes = new Map<number, number>();
  for (let index = module.importedFunctions; index < module.functions.length; index++) {
    const global = loweredByPrologue(module, index);
    if (global === undefined) continue;
    votes.set(global, (votes.get(global) ?? 0) + 1);
    if (votes.get(global) === PROLOGUES_FOR_CERTAINTY) return global;
  }
  return [...votes].sort(([, a], [, b]) => b - a)[0]?.[0];
}
