// Rewrites function bodies so that each access to memory is checked before it happens:
//
//   if (peek(address + offset) == poison) sawPoison(address, offset, description)
//
// A read peeks at its last two bytes, which real data seldom matches. A write peeks at its last byte
// alone, so that it is caught even if only that lies outside a block. This runs for every
// instruction of a module, which is why it writes bytes itself and allocates almost nothing.

import { ACCESSES, type Access } from "../../wasm/accesses.js";
import {
  type Bytecode,
  call,
  constant,
  flatten,
  getGlobal,
  getLocal,
  setGlobal,
  setLocal,
  teeLocal,
} from "../../wasm/assemble.js";
import type { Body, MovedCode } from "../../wasm/editor.js";
import { EMPTY_BLOCK, ValueType } from "../../wasm/format.js";
import { InstructionReader, listInstructions } from "../../wasm/instructions.js";
import type { ModuleInfo } from "../../wasm/module.js";
import { Op } from "../../wasm/opcodes.js";
import { constantOf, findPattern, isDirectCall, matchAt, type Pattern } from "../../wasm/search.js";
import { Writer } from "../../wasm/writer.js";
import { AccessKind, describeAccess, POISON_WORD } from "../protocol.js";
import type { Helpers } from "./helpers.js";
import { MOST_LOCALS, NO_LOCAL, OperandOrigin, Operands } from "./operands.js";

const { I32 } = ValueType;
/** Engines refuse a larger function. */
const LARGEST_BODY = 7_654_321;
const LARGEST_OFFSET = 0xffff_ffff;
/** Of the added `i32` locals, the checks use the first three, and insertions this one. */
const INSERTION_LOCAL = 3;

/** What `calloc` does with a header: it tests two flags, which a poisoned header still has. */
const TESTS_FLAGS: Pattern = [constantOf(3), Op.I32And];
/** What `malloc_usable_size` does with a header, in dlmalloc and in emmalloc. */
const TAKES_SIZE: Pattern[] = [
  [constantOf(-8, 3), Op.I32And],
  [constantOf(8), Op.I32Subtract],
  [constantOf(-8), Op.I32Add],
];
const INSTRUCTIONS_TO_SIZE = 10;

/** A module cannot be sanitized. The message is a clause that follows the module's name. */
export class Unsuitable extends Error {}

/** Code to add before the instruction at an offset. It may use one `i32` local of its own. */
export type Insertions = Map<number, (local: number) => Bytecode>;

export interface FunctionPlan {
  /** The kind of each read, if the function is part of the allocator. */
  trust?: AccessKind.AllocatorRead | AccessKind.InlinedFreeRead;
  insertions?: Insertions;
}

export interface ModulePlan {
  helpers: Helpers;
  stackPointer: number | undefined;
  /** Whether blocks have headers that the module's code may read. */
  hasHeaders: boolean;
  /** Whether to remember where the code came from, for the sake of DWARF and of names. */
  keepsOffsets: boolean;
  /** A function that calls one of `allocating` first puts its own index, plus 1, in `global`. */
  callers?: { global: number; allocating: Set<number> };
}

/** Compares the result of a peeking load with poison. */
function comparisonFor(width: number): Uint8Array {
  const poison = (POISON_WORD << (32 - 8 * width)) >> (32 - 8 * width);
  return Uint8Array.from(flatten([constant(poison), Op.I32Equal]));
}

export class Instrumenter {
  readonly #module: ModuleInfo;
  readonly #plan: ModulePlan;
  readonly #operands: Operands;
  /** Holds the finished bodies. */
  readonly #bodies: Writer;
  readonly #out = new Writer();
  readonly #comparisons = [1, 2].map(comparisonFor);
  readonly #callSawPoison: Uint8Array;
  /** Longer checks, by a key for all that they depend on. */
  readonly #assembled = new Map<string, number[]>();

  // These describe the function that is being rewritten.
  #code!: InstructionReader;
  /** The original has been copied up to this offset. */
  #copied = 0;
  #firstAddedLocal = 0;
  #addedLocals: ValueType[] = [];
  /** Where in the output each check of a read is. */
  readonly #checkStarts: number[] = [];
  readonly #checkEnds: number[] = [];
  /** Where in the output the `if` of each check is. */
  #branches: number[] = [];
  /** Where each run of the output came from, if that is wanted. */
  #runs: MovedCode[] | undefined;

  constructor(module: ModuleInfo, plan: ModulePlan) {
    this.#module = module;
    this.#plan = plan;
    this.#operands = new Operands(module, plan.stackPointer);
    this.#bodies = new Writer(3 * (module.entryStart(module.functions.length) - module.codeStart));
    this.#callSawPoison = Uint8Array.from(flatten([call(plan.helpers.sawPoison), Op.End]));
  }

