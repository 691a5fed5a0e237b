// Answers the checks of rewritten code, for one memory, and reports what is wrong.

import { formatBytes } from "../report/text.js";
import type { HeapError, HeapErrorCode } from "../types/error.js";
import { hookSetter } from "../wasm/hooks.js";
import {
  type BlockStory,
  countBytes,
  errorOf,
  type FaultPlace,
  locateIn,
  placesOf,
  type SanitizerFinding,
} from "./findings.js";
import { AccessKind, Added, CheckKind, VECTOR_BYTES } from "./protocol.js";
import { Shadow } from "./shadow.js";

/** Knows the blocks of the memory that is checked. */
export interface BlockSource {
  /** The block that a forbidden byte belongs to, or lies beside. */
  storyAt(address: number): BlockStory | undefined;
  /** Is called before each look at the shadow. */
  catchUp?(): void;
  /** Whether the bytes just before a block's header are no block's own. */
  hasGapBefore?(address: number): boolean;
  /** Whether an access to forbidden bytes is the allocator's own business. */
  excuses?(address: number, kind: AccessKind, length: number): boolean;
}

export interface Witness {
  readonly library: string;
  /** Where the program is now. */
  here(): FaultPlace;
  /** Is told of each error before it is thrown, since the program may swallow it. */
  failed?(error: HeapError): void;
}

/** Whatever is smaller than this is not the stack, and the search for that has gone wrong. */
const SMALLEST_STACK = 4096;
/** A function that calls none may use this much below the stack pointer, without moving that. */
const RED_ZONE_BYTES = 128;
/** About as wide as the gap between two blocks gets. */
const NEAR_BYTES = 32;

let findingListener: ((finding: SanitizerFinding) => void) | undefined;

/** Calls `listener` with each finding, before its error is thrown. */
export function onFinding(listener: (finding: SanitizerFinding) => void): void {
  findingListener = listener;
}

/** Of the blocks on either side of an address, the nearer one, or else the one that is alive. */
export function nearestBlock<Block extends { address: number; size: number }>(
  address: number,
  below: Block | undefined,
  above: Block | undefined,
  isAlive: (block: Block) => boolean,
): Block | undefined {
  if (!below || !above) return below ?? above;
  const past = address - below.address - below.size;
  const short = above.address - address;
  if (past < 0) return below;
  if (isAlive(above) !== isAlive(below) && Math.max(past, short) <= NEAR_BYTES)
    return isAlive(above) ? above : below;
  return short <= past ? above : below;
}

export class Checker {
  readonly shadow: Shadow;
  /** The first error. After one the library's state is in doubt, so every later check throws it. */
  failure: HeapError | undefined;
  readonly #engine: typeof WebAssembly;
  readonly #witness: Witness;
  readonly #blocks: BlockSource;
  readonly #disconnections: (() => void)[] = [];
  #stack: { end: number; top: number } | undefined;

