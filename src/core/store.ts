// An arena that knows types: it allocates a block for one, and frees it.

import { HeapError } from "../types/error.js";
import type { Type } from "../types/type.js";
import { viewReader } from "../types/views.js";
import { Abi, Holder, Note, Pool, Slab } from "./abi.generated.js";
import { Arena } from "./arena.js";
import { type Binding, Bindings } from "./bindings.js";
import { broken, refuseAddress } from "./faults.js";
import { Guards } from "./guards.js";
import { lockWaiter } from "./locks.js";
import { type Allocator, instantiate, isShared } from "./module.js";
import type { Site } from "./sites.js";
import {
  blockAddress,
  blockSize,
  ensureNote,
  hand,
  liveSlotAt,
  slabOf,
  stampOf,
  workerOf,
} from "./slots.js";
import type { Source } from "./source.js";
import { Tracer } from "./tracer.js";
import type { Services } from "./window.js";

/** Between `Tracer.record` and a guest lie the `sample` import and one function of the heap. */
const SAMPLE_DEPTH = 2;

export interface Settings {
  module?: WebAssembly.Module;
  codegen: boolean;
  debug: boolean;
  sampleSites: number;
  lockTimeout: number;
}

/** A block as it was at some moment. One that came from `malloc` has no type. */
export interface Block {
  slot: number;
  stamp: number;
  address: number;
  type: Type | undefined;
}

export class Store extends Arena {
  readonly source: Source;
  readonly settings: Settings;
  readonly codegen: boolean;
  readonly bindings: Bindings;
  readonly tracer: Tracer | undefined;
  readonly guards: Guards | undefined;
  readonly allocator: Allocator;
  /** Counts the calls of `pool.clear()`. */
  era = 0;
  /** In debug mode, told of each pointer that is collected while it still holds its block. */
  lost: FinalizationRegistry<Block> | undefined = undefined;
  readonly #free: (address: number) => void;

