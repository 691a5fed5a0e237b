// Finds the parts of dlmalloc or emmalloc in a stripped module.
//
// `malloc` and `free` keep their shapes, and are intercepted. `realloc` and `memalign`, which this
// folder calls reshapers, do not: an optimiser drops their constant parameters, or inlines them into
// their one caller. But each still rounds the request up to a chunk's size in the same few
// instructions. A hook just there learns the size that was asked for and can change the outcome,
// whatever the function around it looks like.

import {
  CHUNK_OF_ADDRESS,
  CLEAR_BIN,
  LARGEST_REQUEST,
  REGION_OF_ADDRESS,
  SMALL_REQUEST,
  START_OF_FREE,
  stepBack,
} from "../../allocators/fingerprints.js";
import { bareName, type Role } from "../../allocators/roles.js";
import { type Instruction, listInstructions } from "../../wasm/instructions.js";
import type { ModuleInfo } from "../../wasm/module.js";
import { Op } from "../../wasm/opcodes.js";
import {
  calleesOf,
  comparison,
  constantOf,
  findPattern,
  hasBytes,
  isDirectCall,
  matchAt,
  oneOf,
  type Pattern,
  upTo,
} from "../../wasm/search.js";
import { type ChunkLayout, HEADER_BYTES } from "../chunks.js";
import { AccessKind } from "../protocol.js";
import { type FunctionPlan, Unsuitable } from "./instrument.js";
import type { Survey } from "./survey.js";

/** Where a reshaper turns a request into the size of a chunk. */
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

export interface AllocatorParts {
  entryPoints: Map<number, Role>;
  /** How the accesses of each of the allocator's functions are trusted. */
  trusted: Map<number, FunctionPlan["trust"]>;
  /** A reshaper with no site is blind: nothing tells what size it was asked for. */
  reshapers: Map<number, RequestSite[]>;
}

const LOCAL = oneOf(Op.LocalGet, Op.LocalTee);
const ANY_CONSTANT = Op.I32Const;
/** `request < 11 ? 16 : (request + 11) & -8`, or with 19 and -16. A caller's constant may be added in. */
const DLMALLOC_REQUEST: Pattern = [
  ...[constantOf(16), upTo(3), LOCAL, ANY_CONSTANT, Op.I32Add, constantOf(-8, -16), Op.I32And],
  ...[upTo(3), ANY_CONSTANT, comparison, Op.Select],
];
/** Older Rust rounds last: `(max(16, request + 4) + 7) & -8`, or the same through a function. */
const OLD_RUST_START: Pattern = [
  ...[constantOf(16), LOCAL, constantOf(4), Op.I32Add, upTo(7), comparison, Op.Select],
];
const OLD_RUST_REQUESTS: Pattern[] = [
  [...OLD_RUST_START, constantOf(7), Op.I32Add, constantOf(-8), Op.I32And],
  [...OLD_RUST_START, constantOf(8), Op.Call],
];
/** `(request <= 8 ? 8 : (request + 3) & -4) + 8`. */
const EMMALLOC_REQUEST: Pattern = [
  ...[constantOf(8), LOCAL, constantOf(3), Op.I32Add, constantOf(-4), Op.I32And],
  ...[upTo(2), comparison, Op.Select, upTo(1), constantOf(8), Op.I32Add],
];
/** dlmalloc files a free chunk in a list or in a tree, by its size. */
const IS_SMALL_CHUNK: Pattern = [constantOf(255, 256), comparison];
/** emmalloc notes a free region with `mask |= 1n << bucket`. */
const SET_BUCKET = [Op.I64ExtendUnsigned, Op.I64ShiftLeft, Op.I64Or];
/** A function that reads this many of dlmalloc's variables is part of it. emmalloc has only one. */
const STATE_READS: Record<ChunkLayout, number> = { dlmalloc: 3, emmalloc: 1 };
/** Old Rust reads a header through functions that are no longer than this. */
const LONGEST_ACCESSOR = 80;
/** A longer function is the program's own, with a part of the allocator inlined. */
const LONGEST_ALLOCATOR_FUNCTION = 3500;
const SHORTEST_FREE = 100;
const MOST_FREE_PARAMETERS = 3;

