// Finds where `realloc` or `memalign` rounds a request up to the size of a chunk.
//
// Those functions, which this folder calls reshapers, do not keep their shapes: an optimiser drops
// their constant parameters, or inlines them into their one caller. But the rounding stays the same
// few instructions. A hook just there learns the size that was asked for and can change the outcome,
// whatever the function around it looks like.

import type { Instruction } from "../../wasm/instructions.js";
import { Op } from "../../wasm/opcodes.js";
import {
  comparison,
  constantOf,
  findPattern,
  isDirectCall,
  matchAt,
  oneOf,
  type Pattern,
  upTo,
} from "../../wasm/search.js";
import { type ChunkLayout, HEADER_BYTES } from "../chunks.js";

export interface RequestSite {
  /** The offset of the instruction before which the request, less `bias`, is on the stack. */
  requestAt: number;
  bias: number;
  /** The offset of the instruction before which the chunk's size is on the stack. */
  chunkSizeAt: number;
  alignment: number;
  /** Whether the function moves the block if it cannot be given that size where it is. */
  canMove: boolean;
}

interface Rounding {
  pattern: Pattern;
  /** Whether its constants give the alignment, and may have a caller's constant added in. */
  isMasked?: boolean;
}

const LOCAL = oneOf(Op.LocalGet, Op.LocalTee);
const SUM: Pattern = [LOCAL, Op.I32Const, Op.I32Add];
const MASKED_SUM: Pattern = [...SUM, constantOf(-8, -16), Op.I32And];
const CHOICE: Pattern = [upTo(3), Op.I32Const, comparison, Op.Select];
const OLD_RUST_START: Pattern = [
  ...[constantOf(16), LOCAL, constantOf(4), Op.I32Add, upTo(7), comparison, Op.Select],
];
const USUAL_ALIGNMENT = 8;

const ROUNDINGS: Record<ChunkLayout, Rounding[]> = {
  dlmalloc: [
    // `request < 11 ? 16 : (request + 11) & -8`, or with 19 and -16, either way round.
    { pattern: [constantOf(16), upTo(3), ...MASKED_SUM, ...CHOICE], isMasked: true },
    { pattern: [...MASKED_SUM, constantOf(16), ...CHOICE], isMasked: true },
    // Older Rust rounds last, `(max(16, request + 4) + 7) & -8`, or does that through a function.
    { pattern: [...OLD_RUST_START, constantOf(7), Op.I32Add, constantOf(-8), Op.I32And] },
    { pattern: [...OLD_RUST_START, constantOf(8), Op.Call] },
  ],
  emmalloc: [
    // `(request <= 8 ? 8 : (request + 3) & -4) + 8`.
    {
      pattern: [
        ...[LOCAL, constantOf(3), Op.I32Add, constantOf(-4), Op.I32And, ...CHOICE],
        ...[upTo(1), constantOf(8), Op.I32Add],
      ],
    },
  ],
};

export interface Callees {
  isMalloc(index: number): boolean;
  isFree(index: number): boolean;
}

/** `realloc` goes on to pass the request itself to `malloc`, where `memalign` passes a sum. */
function canMove(rest: Instruction[], { isMalloc, isFree }: Callees): boolean {
  const malloc = rest.findIndex(({ op, operand }) => isDirectCall(op) && isMalloc(operand));
  return (
    malloc > 0 &&
    rest[malloc - 1].op === Op.LocalGet &&
    rest.slice(malloc).some(({ op, operand }) => isDirectCall(op) && isFree(operand))
  );
}

export function findRequestSites(
  code: Instruction[],
  layout: ChunkLayout,
  callees: Callees,
): RequestSite[] {
  const sitesByEnd = new Map<number, RequestSite>();
  for (let position = 0; position < code.length; position++) {
    for (const { pattern, isMasked } of ROUNDINGS[layout]) {
      const end = matchAt(code, position, pattern);
      if (end < 0) continue;
      const sum = position + findPattern(code.slice(position, end), isMasked ? MASKED_SUM : SUM);
      const [, added, , mask] = code.slice(sum);
      const alignment = isMasked ? -mask.operand : USUAL_ALIGNMENT;
      const bias = isMasked ? added.operand - (HEADER_BYTES + alignment - 1) : 0;
      if (bias < 0) continue;
      sitesByEnd.set(end, {
        requestAt: added.start,
        bias,
        chunkSizeAt: code[end].start,
        alignment,
        canMove: canMove(code.slice(end), callees),
      });
    }
  }
  return [...sitesByEnd.values()];
}