  constructor(source: Source, root: number, services: Services, settings: Settings) {
    super(source.memory, isShared(source.memory), root, services);
    const { debug, sampleSites } = settings;
    const tracer = debug || sampleSites ? new Tracer(this, debug ? 1 : sampleSites) : undefined;
    const refuse = (address: number): never =>
      refuseAddress(this, tracer, address >>> 0, "DOUBLE_FREE");
    const wasm = instantiate(
      source.memory,
      {
        grow: (pages, missing) => source.grow(pages, missing),
        giveBack: (origin, bytes) => source.giveBack(origin >>> 0, bytes >>> 0),
        closeWindow: (number) => this.windows.close(number),
        refuse,
        waitForLock: lockWaiter(this, settings.lockTimeout),
        broken,
        sample: (address) => {
          const slot = tracer && address && liveSlotAt(this, address >>> 0);
          if (slot) tracer.record(slot, stampOf(this, slot), SAMPLE_DEPTH);
          return tracer?.gap() ?? 0;
        },
      },
      settings.module,
    );
    this.wasm = wasm;
    this.source = source;
    this.settings = settings;
    this.codegen = settings.codegen;
    this.bindings = new Bindings(this, !debug);
    this.tracer = tracer;
    this.#free = this.shared ? wasm.sharedFree : wasm.free;
    this.guards = debug ? new Guards(this, tracer as Tracer, this.#free) : undefined;
    this.allocator = Object.freeze(
      this.guards?.allocator(refuse) ?? {
        malloc: tracer ? wasm.sampledMalloc : wasm.malloc,
        calloc: wasm.calloc,
        realloc: wasm.realloc,
        aligned_alloc: wasm.aligned_alloc,
        malloc_usable_size: wasm.malloc_usable_size,
        free: this.#free,
      },
    );
  }

  outOfMemory(what: string): never {
    const { failure: cause, guest } = this.source;
    const advice = guest ? "let the guest's malloc have more" : "raise maxBytes";
    const message = `There is no room for ${what}. Free something, or ${advice}.`;
    throw new HeapError("OUT_OF_MEMORY", message, cause === undefined ? undefined : { cause });
  }

  /** After a failure to get memory, tries again if debug mode's quarantine has any to give. */
  retry<Result>(attempt: () => Result, what: string): NonNullable<Result> {
    return (this.guards?.flush() && attempt()) || this.outOfMemory(what);
  }

  bind(type: Type): Binding {
    const find = (): Binding | undefined => this.bindings.find(type, true);
    return find() ?? this.retry(find, `the type ${type.name}`);
  }

  /** The general path. Returns the slot of a zeroed block that an owner is about to hold. */
  allocate(type: Type): number {
    const binding = this.bind(type);
    this.checkOpen();
    this.windows.catchUp();
    if (binding.blockSize) {
      const pool = this.poolFor(binding);
      const head = this.load(pool + Pool.head) || this.#refill(pool);
      if (!head) this.outOfMemory(`another ${type.name}`);
      const word = this.nextStamp() | (Holder.Owner << Abi.HOLDER_SHIFT);
      const start = this.wasm.pop(pool, head, word) >>> 2;
      this.words.fill(0, start, start + binding.blockSize / 4);
      return head >>> 2;
    }
    const { size, align } = type;
    const slot = this.guards
      ? this.guards.allocate(align, size)
      : liveSlotAt(this, this.wasm.allocateAligned(align, size) >>> 0);
    const address = slot && blockAddress(this, slot);
    if (!slot || !ensureNote(this, slot)) {
      this.#free(address);
      this.outOfMemory(`a ${type.name} of ${size} bytes`);
    }
    this.bytes(address, size).fill(0);
    this.retype(slot, type);
    hand(this, slot, stampOf(this, slot), Holder.Owner);
    return slot;
  }

  /** The address of this worker's pool for a type that has pools. */
  poolFor(binding: Binding): number {
    if (!binding.pool) {
      const { type, record, blockSize } = binding;
      binding.pool =
        this.locked(() => this.wasm.poolOfType(record, blockSize)) >>> 0 ||
        this.outOfMemory(`a pool of ${type.name}`);
    }
    return binding.pool;
  }

  #refill(pool: number): number {
    const slot = this.wasm.refill(pool) >>> 2;
    // The fast path trusts `words` to cover whatever is on a pool's list.
    if (slot) this.reach(slabOf(slot) + this.load(slabOf(slot) + Slab.pages) * Abi.PAGE_SIZE);
    return slot * 4;
  }

  note(slot: number): number {
    return ensureNote(this, slot) || this.outOfMemory("a block's note");
  }

  /** Records the type of a block that is not in its type's pool. */
  retype(slot: number, type: Type): void {
    const { record } = this.bind(type);
    const note = this.note(slot);
    this.store(note + Note.extent, (type.definition.length ?? -1) + 1);
    this.store(note + Note.type, record);
  }

  /** Makes this the worker whose death orphans a block. */
  keep(slot: number): void {
    if (!this.tryToKeep(slot)) this.outOfMemory("a block's note");
  }

  /** The same for a block that is about to be destroyed, which must work in a full heap too. */
  tryToKeep(slot: number): boolean {
    if (!this.shared || workerOf(this, slot, Note.keeper) === this.worker) return true;
    const note = ensureNote(this, slot);
    if (note) this.store(note + Note.keeper, this.worker);
    return note !== 0;
  }

  blockAt(slot: number): Block {
    const address = blockAddress(this, slot);
    return { slot, stamp: stampOf(this, slot), address, type: this.bindings.typeAt(slot) };
  }

  /** A view of a typed block, or of a part of one, that is known to be live. */
  viewOf({ slot, stamp, address, type }: Block): unknown {
    this.reach(address + (type as Type).size);
    return viewReader(type as Type, this.codegen)(this.windowOn(slot), address, slot, stamp);
  }

  /** The bytes of a block that are its user's. */
  sizeOf(slot: number, type: Type | undefined): number {
    return type?.size ?? this.guards?.sizeOf(slot) ?? blockSize(this, slot);
  }

  free(slot: number, stamp: number, site?: Site): void {
    if (this.guards) this.guards.free(slot, stamp, site);
    else this.#free(blockAddress(this, slot));
  }
}