function isAssigned(code: Instruction[], local: number): boolean {
  return code.some(
    ({ op, operand }) => (op === Op.LocalSet || op === Op.LocalTee) && operand === local,
  );
}

export class ChunkAllocatorFinder {
  readonly #module: ModuleInfo;
  readonly #layout: ChunkLayout;
  readonly #mallocs: number[];
  readonly #survey: Survey;
  readonly #names: Map<number, string>;
  readonly #mallocCallees: Set<number>;
  readonly #internals = new Map<number, boolean>();
  readonly #listings = new Map<number, Instruction[]>();

  constructor(
    module: ModuleInfo,
    layout: ChunkLayout,
    mallocs: number[],
    survey: Survey,
    names: Map<number, string>,
  ) {
    this.#module = module;
    this.#layout = layout;
    this.#mallocs = mallocs;
    this.#survey = survey;
    this.#names = names;
    this.#mallocCallees = new Set(mallocs.flatMap((index) => calleesOf(module, index)));
  }

  find(): AllocatorParts {
    const entryPoints = new Map<number, Role>();
    for (const index of this.#mallocs) entryPoints.set(index, { size: this.#sizeParameter(index) });
    const frees = this.#findFrees();
    for (const [index, freed] of frees) entryPoints.set(index, { freed });
    const reshapers = this.#findReshapers(frees);

    const trusted: AllocatorParts["trusted"] = new Map();
    for (const index of [...entryPoints.keys(), ...reshapers.keys()]) this.#trust(index, trusted);
    // What is left only reports on the heap, as `mallinfo` does, unless it has `free` inlined.
    const others = [...this.#survey.stateReads.keys()].filter(
      (index) => this.#readsState(index) && !trusted.has(index),
    );
    const freesInline = (index: number): boolean => this.#has(index, [Op.I32LeadingZeros]);
    if (!frees.size && (reshapers.size || others.some(freesInline)))
      throw new Unsuitable("has had its free inlined into other code, where it cannot be followed");
    for (const index of others)
      trusted.set(
        index,
        freesInline(index) ? AccessKind.InlinedFreeRead : AccessKind.AllocatorRead,
      );
    return { entryPoints, trusted, reshapers };
  }

  #code(index: number): Instruction[] {
    const code = this.#listings.get(index) ?? listInstructions(this.#module.code(index));
    this.#listings.set(index, code);
    return code;
  }

  #has(index: number, pattern: Pattern): boolean {
    return findPattern(this.#code(index), pattern) >= 0;
  }

  #readsState(index: number): boolean {
    return (this.#survey.stateReads.get(index) ?? 0) >= STATE_READS[this.#layout];
  }

