// Finds the parts of dlmalloc or emmalloc in a stripped module: `malloc` and `free`, which are
// intercepted, the reshapers of request-sites.ts, and all code that may touch a block's header.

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
  forwardedTo,
  hasBytes,
  isDirectCall,
  matchAt,
  oneOf,
  type Pattern,
  type Step,
} from "../../wasm/search.js";
import type { ChunkLayout } from "../chunks.js";
import { AccessKind } from "../protocol.js";
import { type FunctionPlan, Unsuitable } from "./instrument.js";
import { findRequestSites, type RequestSite } from "./request-sites.js";
import { type ModuleSurvey, variablesOf } from "./survey.js";

export interface AllocatorParts {
  entryPoints: Map<number, Role>;
  /** How the accesses of each of the allocator's functions are trusted. */
  trusted: Map<number, FunctionPlan["trust"]>;
  /** A reshaper with no site is blind: nothing tells what size it was asked for. */
  reshapers: Map<number, RequestSite[]>;
}

/** dlmalloc files a free chunk in a list or in a tree, by its size. */
const IS_SMALL_CHUNK: Pattern = [constantOf(255, 256), comparison];
/** emmalloc notes a free region with `mask |= 1n << bucket`. */
const SET_BUCKET = [Op.I64ExtendUnsigned, Op.I64ShiftLeft, Op.I64Or];
/** A function that reads this many of dlmalloc's variables is part of it. emmalloc has only one. */
const STATE_READS: Record<ChunkLayout, number> = { dlmalloc: 3, emmalloc: 1 };
/** Old Rust reads a header through functions that are no longer than this. */
const LONGEST_ACCESSOR = 80;
/** A function that only chooses between a list and a tree is no longer than this. */
const LONGEST_DISPATCHER = 2 * LONGEST_ACCESSOR;
/** `malloc` reaches the functions for its trees through this many calls at most. */
const CALLS_TO_TREES = 3;
/** A longer function is the program's own, with a part of the allocator inlined. */
const LONGEST_ALLOCATOR_FUNCTION = 3500;
/** Each variable that `free` uses is this close to one that `malloc` reads. */
const STATE_SLACK = 8;
const STORE_TO_VARIABLE: Pattern = [Op.I32Const, oneOf(Op.I32Const, Op.LocalGet), Op.I32Store];
/** No allocator has these: floats, and stores of less than a word that are not of a flag. */
const PROGRAMS_OWN: Step = ({ op }, before) =>
  op === Op.F32Const ||
  op === Op.F64Const ||
  ((op === Op.I32Store8 || op === Op.I32Store16) && before?.op !== Op.I32Const);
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
  readonly #survey: ModuleSurvey;
  readonly #names: Map<number, string>;
  readonly #mallocCallees: Set<number>;
  readonly #belowMalloc = new Set<number>();
  readonly #internals = new Map<number, boolean>();
  readonly #listings = new Map<number, Instruction[]>();

  constructor(
    module: ModuleInfo,
    layout: ChunkLayout,
    mallocs: number[],
    survey: ModuleSurvey,
    names: Map<number, string>,
  ) {
    this.#module = module;
    this.#layout = layout;
    this.#mallocs = mallocs;
    this.#survey = survey;
    this.#names = names;
    this.#mallocCallees = new Set(mallocs.flatMap((index) => calleesOf(module, index)));
    let reached = mallocs;
    for (let calls = 0; calls < CALLS_TO_TREES; calls++) {
      reached = reached
        .flatMap((index) => calleesOf(module, index))
        .filter((index) => module.isDefined(index) && !mallocs.includes(index));
      for (const index of reached) this.#belowMalloc.add(index);
    }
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

  get #openingOfFree(): Pattern {
    return this.#layout === "dlmalloc" ? CHUNK_OF_ADDRESS : REGION_OF_ADDRESS;
  }

  #looksInternal(index: number): boolean {
    const module = this.#module;
    if (!module.isDefined(index) || module.sizeOf(index) > LONGEST_ALLOCATOR_FUNCTION) return false;
    if (this.#hasState) return this.#readsState(index);
    const bytes = module.body(index).rest();
    if (this.#layout === "emmalloc")
      return hasBytes(bytes, SET_BUCKET) && this.#has(index, [Op.I32LeadingZeros]);
    const clearsBin = hasBytes(bytes, [Op.I32RotateLeft, Op.I32And]) && this.#has(index, CLEAR_BIN);
    if (clearsBin && this.#has(index, IS_SMALL_CHUNK)) return true;
    // Built for size, Rust may reach the functions for its trees through a short one.
    const isShort = (callee: number): boolean =>
      module.isDefined(callee) && module.sizeOf(callee) <= LONGEST_DISPATCHER;
    const callees = calleesOf(module, index);
    const further = callees.filter(isShort).flatMap((callee) => calleesOf(module, callee));
    return [...callees, ...further].some((callee) => this.#isForTrees(callee));
  }

  /** Rust keeps the code for its trees in functions of their own, which `malloc` reaches too. */
  #isForTrees(index: number): boolean {
    return (
      this.#belowMalloc.has(index) &&
      this.#module.sizeOf(index) > LONGEST_DISPATCHER &&
      (this.#has(index, CLEAR_BIN) || this.#has(index, [Op.I32LeadingZeros]))
    );
  }

  /** The parameter that `malloc` compares with its limit, which must still be as it was passed. */
  #sizeParameter(index: number): number {
    const code = this.#code(index);
    const test = this.#layout === "dlmalloc" ? SMALL_REQUEST : LARGEST_REQUEST;
    const position = findPattern(code, [Op.LocalGet, ...test]);
    const local = code[position]?.operand;
    const arity = this.#module.typeOf(index).parameters.length;
    const doesMore = this.#has(index, [PROGRAMS_OWN]) || this.#has(index, this.#openingOfFree);
    if (position < 0 || doesMore || local >= arity || isAssigned(code.slice(0, position), local))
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
      if (arity < 1 || arity > MOST_FREE_PARAMETERS || this.#mallocCallees.has(index)) continue;
      const parameter = this.#freedParameter(index, arity);
      if (parameter !== undefined) frees.set(index, parameter);
    }
    return frees;
  }

  #freedParameter(index: number, arity: number): number | undefined {
    const start = listInstructions(this.#module.code(index), START_OF_FREE);
    const readsState = this.#readsState(index);
    const isNamed = arity === 1 && bareName(this.#names.get(index) ?? "") === "free";
    // Old Rust starts by passing the address to a function that steps back to the chunk.
    const isOldRust =
      arity === this.#module.typeOf(this.#mallocs[0]).parameters.length &&
      matchAt(start, 0, [Op.LocalGet, Op.Call]) >= 0 &&
      start[0].operand === arity - 1;
    const hasOpening = (): boolean => isOldRust || findPattern(start, this.#openingOfFree) >= 0;
    if (!readsState && !isNamed && (this.#hasState || !hasOpening())) return undefined;
    if (!this.#isInternal(index) && !(isNamed && this.#callsInternal(index))) return undefined;
    if (!this.#doesNothingElse(index)) return undefined;
    if (isNamed || isOldRust) return arity - 1;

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

  #callsInternal(index: number): boolean {
    return calleesOf(this.#module, index).some((callee) => this.#isInternal(callee));
  }

  /** Whether a function uses a variable that is far from all of the allocator's. */
  #usesOtherVariables(index: number): boolean {
    if (!this.#hasState) return false;
    const state = [...variablesOf(this.#module, this.#mallocs)];
    const code = this.#code(index);
    const stored = code.flatMap(({ operand }, at) =>
      matchAt(code, at, STORE_TO_VARIABLE) < 0 ? [] : operand + code[at + 2].operand,
    );
    return [...variablesOf(this.#module, [index]), ...stored].some(
      (address) => !state.some((known) => Math.abs(address - known) <= STATE_SLACK),
    );
  }

  /** The real `free` runs later than it is called, so it must not have the program's code in it. */
  #doesNothingElse(index: number): boolean {
    const module = this.#module;
    const code = this.#code(index);
    if (this.#usesOtherVariables(index)) return false;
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
    return findRequestSites(this.#code(index), this.#layout, {
      isMalloc: (callee) => this.#mallocs.includes(callee),
      isFree: (callee) => frees.has(this.#behindForwarders(callee)),
    });
  }

  #behindForwarders(index: number): number {
    const target = this.#module.isDefined(index) ? forwardedTo(this.#module, index) : undefined;
    return target === undefined || target === index ? index : target;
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