  rewrite(index: number, plan: FunctionPlan): Body {
    const code = this.#module.body(index);
    const groups = code.count();
    const declarationsStart = code.offset;
    let locals = this.#module.typeOf(index).parameters.length;
    for (let left = groups; left > 0; left--) {
      locals += code.unsigned();
      code.valueType();
    }
    const declarationsEnd = code.offset;

    this.#code = code;
    this.#copied = code.offset;
    this.#firstAddedLocal = locals;
    this.#addedLocals = [];
    this.#out.length = 0;
    this.#branches = [];
    this.#runs = this.#plan.keepsOffsets ? [] : undefined;
    this.#rewriteCode(index, plan);
    if (locals + this.#addedLocals.length > MOST_LOCALS || this.#out.length > LARGEST_BODY)
      throw new Unsuitable("has a function that would be too large for the engine once checked");

    const bodies = this.#bodies;
    const start = bodies.length;
    bodies.unsigned(groups + this.#addedLocals.length);
    bodies.copy(code.bytes, declarationsStart, declarationsEnd);
    for (const type of this.#addedLocals) bodies.write([1, type]);
    const shift = bodies.length - start;
    bodies.write(this.#out.since(0));
    const runs = this.#runs?.map((run) => ({
      ...run,
      start: run.start + shift,
      end: run.end + shift,
    }));
    const bytes = bodies.since(start);
    // A check that was taken back has left only `nop`s.
    const unlikely = this.#branches.map((at) => at + shift).filter((at) => bytes[at] === Op.If);
    return { bytes, runs, unlikely };
  }

  #rewriteCode(index: number, { trust, insertions }: FunctionPlan): void {
    const code = this.#code;
    const operands = this.#operands;
    const { stackPointer, callers } = this.#plan;
    const allocating = callers?.allocating.has(index) ? undefined : callers?.allocating;
    operands.startFunction();
    while (code.hasMore) {
      const op = code.next();
      const insertion = insertions?.get(code.start);
      if (insertion) this.#insert(insertion(this.#local(I32, INSERTION_LOCAL)));
      const access = ACCESSES[op];
      if (access) this.#checkAccess(access, trust);
      else if (op === Op.Select || op === Op.I32And || op === Op.I32Or) this.#excuseSpeculation();
      else if (op === Op.GlobalSet && code.operand === stackPointer) this.#checkStack();
      else if (op >= Op.MemoryInit && op <= Op.MemoryFill) this.#checkBulk();
      else if (callers && allocating && isDirectCall(op) && allocating.has(code.operand))
        this.#insert([constant(index + 1), setGlobal(callers.global)]);
      operands.step(code);
    }
    code.start = code.end;
    this.#catchUp();
  }

  /** Copies the original up to the current instruction. */
  #catchUp(): void {
    const code = this.#code;
    const start = this.#out.length;
    this.#out.copy(code.bytes, this.#copied, code.start);
    const runs = this.#runs;
    // Added code stands for the instruction that it checks.
    runs?.push(
      { start: runs.at(-1)?.end ?? 0, end: start, originalStart: this.#copied, isAdded: true },
      { start, end: this.#out.length, originalStart: this.#copied },
    );
    this.#copied = code.start;
  }

  #insert(code: Bytecode): void {
    this.#catchUp();
    this.#out.write(flatten(code));
  }

