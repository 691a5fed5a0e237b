// Decodes instructions, one at a time and with no allocation, since a module may have millions.

import type { ValueType } from "./format.js";
import { FIRST_PREFIX, GROUP_SIZE, Group, IMMEDIATES, Immediates, Op } from "./opcodes.js";
import { FormatError, Reader } from "./reader.js";

/** In the alignment of a memory access, this bit says that a memory's index follows. */
const NAMES_MEMORY = 0x40;
/** The clauses of `try_table` below this kind name a tag before their label. */
const FIRST_CATCH_ALL = 2;
const PREFIXES = 4;

/** The fields describe the instruction that `next` read last, which ends at `offset`. */
export class InstructionReader extends Reader {
  op: Op = Op.Nop;
  /** Where the instruction starts. */
  start = 0;
  /** The first index or constant. For a memory access, the offset that is added to the address. */
  operand = 0;
  /** The second index. For a memory access, the index of the memory. */
  secondOperand = 0;
  /** For a memory access, the base-2 logarithm of the alignment that the compiler promises. */
  alignment = 0;

  /** Reads the declarations with which a function's body starts. */
  locals(): [count: number, type: ValueType][] {
    return this.vector(() => [this.unsigned(), this.valueType()]);
  }

  next(): Op {
    this.start = this.offset;
    let op = this.byte();
    if (op >= FIRST_PREFIX) op = this.#prefixed(op - FIRST_PREFIX);
    this.op = op;
    const immediates = IMMEDIATES[op];
    if (immediates === Immediates.Index) this.operand = this.unsigned();
    else if (immediates === Immediates.Integer) this.operand = this.signed();
    else if (immediates === Immediates.Memory) this.#memoryArgument();
    else if (immediates !== Immediates.None) this.#rareImmediates(immediates);
    return op;
  }

  #prefixed(group: number): Op {
    const number = group < PREFIXES ? this.unsigned() : GROUP_SIZE;
    if (number >= GROUP_SIZE) this.#failAtOpcode();
    return Group.GarbageCollection + group * GROUP_SIZE + number;
  }

  #memoryArgument(): void {
    const flags = this.unsigned();
    this.alignment = flags & ~NAMES_MEMORY;
    this.secondOperand = flags & NAMES_MEMORY ? this.unsigned() : 0;
    this.operand = this.unsigned();
  }

  #rareImmediates(immediates: Immediates): void {
    switch (immediates) {
      case Immediates.BlockType:
        this.valueType();
        break;
      case Immediates.TwoIndexes:
        this.operand = this.unsigned();
        this.secondOperand = this.unsigned();
        break;
      case Immediates.FourBytes:
        this.skip(4);
        break;
      case Immediates.EightBytes:
        this.skip(8);
        break;
      case Immediates.SixteenBytes:
        this.skip(16);
        break;
      case Immediates.BranchTable:
        for (let labels = this.count() + 1; labels > 0; labels--) this.unsigned();
        break;
      case Immediates.ValueTypes:
        for (let types = this.count(); types > 0; types--) this.valueType();
        break;
      case Immediates.TryTable:
        this.valueType();
        for (let clauses = this.count(); clauses > 0; clauses--) {
          if (this.byte() < FIRST_CATCH_ALL) this.unsigned();
          this.unsigned();
        }
        break;
      case Immediates.Cast:
        // The flags, a label, and two heap types.
        for (let numbers = 4; numbers > 0; numbers--) this.unsigned();
        break;
      case Immediates.MemoryAndLane:
        this.#memoryArgument();
        this.byte();
        break;
      default:
        this.#failAtOpcode();
    }
  }

  #failAtOpcode(): never {
    this.fail("there is an instruction that is not in WebAssembly 3.0", this.start);
  }
}

/** A decoded instruction, for code that is short enough to be held as a list. */
export interface Instruction {
  op: Op;
  /** As in `InstructionReader`. It means nothing for an instruction that has no immediate. */
  operand: number;
  start: number;
  end: number;
}

/** Reads up to `limit` instructions, and stops early at one that is newer than this reader. */
export function listInstructions(code: InstructionReader, limit = Infinity): Instruction[] {
  const list: Instruction[] = [];
  try {
    while (code.hasMore && list.length < limit) {
      const op = code.next();
      list.push({ op, operand: code.operand, start: code.start, end: code.offset });
    }
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
  }
  return list;
}

/** Steps over a constant expression. Returns its value if that is a single `i32.const`. */
export function readConstant(reader: Reader): number | undefined {
  const code = new InstructionReader(reader.bytes, reader.offset, reader.end);
  let value: number | undefined;
  for (let index = 0; code.next() !== Op.End; index++)
    value = index === 0 && code.op === Op.I32Const ? code.operand : undefined;
  reader.offset = code.offset;
  return value;
}
