// Recognises dlmalloc and emmalloc in a stripped module, by constants that no optimiser can remove.
// A match is only a guess: a walk over the heap that adds up is its proof.

import { Section } from "../wasm/format.js";
import { type Instruction, listInstructions } from "../wasm/instructions.js";
import type { ModuleInfo } from "../wasm/module.js";
import { Op } from "../wasm/opcodes.js";
import {
  comparison,
  constantOf,
  findPattern,
  hasBytes,
  oneOf,
  type Pattern,
  upTo,
} from "../wasm/search.js";

/** dlmalloc's largest small request is 244 or 236 bytes, and a compiler may test for one more. */
const SMALL_LIMITS = [244, 245, 236, 237];
export const SMALL_REQUEST: Pattern = [constantOf(...SMALL_LIMITS), comparison];
/** A small request is padded and masked, and then shifted to give its bin. */
const PADDING: Pattern = [
  constantOf(11, 19),
  Op.I32Add,
  upTo(2),
  constantOf(-8, -16, 504, 496),
  Op.I32And,
];
const BIN_OF_SIZE: Pattern = [constantOf(3), Op.I32ShiftRightUnsigned];
/** Clearing a bin's bit compiles to a rotation of −2, unless that is done in another function. */
export const CLEAR_BIN: Pattern = [constantOf(-2), upTo(8), Op.I32RotateLeft];
/** The size is tested this early, unless the heap's set-up has been inlined before the test. */
const EARLY_INSTRUCTIONS = 400;

/** Subtracts a number of bytes, in either of the ways that compilers write that. */
export function stepBack(...amounts: number[]): Pattern {
  const isStep = ({ op }: Instruction, before?: Instruction): boolean =>
    amounts.includes(
      (op === Op.I32Subtract ? 1 : op === Op.I32Add ? -1 : 0) * (before?.operand ?? 0),
    );
  return [Op.I32Const, isStep];
}

const BACK_ONE_WORD = stepBack(4);
const BACK_TWO_WORDS = stepBack(8);
/** `free` steps back to the chunk, loads its head, masks off the flags, and tests one of them. */
export const CHUNK_OF_ADDRESS: Pattern = [
  ...[...BACK_TWO_WORDS, upTo(12), ...BACK_ONE_WORD, Op.I32Load],
  ...[upTo(12), constantOf(-8), Op.I32And, upTo(12), constantOf(1), Op.I32And],
];

/** emmalloc refuses more than 0xffffffc7 bytes, and finds a bucket in a mask of 64 bits. */
export const LARGEST_REQUEST: Pattern = [constantOf(-57, -56), comparison];
const FIRST_BUCKET: Pattern = [oneOf(Op.LocalGet, Op.LocalTee), Op.I64TrailingZeros];
const BUCKET_MASK = [Op.I64ExtendUnsigned, Op.I64ShiftRightUnsigned];
/** Its `free` steps back to a region's size, and then tests whether the region before is free. */
export const REGION_OF_ADDRESS: Pattern = [
  ...[...BACK_ONE_WORD, upTo(12), ...BACK_TWO_WORDS, Op.I32Load],
  ...[upTo(6), constantOf(-2, 1), Op.I32And],
];
/** How far into `free` its first steps may lie. */
export const START_OF_FREE = 55;

function hasPatterns(code: Instruction[], ...patterns: Pattern[]): boolean {
  return patterns.every((pattern) => findPattern(code, pattern) >= 0);
}

function instructionsOf(module: ModuleInfo, index: number, limit?: number): Instruction[] {
  return listInstructions(module.code(index), limit);
}

/** The functions of `i32`s that have about this many bytes, these arities, and a result or none. */
function candidates(
  module: ModuleInfo,
  [least, most]: [number, number],
  arities: number[],
  results: 0 | 1,
): number[] {
  return module.definedFunctions((index) => {
    const size = module.sizeOf(index);
    return size >= least && size <= most && arities.includes(module.arityOf(index, results) ?? 0);
  });
}

/** Rust's takes the allocator first, unless an optimiser has dropped that. Built for size, it is short. */
export function findDlmalloc(module: ModuleInfo): number[] {
  return candidates(module, [400, 30_000], [1, 2], 1).filter((index) => {
    // The first byte of each limit's LEB128 is the limit itself. Few functions pass this quick test.
    const bytes = module.body(index).rest();
    if (!SMALL_LIMITS.some((limit) => hasBytes(bytes, [Op.I32Const, limit, 1], 1))) return false;
    const code = instructionsOf(module, index);
    const test = findPattern(code, SMALL_REQUEST);
    if (test < 0) return false;
    const signs = [hasPatterns(code, CLEAR_BIN), hasPatterns(code, PADDING, BIN_OF_SIZE)];
    return test < EARLY_INSTRUCTIONS ? signs.some(Boolean) : signs.every(Boolean);
  });
}

export function findDlfree(module: ModuleInfo): number[] {
  return candidates(module, [500, 3000], [1], 0).filter((index) =>
    hasPatterns(instructionsOf(module, index, START_OF_FREE), CHUNK_OF_ADDRESS),
  );
}

/** It takes an alignment and then a size, or only the size where all callers give one alignment. */
export function findEmmalloc(module: ModuleInfo): number[] {
  return candidates(module, [250, 3000], [1, 2], 1).filter(
    (index) =>
      hasBytes(module.body(index).rest(), BUCKET_MASK) &&
      hasPatterns(instructionsOf(module, index), LARGEST_REQUEST, FIRST_BUCKET, BUCKET_MASK),
  );
}

export function findEmfree(module: ModuleInfo): number[] {
  return candidates(module, [100, 800], [1], 0).filter((index) =>
    hasPatterns(instructionsOf(module, index, START_OF_FREE), REGION_OF_ADDRESS),
  );
}

function mentions(module: ModuleInfo, text: string): boolean {
  const data = module.section(Section.Data)?.rest();
  const letters = Array.from(text, (letter) => letter.charCodeAt(0));
  return !!data && hasBytes(data, letters);
}

/** mimalloc takes its memory from emmalloc, which must not then be mistaken for the allocator. */
export function mentionsMimalloc(module: ModuleInfo): boolean {
  return mentions(module, "mimalloc");
}

/** A sanitizer's allocator takes large regions from dlmalloc, where no leak would show. */
export function mentionsSanitizer(module: ModuleInfo): boolean {
  return mentions(module, "LeakSanitizer") && mentions(module, "detect_leaks");
}

/** Rust is recognised by a message of its standard library. */
export function mentionsRust(module: ModuleInfo): boolean {
  return mentions(module, "Option::unwrap()");
}
