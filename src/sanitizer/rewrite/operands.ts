// Follows where the values on the operand stack came from, through straight-line code. That tells
// which accesses cannot touch the heap, and which have their address in a local already.
//
// Forgetting is always safe: a value of which nothing is known is simply checked.

import { ACCESSES } from "../../wasm/accesses.js";
import type { InstructionReader } from "../../wasm/instructions.js";
import type { ModuleInfo, WasmFunctionType } from "../../wasm/module.js";
import { Op } from "../../wasm/opcodes.js";

export enum OperandOrigin {
  Unknown,
  Constant,
  NegativeConstant,
  /** An address in the stack. */
  Stack,
  /** The stack pointer after it has been lowered, which is the base of a frame. */
  Frame,
  /** Some address less a constant, which may be that of a block's header. */
  Behind,
  /** The result of a comparison. */
  Truth,
}

export const NO_LOCAL = -1;
/** Deeper values are forgotten. */
const DEEPEST = 256;
/** An engine allows no more locals than this. */
export const MOST_LOCALS = 50_000;

/** How many operands each numeric instruction takes. Each leaves one result. Others have 0. */
function tabulateArities(): Uint8Array {
  const arities = new Uint8Array(Op.I64Extend32Signed + 1).fill(1, Op.I32IsZero);
  const binary = [
    [Op.I32Equal, Op.I32GreaterOrEqualUnsigned],
    [Op.I64Equal, Op.F64GreaterOrEqual],
    [Op.I32Add, Op.I32RotateRight],
    [Op.I64Add, Op.I64RotateRight],
    [Op.F32Add, Op.F32CopySign],
    [Op.F64Add, Op.F64CopySign],
  ];
  for (const [first, last] of binary) arities.fill(2, first, last + 1);
  arities[Op.Select] = 3;
  return arities;
}

const ARITIES = /* @__PURE__ */ tabulateArities();

function isInStack(origin: OperandOrigin): boolean {
  return origin === OperandOrigin.Stack || origin === OperandOrigin.Frame;
}

export class Operands {
  /** How many checks of reads the function has so far. Whoever writes one counts it here. */
  checks = 0;
  readonly #module: ModuleInfo;
  readonly #stackPointer: number;
  #depth = 0;
  readonly #origins = new Uint8Array(DEEPEST);
  /** For each value, a local that still holds it. */
  readonly #holders = new Int32Array(DEEPEST);
  /** For each value, how many checks of reads came before its code. */
  readonly #firstChecks = new Int32Array(DEEPEST);
  /** Whether its code does nothing but compute it, so that it could have been run just in case. */
  readonly #arePure = new Uint8Array(DEEPEST);
  readonly #localOrigins = new Uint8Array(MOST_LOCALS);
  /** When each local's origin was noted. A note ends where paths meet, but that of a frame lasts. */
  readonly #localTimes = new Uint32Array(MOST_LOCALS);
  #now = 0;
  #functionStart = 0;

  constructor(module: ModuleInfo, stackPointer: number | undefined) {
    this.#module = module;
    this.#stackPointer = stackPointer ?? -1;
  }

  startFunction(): void {
    this.#depth = 0;
    this.checks = 0;
    this.#functionStart = ++this.#now;
  }

  /** `below` is 0 for the top of the stack. */
  originAt(below: number): OperandOrigin {
    return below < this.#depth ? this.#origins[this.#depth - 1 - below] : OperandOrigin.Unknown;
  }

  holderAt(below: number): number {
    return below < this.#depth ? this.#holders[this.#depth - 1 - below] : NO_LOCAL;
  }

  firstCheckAt(below: number): number {
    return below < this.#depth ? this.#firstChecks[this.#depth - 1 - below] : this.checks;
  }

  isPureAt(below: number): boolean {
    return below < this.#depth && this.#arePure[this.#depth - 1 - below] === 1;
  }

