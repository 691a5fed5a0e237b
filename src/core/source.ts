// A heap's source is where its regions come from: `memory.grow`, or a guest's `malloc`. The source
// also keeps the page map large enough to cover them.

import { Abi, Pool, Region, Root, Worker } from "./abi.generated.js";
import type { Arena } from "./arena.js";

export const WASM_PAGE = 0x1_0000;
export const ADDRESS_SPACE = 2 ** 32;
/** The size of the root, with room to align it. */
export const ROOT_BYTES: number = Abi.ROOT_SIZE + Abi.POOL_SIZE;
/** One entry of the map is four bytes, and describes a page. */
const MAPPED_PER_BYTE = Abi.PAGE_SIZE / 4;
/** A heap grows by at least this fraction of its size. Smaller steps are slow, and larger ones waste memory. */
const GROWTH_STEP = 1 / 16;
/** A guest's `malloc` is asked for more at a time, since its regions never merge. */
const REGION_STEP = 1 / 8;
/** A guest whose memory is fixed may abort at a request that fails, so it is asked for little. */
const CAUTIOUS_STEP = 256 << 10;
/** Aligning a guest's region to pages, with its header before them, can take this much. */
export const REGION_PADDING: number = 2 * Abi.PAGE_SIZE;

export function alignUp(value: number, alignment: number): number {
  return Math.ceil(value / alignment) * alignment;
}

export function mapBytes(end: number): number {
  return alignUp(end / MAPPED_PER_BYTE, Abi.PAGE_SIZE);
}

export interface GuestAllocator {
  malloc(size: number): number;
  free(address: number): void;
}

/** Only `take` may be called before a store has called `bind`. */
export class Source {
  readonly memory: WebAssembly.Memory;
  readonly guest: GuestAllocator | undefined;
  readonly limit: number;
  /** What was thrown when memory was last refused. */
  failure: unknown;
  /** The addresses for which the guest's `free` threw. They are offered to it again at the end. */
  readonly #unreturned: number[] = [];
  readonly #firstSize: number;
  protected arena!: Arena;

  constructor(memory: WebAssembly.Memory, guest: GuestAllocator | undefined, limit: number) {
    this.memory = memory;
    this.guest = guest;
    this.limit = limit;
    this.#firstSize = memory.buffer.byteLength;
  }

  /** Returns the address of `bytes` more, or 0. For `memory.grow` they must be whole wasm pages. */
  take(bytes: number): number {
    try {
      if (this.guest) return this.guest.malloc(bytes) >>> 0;
      // Address 0 means "none", so a memory with no pages gives up its first.
      if (!this.memory.buffer.byteLength) this.memory.grow(1);
      return this.memory.grow(bytes / WASM_PAGE) * WASM_PAGE;
    } catch (error) {
      this.failure = error;
      return 0;
    }
  }

  bind(arena: Arena): void {
    this.arena = arena;
  }

  /** Seam. Whether a map must stay after a larger one has replaced it. */
  protected get keepsOldMaps(): boolean {
    return false;
  }

  /** Gives a new heap the memory between two addresses, in which its root lies. */
  start(origin: number, end: number): void {
    const { arena } = this;
    arena.write(arena.root + Root.origin, origin);
    const most = this.limit - (this.guest ? 0 : arena.root + Abi.ROOT_SIZE);
    arena.write(arena.root + Root.mostPages, most / Abi.PAGE_SIZE);
    this.#count(end - origin);
    if (!this.guest) this.addFirstRegion(arena.root + Abi.ROOT_SIZE, end);
  }

  /** Seam. Divides the heap's first memory between the map and a region. */
  protected addFirstRegion(start: number, end: number): void {
    this.addRegion(start, this.moveMap(end - mapBytes(end), end));
  }

  /** See `grow` in assembly/host.ts. A failure shows as a heap that has not grown. */
  grow(pages: number, missing: number): void {
    this.arena.checkOpen();
    this.failure = undefined;
    if (this.guest) this.#growByMalloc(pages);
    else this.growMemory(pages, missing);
  }

  giveBack(origin: number, pageBytes: number): void {
    this.#count(-pageBytes - REGION_PADDING);
    this.#free(origin);
  }

  /** Returns everything to the guest. The heap must not be touched again. */
  returnAll(): void {
    const arena = this.arena;
    const origins = this.#unreturned.splice(0);
    for (let at = this.field(Root.regions); at; at = arena.load(at + Region.next)) {
      origins.push(arena.load(at + Region.origin));
    }
    for (let at = this.field(Root.mapOrigin); at; at = arena.load(alignUp(at, 4))) origins.push(at);
    origins.push(this.field(Root.origin));
    for (const origin of origins) this.#free(origin);
  }

  protected field(field: Root): number {
    return this.arena.load(this.arena.root + field);
  }