  /** Whether a function files free chunks by their size. */
  #isInternal(index: number): boolean {
    const isInternal = this.#internals.get(index) ?? this.#looksInternal(index);
    this.#internals.set(index, isInternal);
    return isInternal;
  }

  /** Whether the allocator's variables have constant addresses. In relocatable code they do not. */
  get #hasState(): boolean {
    return this.#readsState(this.#mallocs[0]);
  }

  #looksInternal(index: number): boolean {
    const module = this.#module;
    if (!module.isDefined(index) || module.sizeOf(index) > LONGEST_ALLOCATOR_FUNCTION) return false;
    if (this.#hasState) return this.#readsState(index);
    const bytes = module.body(index).rest();
    if (this.#layout === "emmalloc")
      return hasBytes(bytes, SET_BUCKET) && this.#has(index, [Op.I32LeadingZeros]);
    return (
      hasBytes(bytes, [Op.I32RotateLeft, Op.I32And]) &&
      this.#has(index, CLEAR_BIN) &&
      this.#has(index, IS_SMALL_CHUNK)
    );
  }

  /** The parameter that `malloc` compares with its limit, which must still be as it was passed. */
  #sizeParameter(index: number): number {
    const code = this.#code(index);
    const test = this.#layout === "dlmalloc" ? SMALL_REQUEST : LARGEST_REQUEST;
    const position = findPattern(code, [Op.LocalGet, ...test]);
    const local = code[position]?.operand;
    const arity = this.#module.typeOf(index).parameters.length;
    if (position < 0 || local >= arity || isAssigned(code.slice(0, position), local))
      throw new Unsuitable(
        "has had its malloc inlined into other code, where it cannot be followed",
      );
    return local;
  }

  /** By function index, the position of the address among its parameters. */
  #findFrees(): Map<number, number> {
    const module = this.#module;
    const frees = new Map<number, number>();
    for (const index of module.definedFunctions()) {
      const size = module.sizeOf(index);
      if (size < SHORTEST_FREE || size > LONGEST_ALLOCATOR_FUNCTION) continue;
      const arity = module.arityOf(index, 0) ?? 0;
      if (arity < 1 || arity > MOST_FREE_PARAMETERS) continue;
      const parameter = this.#freedParameter(index, arity);
      if (parameter !== undefined) frees.set(index, parameter);
    }
    return frees;
  }

  #freedParameter(index: number, arity: number): number | undefined {
    const start = listInstructions(this.#module.code(index), START_OF_FREE);
    const opening = this.#layout === "dlmalloc" ? CHUNK_OF_ADDRESS : REGION_OF_ADDRESS;
    const readsState = this.#readsState(index);
    const isNamed = arity === 1 && bareName(this.#names.get(index) ?? "") === "free";
    if (!readsState && !isNamed && (this.#hasState || findPattern(start, opening) < 0))
      return undefined;
    const callsInternal = (): boolean =>
      calleesOf(this.#module, index).some((callee) => this.#isInternal(callee));
    if (!this.#isInternal(index) && !callsInternal()) return undefined;
    if (!this.#doesNothingElse(index)) return undefined;

    // Old Rust starts by passing the address to a function that steps back to the chunk.
    if (isNamed || (readsState && arity === 1 && matchAt(start, 0, [Op.LocalGet, Op.Call]) >= 0))
      return 0;
    const position = findPattern(start, [Op.LocalGet, ...stepBack(4, 8)]);
    const before = start.slice(0, Math.max(position, 0));
    const local = start[position]?.operand;
    const isFirstAccess = !before.some(
      ({ op }, at) =>
        (op >= Op.I32Load && op <= Op.I64Store32 && before[at - 1].op !== Op.I32Const) ||
        op === Op.Call,
    );
    const isParameter = position >= 0 && local < arity && !isAssigned(before, local);
    return isParameter && (isFirstAccess || this.#module.isRelocatable) ? local : undefined;
  }

  /** The real `free` runs later than it is called, so it must not have the program's code in it. */
  #doesNothingElse(index: number): boolean {
    const module = this.#module;
    const code = this.#code(index);
    return code.every(({ op, operand }, at) => {
      if (op === Op.CallIndirect) return false;
      if (!isDirectCall(op) || code[at + 1].op === Op.Unreachable) return true;
      if (!module.isDefined(operand)) return false;
      const isShort = module.sizeOf(operand) <= LONGEST_ACCESSOR;
      const isShared = this.#mallocCallees.has(operand) || this.#survey.stateReads.has(operand);
      return isShort || isShared || !this.#hasState;
    });
  }

  #findReshapers(frees: Map<number, number>): Map<number, RequestSite[]> {
    const module = this.#module;
    const isEntryPoint = (index: number): boolean =>
      frees.has(index) || this.#mallocs.includes(index);
    const isHelper = (index: number): boolean =>
      !isEntryPoint(index) &&
      !this.#survey.callers.has(index) &&
      !this.#mallocCallees.has(index) &&
      this.#isInternal(index);
    const reshapers = new Map<number, RequestSite[]>();
    const helpers = new Set<number>();
    const consider = (index: number): void => {
      if (isEntryPoint(index) || reshapers.has(index)) return;
      const called = calleesOf(module, index).filter(isHelper);
      if (!called.length && !this.#isInternal(index) && !this.#readsState(index)) return;
      reshapers.set(index, this.#requestSites(index, frees));
      for (const helper of called) helpers.add(helper);
    };
    for (const index of this.#survey.callers) consider(index);
    // `realloc_in_place` never calls `malloc`.
    for (const index of module.definedFunctions((index) => this.#isShortWrapper(index, helpers)))
      if (!isEntryPoint(index) && !reshapers.has(index)) {
        const sites = this.#requestSites(index, frees);
        if (sites.length) reshapers.set(index, sites);
      }
    return reshapers;
  }

  #isShortWrapper(index: number, helpers: Set<number>): boolean {
    const module = this.#module;
    if (!helpers.size || module.sizeOf(index) > 2 * LONGEST_ACCESSOR) return false;
    return module.arityOf(index, 1) === 2 && calleesOf(module, index).some((at) => helpers.has(at));
  }

  #requestSites(index: number, frees: Map<number, number>): RequestSite[] {
    const code = this.#code(index);
    const patterns =
      this.#layout === "dlmalloc" ? [DLMALLOC_REQUEST, ...OLD_RUST_REQUESTS] : [EMMALLOC_REQUEST];
    return code.flatMap((_, position) =>
      patterns.flatMap((pattern): RequestSite[] => {
        const end = matchAt(code, position, pattern);
        if (end < 0) return [];
        // The request is what this sum adds a constant to.
        const sum: Pattern = [LOCAL, ANY_CONSTANT, Op.I32Add];
        const isRounded = pattern === DLMALLOC_REQUEST;
        const start = findPattern(
          code.slice(position, end),
          isRounded ? [...sum, ANY_CONSTANT, Op.I32And] : sum,
        );
        const add = position + start + 2;
        const alignment = isRounded ? -code[add + 1].operand : 8;
        const bias = isRounded ? code[add - 1].operand - (HEADER_BYTES + alignment - 1) : 0;
        const canMove = this.#canMove(code.slice(end), frees);
        const [requestAt, chunkSizeAt] = [code[add - 1].start, code[end].start];
        return bias < 0 ? [] : [{ requestAt, bias, chunkSizeAt, alignment, canMove }];
      }),
    );
  }

  /** `realloc` goes on to pass the request itself to `malloc`, where `memalign` passes a sum. */
  #canMove(rest: Instruction[], frees: Map<number, number>): boolean {
    const calls =
      (functions: number[]) =>
      (instruction: Instruction): boolean =>
        isDirectCall(instruction.op) && functions.includes(instruction.operand);
    const malloc = rest.findIndex(calls(this.#mallocs));
    return (
      malloc > 0 &&
      rest[malloc - 1].op === Op.LocalGet &&
      rest.slice(malloc).some(calls([...frees.keys()]))
    );
  }

  /** Trusts a function, and those of its callees that work on chunks. */
  #trust(index: number, trusted: AllocatorParts["trusted"]): void {
    if (trusted.has(index)) return;
    trusted.set(index, AccessKind.AllocatorRead);
    const module = this.#module;
    const isLong =
      module.sizeOf(index) > LONGEST_ALLOCATOR_FUNCTION && !this.#mallocs.includes(index);
    for (const callee of new Set(calleesOf(module, index))) {
      if (!module.isDefined(callee)) continue;
      const isAccessor =
        !isLong && module.sizeOf(callee) <= LONGEST_ACCESSOR && module.arityOf(callee, 1) !== 3;
      if (this.#isInternal(callee)) this.#trust(callee, trusted);
      else if (isAccessor && !trusted.has(callee)) trusted.set(callee, AccessKind.AllocatorRead);
    }
  }
}