  /** Takes in the instruction that `code` has just read. */
  step(code: InstructionReader): void {
    const { op, operand } = code;
    switch (op) {
      case Op.LocalGet:
        this.#push(this.#originOfLocal(operand), operand);
        break;
      case Op.I32Const:
        this.#push(operand < 0 ? OperandOrigin.NegativeConstant : OperandOrigin.Constant, NO_LOCAL);
        break;
      case Op.LocalSet:
        this.#assign(operand);
        break;
      case Op.LocalTee: {
        const firstCheck = this.firstCheckAt(0);
        this.#push(this.#assign(operand), operand, firstCheck, false);
        break;
      }
      case Op.I32Add:
      case Op.I32Subtract:
      case Op.I32And:
      case Op.I32Or:
        this.#replace(2, this.#combine(op, this.originAt(1), this.originAt(0)));
        break;
      case Op.GlobalGet:
        this.#push(
          operand === this.#stackPointer ? OperandOrigin.Stack : OperandOrigin.Unknown,
          NO_LOCAL,
        );
        break;
      case Op.I64Const:
      case Op.F32Const:
      case Op.F64Const:
        this.#push(OperandOrigin.Unknown, NO_LOCAL);
        break;
      case Op.Drop:
      case Op.GlobalSet:
        this.#pop(1);
        break;
      case Op.Call:
        this.#call(this.#module.typeOf(operand));
        break;
      case Op.Loop:
      case Op.Else:
      case Op.End:
      case Op.Catch:
      case Op.CatchAll:
      case Op.Delegate:
        this.#now++;
        this.#depth = 0;
        break;
      default:
        this.#stepOther(op);
    }
  }

  #stepOther(op: Op): void {
    const access = ACCESSES[op];
    if (access?.hasResult) this.#replace(1 + access.operands.length, OperandOrigin.Unknown);
    else if (access) this.#pop(1 + access.operands.length);
    else if (op < ARITIES.length && ARITIES[op])
      this.#replace(
        ARITIES[op],
        op >= Op.I32IsZero && op <= Op.F64GreaterOrEqual
          ? OperandOrigin.Truth
          : OperandOrigin.Unknown,
      );
    else this.#depth = 0;
  }

  #combine(op: Op, left: OperandOrigin, right: OperandOrigin): OperandOrigin {
    const isLogical = op === Op.I32And || op === Op.I32Or;
    if (isLogical && left === OperandOrigin.Truth && right === OperandOrigin.Truth)
      return OperandOrigin.Truth;
    if (op === Op.I32Or) return isInStack(left) ? OperandOrigin.Stack : OperandOrigin.Unknown;
    const lowers = op === Op.I32Subtract || right === OperandOrigin.NegativeConstant;
    if (isInStack(left) && !isInStack(right))
      return lowers ? OperandOrigin.Frame : OperandOrigin.Stack;
    if (op === Op.I32And) return OperandOrigin.Unknown;
    // An amount of unknown sign may lower the stack pointer too.
    if (op === Op.I32Add && isInStack(right)) return OperandOrigin.Stack;
    const isConstant = right === OperandOrigin.Constant || right === OperandOrigin.NegativeConstant;
    return lowers && isConstant ? OperandOrigin.Behind : OperandOrigin.Unknown;
  }

  #originOfLocal(local: number): OperandOrigin {
    const origin = this.#localOrigins[local];
    const since = origin === OperandOrigin.Frame ? this.#functionStart : this.#now;
    return this.#localTimes[local] >= since ? origin : OperandOrigin.Unknown;
  }

  #assign(local: number): OperandOrigin {
    const origin = this.originAt(0);
    this.#pop(1);
    for (let at = 0; at < this.#depth; at++)
      if (this.#holders[at] === local) this.#holders[at] = NO_LOCAL;
    this.#localOrigins[local] = origin;
    this.#localTimes[local] = this.#now;
    return origin;
  }

  #call({ parameters, results }: WasmFunctionType): void {
    const firstCheck = parameters.length ? this.firstCheckAt(parameters.length - 1) : this.checks;
    this.#pop(parameters.length);
    for (let left = results.length; left > 0; left--)
      this.#push(OperandOrigin.Unknown, NO_LOCAL, firstCheck, false);
  }

  #replace(count: number, origin: OperandOrigin): void {
    const firstCheck = this.firstCheckAt(count - 1);
    let isPure = true;
    for (let below = 0; below < count; below++) isPure &&= this.isPureAt(below);
    this.#pop(count);
    this.#push(origin, NO_LOCAL, firstCheck, isPure);
  }

  #pop(count: number): void {
    this.#depth = Math.max(this.#depth - count, 0);
  }

  #push(origin: OperandOrigin, holder: number, firstCheck = this.checks, isPure = true): void {
    if (this.#depth === DEEPEST) this.#depth = 0;
    this.#origins[this.#depth] = origin;
    this.#firstChecks[this.#depth] = firstCheck;
    this.#arePure[this.#depth] = +isPure;
    this.#holders[this.#depth++] = holder;
  }
}