  #free(origin: number): void {
    try {
      this.guest?.free(origin);
    } catch {
      this.#unreturned.push(origin);
    }
  }

  #count(bytes: number): void {
    const arena = this.arena;
    const held = this.field(Root.heldBytes) + bytes;
    arena.write(arena.root + Root.heldBytes, held);
    if (held > this.field(Root.peakBytes)) arena.write(arena.root + Root.peakBytes, held);
  }

  /** Takes the largest of `steps` that is more than `least` and can be had, and otherwise `least`. */
  protected takeAtLeast(least: number, steps: number[]): [start: number, end: number] {
    const held = this.field(Root.heldBytes);
    const unit = this.guest ? Abi.PAGE_SIZE : WASM_PAGE;
    for (const wanted of [...steps.filter((step) => step > least).sort((a, b) => b - a), least]) {
      const bytes = alignUp(wanted, unit);
      const start = held + bytes <= this.limit ? this.take(bytes) : 0;
      if (!start) continue;
      if (!this.arena.reach(start + bytes)) {
        this.failure = new RangeError("The guest's malloc returned an address outside its memory.");
        break;
      }
      this.#count(bytes);
      return [start, start + bytes];
    }
    return [0, 0];
  }

  /** A guest whose memory has never been seen to grow may have a fixed one, and abort when it is full. */
  get #mayAbort(): boolean {
    return !!this.guest && this.memory.buffer.byteLength === this.#firstSize;
  }

  /**
   * Besides the usual step, a heap tries a third of what its key index takes, much as a `Map`
   * doubles its table. It should take few steps, since up to Node 24 each growth of a large memory
   * starts a full collection.
   */
  protected get growthSteps(): number[] {
    const { arena } = this;
    const held = this.field(Root.heldBytes);
    const step = Math.max(held * (this.guest ? REGION_STEP : GROWTH_STEP), WASM_PAGE);
    if (this.guest) return [this.#mayAbort ? Math.min(step, CAUTIOUS_STEP) : step];
    const system = arena.root + Abi.FIRST_WORKER - Abi.WORKER_SIZE;
    let keyBytes = 0;
    for (const pool of arena.listAt(system + Worker.pools, Pool.next)) {
      const size = arena.load(pool + Pool.scale) * 4;
      // Most larger blocks of metadata are tables of notes.
      if (size <= Abi.LARGEST_SMALL) keyBytes += size * arena.load(pool + Pool.capacity);
    }
    return [step, keyBytes / 3];
  }

  protected addRegion(start: number, end: number, origin = 0): void {
    // No run may end at 2^32, which 32 bits cannot hold.
    this.arena.wasm.addRegion(start, Math.min(end, ADDRESS_SPACE - Abi.PAGE_SIZE), origin);
  }

  /** Copies the map to `address`, there to cover memory up to `end`. Returns `address`. */
  protected moveMap(address: number, end: number): number {
    const arena = this.arena;
    const old = arena.bytes(this.field(Root.map), this.field(Root.pageCount) * 4);
    const map = arena.bytes(address, mapBytes(end));
    map.set(old);
    map.fill(0, old.length);
    // A thread that reads the new count without the lock must also read the new address.
    arena.replace(arena.root + Root.map, this.field(Root.map), address);
    arena.replace(arena.root + Root.pageCount, old.length / 4, Math.floor(end / Abi.PAGE_SIZE));
    arena.wasm.followMap();
    return address;
  }

  /** Gives the map an allocation of its own that covers `end`, if it falls short of that. */
  protected cover(end: number): boolean {
    const arena = this.arena;
    const covered = this.field(Root.pageCount) * Abi.PAGE_SIZE;
    if (end <= covered) return true;
    const most = this.#mayAbort ? this.#firstSize : ADDRESS_SPACE;
    const mapped = alignUp(Math.max(end, Math.min(covered * 2, most)), WASM_PAGE);
    const [origin] = this.takeAtLeast(mapBytes(mapped) + REGION_PADDING, []);
    if (!origin) return false;
    // The map's first word links to an older map that has been kept.
    const old = this.field(Root.mapOrigin);
    arena.write(alignUp(origin, 4), this.keepsOldMaps ? old : 0);
    this.moveMap(alignUp(origin, 4) + 4, mapped);
    arena.write(arena.root + Root.mapOrigin, origin);
    if (old && !this.keepsOldMaps) this.giveBack(old, mapBytes(covered));
    return true;
  }

  #growByMalloc(pages: number): void {
    const [start, end] = this.takeAtLeast(pages * Abi.PAGE_SIZE + REGION_PADDING, this.growthSteps);
    if (!start) return;
    this.arena.write(this.arena.root + Root.mayBeFixed, +this.#mayAbort);
    const pageBytes = end - start - REGION_PADDING;
    const first = alignUp(start + Region.SIZE, Abi.PAGE_SIZE);
    if (this.cover(end)) this.addRegion(start, first + pageBytes, start);
    else this.giveBack(start, pageBytes);
  }

  /** Seam. Keeps the map at the top of memory, so that all the pages below it are one region. */
  protected growMemory(pages: number, missing: number): void {
    const oldMap = this.field(Root.map);
    const top = this.field(Root.pageCount) * Abi.PAGE_SIZE;
    const size = this.memory.buffer.byteLength;
    const runEnd =
      size === top ? oldMap + missing * Abi.PAGE_SIZE : size + (pages + 1) * Abi.PAGE_SIZE;
    let least = WASM_PAGE;
    while (size + least - mapBytes(size + least) < runEnd) {
      least = alignUp(runEnd + mapBytes(size + least) - size, WASM_PAGE);
    }
    const [start, end] = this.takeAtLeast(least, this.growthSteps);
    if (!start) return;
    const map = this.moveMap(end - mapBytes(end), end);
    if (start !== top) this.addRegion(oldMap, top);
    this.addRegion(start === top ? oldMap : start, map);
  }
}