  /** `engine` is the WebAssembly API with no watcher in the way. */
  constructor(engine: typeof WebAssembly, witness: Witness, blocks: BlockSource) {
    this.shadow = new Shadow(engine, this.#hook);
    this.#engine = engine;
    this.#witness = witness;
    this.#blocks = blocks;
  }

  /** Starts to answer an instance. The first one tells where the stack is, and later ones share it. */
  connect(exports: WebAssembly.Exports, prefix: string): void {
    const call = (name: Added, value?: number): number =>
      (exports[prefix + name] as ((value?: number) => number) | undefined)?.(value) ?? 0;
    if (!this.#disconnections.length) {
      const [end, top] = [call(Added.StackEnd) >>> 0, call(Added.StackTop) >>> 0];
      // Where the linker has put the stack first, the data ends above it.
      const stack = { end: Math.max(end > top ? 0 : end, RED_ZONE_BYTES), top };
      if (top - stack.end >= SMALLEST_STACK) this.#stack = stack;
    }
    if (this.#stack) call(Added.SetStackEnd, this.#stack.end);
    const setHook = hookSetter(this.#engine, exports[prefix + Added.CheckHook]);
    setHook(this.shadow.filteredHook);
    this.#disconnections.push(() => setHook(undefined));
  }

  disconnect(): void {
    for (const disconnect of this.#disconnections) disconnect();
  }

  isInStack(address: number): boolean {
    return !!this.#stack && address >= this.#stack.end && address < this.#stack.top;
  }

  /** `label` says what the program is doing at its current line. */
  report(code: HeapErrorCode, summary: string, label: string, block?: BlockStory): never {
    const { library } = this.#witness;
    const here = this.#witness.here();
    // A check at the program's exit has no line.
    const places: SanitizerFinding["places"] =
      label === "noticed" && !here.site ? [] : [[label, here]];
    const finding = { code, library, summary, places: [...places, ...placesOf(block)] };
    const error = errorOf(finding);
    this.failure ??= error;
    this.#witness.failed?.(error);
    findingListener?.(finding);
    throw error;
  }

  /** Reports a byte that was changed by something that is not checked, such as JavaScript. */
  reportDamage(block: BlockStory, address: number): never {
    const code = block.freed && address >= block.address ? "USE_AFTER_FREE" : "OUT_OF_BOUNDS";
    this.report(code, `an earlier write ${locateIn(block, address)}`, "noticed", block);
  }

  readonly #hook = (check: CheckKind, a: number, b: number, c: number): number => {
    if (check === CheckKind.Access) this.#checkAccess(a >>> 0, b, c >>> 0);
    else this.#checkStack(a >>> 0, b);
    return 0;
  };

  #checkAccess(address: number, kind: AccessKind, length: number): void {
    this.#blocks.catchUp?.();
    const forbidden = this.shadow.firstForbidden(address, address + length);
    if (forbidden < 0 || this.#blocks.excuses?.(address, kind, length)) return;
    const isWrite = kind === AccessKind.Write || kind === AccessKind.AllocatorWrite;
    if (isWrite || !this.#mayReadPartly(address, kind, length, forbidden))
      this.#reportAccess(address, length, isWrite, forbidden);
  }

  #reportAccess(address: number, length: number, isWrite: boolean, forbidden: number): never {
    const isBefore = this.#blocks.hasGapBefore?.(address + length) && length < VECTOR_BYTES;
    // A range that starts inside a block is about that block, whatever else it reaches.
    const block = this.#blocks.storyAt(
      forbidden > address && !isBefore ? forbidden - 1 : forbidden,
    );
    const code = block?.freed && forbidden >= block.address ? "USE_AFTER_FREE" : "OUT_OF_BOUNDS";
    const access = `${isWrite ? "write" : "read"} of ${countBytes(length)}`;
    const overrun =
      code === "OUT_OF_BOUNDS" && forbidden > address ? ", which runs past its end" : "";
    const from = block && forbidden > address && address < block.address ? forbidden : address;
    this.report(
      code,
      `${access} ${locateIn(block, from)}${from === address ? overrun : ""}`,
      "used",
      block,
    );
  }

  /** `strlen` and its kin read whole aligned words, or vectors, of which they need only a part. */
  #mayReadPartly(address: number, kind: AccessKind, length: number, forbidden: number): boolean {
    if (kind === AccessKind.RangeRead) return false;
    if (length < VECTOR_BYTES && this.#blocks.hasGapBefore?.(address + length)) return false;
    if (forbidden > address) return kind !== AccessKind.ExactRead || address % length === 0;
    const isAlignedVector = length === VECTOR_BYTES && address % length === 0;
    return isAlignedVector && !this.shadow.isForbidden(address + length - 1);
  }

  #checkStack(before: number, after: number): void {
    const stack = this.#stack;
    // A coroutine may have its stack anywhere.
    if (!stack || before < stack.end || before > stack.top || after >= stack.end) return;
    const summary = `this call needs ${formatBytes(stack.top - after)} of a stack of ${formatBytes(stack.top - stack.end)}`;
    this.report("STACK_OVERFLOW", summary, "used");
  }
}
