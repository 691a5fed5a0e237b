// Protects the blocks of a library's own allocator, and explains what is found in them.
//
// A block stays at the address that the allocator chose, so the allocator's code, wherever it has
// been inlined, always sees a true heap. What lies just before a block is then its header. That is
// swapped for poison too, and is put back, or revealed, when the allocator's code comes to read it.

import { BlockIndex, BlockState, type CallNote, type SanitizedBlock } from "./blocks.js";
import { Checker, nearestBlock, type Witness } from "./checker.js";
import {
  type Chunks,
  HEADER_BYTES,
  isPoisonedHeader,
  SMALLEST_CHUNK,
  withNeighbourBits,
} from "./chunks.js";
import type { BlockStory, FaultPlace } from "./findings.js";
import { AccessKind, POISON, POISON_WORD } from "./protocol.js";
import { CLOCK_BYTES, Rewinds } from "./rewinds.js";
import { ShadowedGuards } from "./shadowed-guards.js";
import { MemoryWords } from "./words.js";

/** A chunk is at most this much larger than a request that it was cut to fit. */
const LARGEST_SLACK = 64;
/** A reshaper looks at its own block and at a few neighbours. */
const MOST_MEASURED = 8;
/** An allocator whose layout is not known may put its blocks this close together. */
const SMALLEST_BLOCK = 8;

/** The first of some blocks that has all of a range, counting its guard. */
function blockWith(
  blocks: SanitizedBlock[],
  start: number,
  length: number,
): SanitizedBlock | undefined {
  for (const block of blocks)
    if (start >= block.address && start + length <= block.end) return block;
  return undefined;
}

/** Setting the length to 0 would free the array's storage, which the next `push` has to get again. */
function empty(blocks: SanitizedBlock[]): void {
  while (blocks.length) blocks.pop();
}

export interface LibraryWitness extends Witness {
  /** The running call from JavaScript. */
  call(): CallNote | undefined;
  functionName(index: number): string | undefined;
}

export interface ProtectionOptions {
  engine: typeof WebAssembly;
  memory: WebAssembly.Memory;
  witness: LibraryWitness;
  /** Absent for an allocator whose layout is not known. */
  chunks: Chunks | undefined;
  /** Whether some `realloc` or `memalign` changes chunks without telling for what size. */
  hasBlindReshaper: boolean;
  release(block: SanitizedBlock): void;
  /** All blocks have been forgotten. If not `isComplete`, some headers may be lost. */
  rewound(isComplete: boolean): void;
  /** A reshaper has changed a block, which had `oldSize` bytes and may now start elsewhere. */
  reshaped(block: SanitizedBlock, oldSize: number): void;
}

export class Protection {
  readonly memory: MemoryWords;
  blocks: BlockIndex;
  guards: ShadowedGuards<SanitizedBlock>;
  readonly rewinds: Rewinds;
  readonly checker: Checker;
  /** How many of the allocator's own entry points are running. */
  depth = 0;
  /** The size that a running reshaper was asked for, or 0 if it will move the block. */
  #request: number | undefined;
  /** Blocks whose headers that reshaper has read. It may copy all of such a chunk later. */
  readonly #measured: SanitizedBlock[] = [];
  readonly #options: ProtectionOptions;
  readonly #chunks: Chunks | undefined;
  /** The blocks whose headers are revealed. */
  readonly #revealed: SanitizedBlock[] = [];
  #isStopped = false;

  constructor(options: ProtectionOptions) {
    this.#options = options;
    this.#chunks = options.chunks;
    this.memory = new MemoryWords(options.memory);
    this.checker = new Checker(options.engine, options.witness, this);
    this.rewinds = new Rewinds(this.memory);
    this.blocks = this.#newIndex();
    this.guards = this.#newGuards();
  }

  #newIndex(): BlockIndex {
    return new BlockIndex(this.#chunks ? SMALLEST_CHUNK : SMALLEST_BLOCK);
  }

  #newGuards(): ShadowedGuards<SanitizedBlock> {
    return new ShadowedGuards<SanitizedBlock>(this.memory, this.checker.shadow, {
      release: this.#options.release,
      damaged: (block, address, isFreed) => {
        if (this.#isStopped) return;
        const story = (!isFreed && this.storyAt(address)) || this.storyOf(block);
        this.checker.reportDamage(story, address);
      },
    });
  }