  #insertAssembled(key: string, assemble: () => Bytecode): void {
    const bytes = this.#assembled.get(key) ?? flatten(assemble());
    this.#assembled.set(key, bytes);
    this.#catchUp();
    this.#out.write(bytes);
  }

  /** The index of the function's `nth` added local of a type. */
  #local(type: ValueType, nth: number): number {
    const added = this.#addedLocals;
    for (let at = 0, seen = 0; ; at++) {
      if (at === added.length) added.push(type);
      if (added[at] === type && seen++ === nth) return this.#firstAddedLocal + at;
    }
  }

  #withLocal(op: Op, local: number): void {
    this.#out.byte(op);
    this.#out.unsigned(local);
  }

  /** Opens the block that a check enters if it has found something. */
  #branch(): void {
    this.#branches.push(this.#out.length);
    this.#out.byte(Op.If);
    this.#out.byte(EMPTY_BLOCK);
  }

  #checkAccess(access: Access, trust: FunctionPlan["trust"]): void {
    const { operand: offset, secondOperand: memory } = this.#code;
    const { operands: types } = access;
    const origin = this.#operands.originAt(types.length);
    // Static data and the stack are not in the heap.
    if (origin !== OperandOrigin.Unknown && origin < OperandOrigin.Behind) return;
    if (memory !== 0 || offset + access.width > LARGEST_OFFSET) return;
    const kind = this.#kindOf(access, origin, trust);
    if (kind === undefined) return;

    this.#catchUp();
    const holder = this.#operands.holderAt(types.length);
    if (holder !== NO_LOCAL) {
      this.#peek(holder, kind, access.width);
      return;
    }
    // The operands above the address wait in locals. The address has the first `i32` of those.
    const address = this.#local(I32, 0);
    for (let at = types.length - 1; at >= 0; at--)
      this.#withLocal(Op.LocalSet, this.#operandLocal(types, at));
    this.#withLocal(Op.LocalTee, address);
    this.#peek(address, kind, access.width);
    for (let at = 0; at < types.length; at++)
      this.#withLocal(Op.LocalGet, this.#operandLocal(types, at));
  }

  #operandLocal(types: ValueType[], at: number): number {
    return this.#local(types[at], types[at] === I32 ? at + 1 : at);
  }

  /** Returns nothing for an access that needs no check. */
  #kindOf(
    access: Access,
    origin: OperandOrigin,
    trust: FunctionPlan["trust"],
  ): AccessKind | undefined {
    const code = this.#code;
    if (access.writes) return trust ? AccessKind.AllocatorWrite : AccessKind.Write;
    if (trust) return trust;
    if (origin === OperandOrigin.Behind && code.op === Op.I32Load && this.#plan.hasHeaders) {
      const after = new InstructionReader(code.bytes, code.offset, code.end);
      const next = listInstructions(after, INSTRUCTIONS_TO_SIZE);
      if (matchAt(next, 0, TESTS_FLAGS) >= 0) return undefined;
      const [mask, ...subtractions] = TAKES_SIZE;
      if (findPattern(next, mask) >= 0 || subtractions.some((take) => matchAt(next, 0, take) >= 0))
        return AccessKind.SizeRead;
    }
    // Code reads past an end on purpose only in aligned words, or in vectors.
    const isUnaligned = code.op < Op.I32Store && 1 << code.alignment < access.width;
    return isUnaligned ? AccessKind.ExactRead : AccessKind.Read;
  }

  #peek(address: number, kind: AccessKind, width: number): void {
    const out = this.#out;
    const offset = this.#code.operand;
    const start = out.length;
    const peeked = kind === AccessKind.Read ? Math.min(width, 2) : 1;
    this.#withLocal(Op.LocalGet, address);
    out.byte(peeked === 2 ? Op.I32Load16Signed : Op.I32Load8Signed);
    out.byte(0);
    // A vector may reach across a short guard, into the next block.
    out.unsigned(offset + (kind === AccessKind.Read ? Math.min(width, 8) : width) - peeked);
    out.write(this.#comparisons[peeked >> 1]);
    this.#branch();
    this.#withLocal(Op.LocalGet, address);
    out.byte(Op.I32Const);
    out.signed(offset | 0);
    out.byte(Op.I32Const);
    out.byte(describeAccess(kind, width));
    out.write(this.#callSawPoison);
    if (kind > AccessKind.ExactRead) return;
    this.#checkStarts[this.#operands.checks] = start;
    this.#checkEnds[this.#operands.checks++] = out.length;
  }

  /**
   * Told that traps never happen, Binaryen turns `i < n ? a[i] : 0` and `i < n && a[i]` into code
   * with no branch, which reads `a[n]` and ignores the result. Such reads must not be checked.
   */
  #excuseSpeculation(): void {
    const operands = this.#operands;
    const { op } = this.#code;
    const areConditions =
      operands.originAt(0) === OperandOrigin.Truth && operands.originAt(1) === OperandOrigin.Truth;
    // Two `br_if`s to one label become one, whose conditions may be any numbers.
    const joinsBranches = op === Op.I32Or && this.#code.peek() === Op.BranchIf;
    if (op !== Op.Select && !areConditions && !joinsBranches) return;
    let end = operands.checks;
    for (let below = 0; below < (op === Op.Select ? 3 : 2); below++) {
      const first = operands.firstCheckAt(below);
      const isCondition = op === Op.Select && below === 0;
      if (operands.isPureAt(below) && !isCondition)
        for (let check = first; check < end; check++)
          this.#out.overwrite(this.#checkStarts[check], this.#checkEnds[check], Op.Nop);
      end = first;
    }
  }

  /** A value that does not come from the stack pointer is a switch to another stack. */
  #checkStack(): void {
    const origin = this.#operands.originAt(0);
    if (origin !== OperandOrigin.Frame && origin !== OperandOrigin.Stack) return;
    const { stackEnd, belowStack } = this.#plan.helpers;
    const value = this.#local(I32, 0);
    this.#insertAssembled(`stack ${value}`, () => [
      [teeLocal(value), getLocal(value), getGlobal(stackEnd), Op.I32LessSigned],
    ]);
    this.#branch();
    this.#insertAssembled(`below ${value}`, () => [getLocal(value), call(belowStack), Op.End]);
  }

  #checkBulk(): void {
    const { op, operand, secondOperand } = this.#code;
    if (op === Op.DataDrop) return;
    const target = op === Op.MemoryInit ? secondOperand : operand;
    const source = op === Op.MemoryCopy ? secondOperand : undefined;
    // With a 64-bit memory at either end, the operands are not all `i32`s.
    const { memories } = this.#module;
    if (memories[target]?.is64Bit || memories[source ?? target]?.is64Bit) return;
    const locals = [0, 1, 2].map((nth) => this.#local(I32, nth));
    const [to, from, length] = locals.map(getLocal);
    const { checkRange } = this.#plan.helpers;
    this.#insertAssembled(`bulk ${locals} ${source} ${target}`, () => [
      locals.map(setLocal).reverse(),
      source === 0 ? [from, length, constant(AccessKind.RangeRead), call(checkRange)] : [],
      target === 0 ? [to, length, constant(AccessKind.Write), call(checkRange)] : [],
      [to, from, length],
    ]);
  }
}