  get isStopped(): boolean {
    return this.#isStopped;
  }

  get isReshaping(): boolean {
    return this.#request !== undefined;
  }

  /** `request` is as in the field. A reshaper that was inlined into a loop has not ended its last. */
  startRequest(request: number): void {
    empty(this.#measured);
    if (this.isReshaping) this.settle();
    this.#request = request;
  }

  endRequest(): void {
    this.settle();
    this.#request = undefined;
    empty(this.#measured);
  }

  /** Records a new block, and poisons what lies after and before it. */
  protect(address: number, size: number, padding: number): SanitizedBlock {
    const header = this.#chunks && this.memory.word(address - HEADER_BYTES);
    const usable = header ? (this.#chunks as Chunks).usableBytes(header) : size + padding;
    const block = this.blocks.add(address, size, address + usable, padding);
    this.guards.poison(address + size, block.end);
    if (header) this.#conceal(block, header);
    this.rewinds.tick();
    block.hiddenSince = this.rewinds.now;
    return block;
  }

  /** Checks a block that the program has freed, and fills it with poison. */
  quarantine(block: SanitizedBlock): void {
    this.check(block);
    block.state = BlockState.Quarantined;
    // A copy of the memory is made between two calls, so it has no block that lived within one.
    this.#dropHeader(block, block.allocatedIn !== block.freedIn);
    this.guards.quarantine(block);
  }

  /** Takes a new block for the clock of `Rewinds`. Its spare bytes guard the block after it. */
  startClock(address: number): void {
    if (!address) return;
    const usable = (this.#chunks as Chunks).usableBytes(this.memory.word(address - HEADER_BYTES));
    this.guards.poison(address + CLOCK_BYTES, address + usable);
    this.rewinds.clock = address;
    this.rewinds.tick();
  }

  /** Starts afresh if the program has put back an older copy of its memory. */
  catchUp(): void {
    if (!this.rewinds.hasHappened || this.depth) return;
    if (this.#isClockOverwritten()) this.rewinds.tick();
    else this.#startAfresh();
  }

  /**
   * Tells a stray write to the clock from a restored copy of memory. The clock is the heap's first
   * block, so an overrun of the stack or of static data can hit it. Such a write leaves the next block's
   * header poisoned. A copy that was made before the clock existed has no poison there.
   */
  #isClockOverwritten(): boolean {
    if (this.rewinds.isReadable) return false;
    let first: SanitizedBlock | undefined;
    this.blocks.visit((block) => {
      if (block.header && !block.isRevealed) first ??= block;
    });
    const chunks = this.#chunks as Chunks;
    return !!first && isPoisonedHeader(chunks, this.memory.word(first.address - HEADER_BYTES));
  }

  #startAfresh(): void {
    const { rewinds, memory } = this;
    this.blocks.visit((block) => rewinds.ended(block));
    const chunks = this.#chunks as Chunks;
    const isComplete = rewinds.replay((address, header) => {
      const current = memory.word(address - HEADER_BYTES);
      if (isPoisonedHeader(chunks, current))
        memory.setWord(address - HEADER_BYTES, withNeighbourBits(chunks, header, current));
    });
    this.#revealed.length = 0;
    this.checker.shadow.clear();
    this.blocks = this.#newIndex();
    this.guards = this.#newGuards();
    this.#options.rewound(isComplete);
  }

  /** Lets the program use all that the allocator says a block has. */
  dropGuard(block: SanitizedBlock): void {
    this.guards.checkGuard(block);
    this.guards.unguard(block);
    block.end = block.address + block.size;
  }

  /** Throws if JavaScript, or other code that is not checked, has written beside a live block. */
  check(block: SanitizedBlock): void {
    this.guards.checkGuard(block);
    if (!block.header || block.isRevealed) return;
    const header = this.memory.word(block.address - HEADER_BYTES);
    if (!isPoisonedHeader(this.#chunks as Chunks, header)) this.#reportHeader(block);
  }

  #reportHeader(block: SanitizedBlock): never {
    const start = block.address - HEADER_BYTES;
    // A long overrun of the block before is the likelier cause.
    const [before] = this.blocks.around(start);
    if (before?.state === BlockState.Live) this.guards.checkGuard(before);
    const damaged = this.memory.firstOther(start + 1, block.address, POISON);
    this.checker.reportDamage(this.storyOf(block), damaged < 0 ? start : damaged);
  }

  verify(): void {
    if (this.checker.failure) throw this.checker.failure;
    if (this.depth) return;
    this.catchUp();
    if (this.#isStopped) return;
    if (!this.isReshaping) this.settle();
    this.guards.checkQuarantine();
    this.blocks.visit((block) => {
      if (!block.isRevealed) this.check(block);
    });
  }

  /** Takes all poison away, and gives the quarantine back. */
  stop(): void {
    this.catchUp();
    this.#isStopped = true;
    this.checker.disconnect();
    this.settle();
    this.blocks.visit((block) => {
      if (block.state !== BlockState.Live) return;
      this.#dropHeader(block);
      this.guards.unguard(block);
      block.end = block.address + block.size;
    });
    this.guards.flush();
  }

  /** Recognises most quarantined blocks from the shadow, which is faster to read than their records. */
  isSurelyQuarantined(address: number): boolean {
    // A live block of no bytes is forbidden from its start too, but so is its header.
    if (!this.#chunks || this.#revealed.length) return false;
    const { shadow } = this.checker;
    return shadow.isForbidden(address) && !shadow.isForbidden(address - 1);
  }

  /** Whether poison stands in for the header of a block of which there is no record. */
  isOrphan(address: number): boolean {
    const start = address - HEADER_BYTES;
    if (!this.#chunks || start < 0 || address % 8 || this.checker.shadow.isForbidden(start))
      return false;
    return isPoisonedHeader(this.#chunks, this.memory.word(start)) && !this.blocks.holding(address);
  }

  /** The allocator's header before an address, if poison stands in its place. */
  hiddenHeader(address: number): number | undefined {
    const block = this.blocks.get(address);
    if (!block?.header || block.isRevealed) return undefined;
    const current = this.memory.word(address - HEADER_BYTES);
    return withNeighbourBits(this.#chunks as Chunks, block.header, current);
  }

  /** Takes in what the allocator's code has done with the revealed headers, and hides them again. */
  settle(): void {
    while (this.#revealed.length) this.#settle(this.#revealed.pop() as SanitizedBlock);
  }

  #settle(block: SanitizedBlock): void {
    const chunks = this.#chunks as Chunks;
    block.isRevealed = false;
    if (!block.header) return;
    const header = this.memory.word(block.address - HEADER_BYTES);
    const isChanged = (header ^ block.header) & ~chunks.neighbourBits;
    if (!block.mayBeReshaped) this.#takeSpareBytes(block, header);
    else if (isChanged) this.#reshape(block, chunks);
    else {
      this.#growWithinChunk(block, chunks);
      this.#conceal(block, header);
      if (this.isReshaping && this.#measured.push(block) > MOST_MEASURED) this.#measured.shift();
    }
  }

  excuses(address: number, kind: AccessKind, length: number): boolean {
    const within = address & (HEADER_BYTES - 1);
    const isInWord = within + length <= HEADER_BYTES;
    const block = isInWord ? this.blocks.get(address - within + HEADER_BYTES) : undefined;
    if (block?.header) {
      // `calloc` reads the byte with the flags, which poison leaves as they are.
      if (length === 1 && !within && kind !== AccessKind.Write) return true;
      if (!this.depth && kind < AccessKind.AllocatorRead) return false;
      this.#reveal(block, kind);
      return true;
    }
    // The allocator copies a whole chunk, or cuts it up, after it has read the header.
    if (this.depth || blockWith(this.#revealed, address, length)) return true;
    const measured = blockWith(this.#measured, address, length);
    if (measured?.state !== BlockState.Live || kind === AccessKind.Write) return false;
    if (kind === AccessKind.AllocatorWrite && measured.header) this.#reveal(measured, kind);
    return true;
  }

  hasGapBefore(address: number): boolean {
    // emmalloc has a footer there, and dlmalloc says in the header whether the chunk before is free.
    const header = this.hiddenHeader(address);
    return header !== undefined && !(header & (this.#chunks as Chunks).neighbourBits);
  }

  storyAt(address: number): BlockStory | undefined {
    const [below, above] = this.blocks.around(address);
    const block = nearestBlock(address, below, above, ({ state }) => state === BlockState.Live);
    return block && this.storyOf(block);
  }

  storyOf(block: SanitizedBlock): BlockStory {
    const { witness } = this.#options;
    const { address, size, allocatedIn, freedIn } = block;
    const placeOf = (call: CallNote | undefined, caller: number): FaultPlace => ({
      // A call gets its site as it returns.
      site: call?.site ?? (call?.isRunning ? witness.here().site : undefined),
      functions: [witness.functionName(caller - 1) ?? []].flat(),
    });
    return {
      address,
      size,
      type: block.type?.name,
      allocated: placeOf(allocatedIn, block.allocatedBy),
      freed: block.state === BlockState.Live ? undefined : placeOf(freedIn, block.freedBy),
    };
  }

  #conceal(block: SanitizedBlock, header: number): void {
    const start = block.address - HEADER_BYTES;
    block.header = header;
    this.memory.setWord(start, withNeighbourBits(this.#chunks as Chunks, POISON_WORD, header));
    this.checker.shadow.forbid(start, block.address);
  }

  #restoreHeader({ address, header, isRevealed }: SanitizedBlock): void {
    if (!header || isRevealed) return;
    const words = this.memory.wordsUpTo(address);
    const at = (address >>> 2) - 1;
    words[at] = withNeighbourBits(this.#chunks as Chunks, header, words[at]);
    this.checker.shadow.allow(address - HEADER_BYTES, address);
  }

  #dropHeader(block: SanitizedBlock, mayBeInCopy = true): void {
    this.#restoreHeader(block);
    if (mayBeInCopy) this.rewinds.ended(block);
    this.rewinds.tick();
    block.header = 0;
  }

  #reveal(block: SanitizedBlock, kind: AccessKind): void {
    const mayChange = !this.depth;
    if (mayChange) this.guards.checkGuard(block);
    const isBlind = this.#options.hasBlindReshaper && !this.isReshaping;
    if (mayChange && (isBlind || kind >= AccessKind.SizeRead)) this.dropGuard(block);
    if (mayChange && kind === AccessKind.InlinedFreeRead) {
      // The block may be freed with no further sign, so no poison can be left in it.
      this.#dropHeader(block);
      return;
    }
    this.#restoreHeader(block);
    block.isRevealed = true;
    block.mayBeReshaped = mayChange;
    this.#revealed.push(block);
  }

  /** To align the next block, emmalloc may have added a few bytes to this one. */
  #takeSpareBytes(block: SanitizedBlock, header: number): void {
    const end = block.address + (this.#chunks as Chunks).usableBytes(header);
    if (header !== block.header && block.end > block.address + block.size) {
      this.guards.poison(block.end, end);
      block.end = end;
    }
    this.#conceal(block, header);
  }

  /** `realloc` changes nothing if the chunk has room already. */
  #growWithinChunk(block: SanitizedBlock, chunks: Chunks): void {
    const request = this.#request ?? 0;
    if (request <= block.size || request > chunks.usableBytes(block.header)) return;
    const oldSize = block.size;
    this.checker.shadow.allow(block.address + block.size, block.address + request);
    block.size = request;
    block.end = Math.max(block.end, block.address + request);
    this.#options.reshaped(block, oldSize);
  }

  #reshape(before: SanitizedBlock, chunks: Chunks): void {
    const { memory } = this;
    const request = this.#request ?? 0;
    this.checker.shadow.allow(before.address + before.size, before.end);
    this.blocks.delete(before);
    this.rewinds.ended(before);
    const address = chunks.alignedStart(memory, before.address);
    const isInside = address < before.address + chunks.usableBytes(before.header);
    if (!isInside || !chunks.isInUse(memory, address)) return;
    const usable = chunks.usableBytes(memory.word(address - HEADER_BYTES));
    const fits = request > 0 && request <= usable && usable - request <= LARGEST_SLACK;
    const after = this.protect(address, fits ? request : usable, before.padding);
    after.allocatedIn = before.allocatedIn;
    after.allocatedBy = before.allocatedBy;
    after.type = before.type;
    this.#options.reshaped(after, before.size);
    this.blocks.retire(before);
  }
}
