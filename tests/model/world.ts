// A heap beside a model of it: plain objects that say what the heap must hold.

import type { Heap, HeapErrorCode, Owned, Shared, Token, Weak } from "../../src/index.js";
import { seeded } from "../support/random.js";
import { Block, type Holder } from "./block.js";
import { ensure, hasCode, refused, same } from "./check.js";
import type { Kind, Rig } from "./kinds.js";
import { GRUMBLE, GRUMPY, ID, observer, type Shape, WEIGHT } from "./shapes.js";

/** A pointer that holds a block, and the worker that it belongs to. */
export interface Handle<Pointer extends Owned | Shared = Owned | Shared> {
  pointer: Pointer;
  block: Block;
  heap: Heap;
}

/** A view that was taken at some time, and may have outlived its block. */
export interface Loan {
  view: object;
  block: Block;
  era: number;
  heap: Heap;
}

export type Step = (world: World) => void;

function flatten(error: unknown): unknown[] {
  return error instanceof AggregateError ? error.errors.flatMap(flatten) : [error];
}

export class World {
  readonly random: (bound: number) => number;
  readonly rig: Rig;
  readonly heaps: Heap[];
  /** The worker that takes the current step. */
  heap: Heap;
  blocks: Block[] = [];
  handles: Handle[] = [];
  loans: Loan[] = [];
  weaks: { weak: Weak; block: Block; heap: Heap }[] = [];
  tokens: { token: Token; block: Block }[] = [];
  readonly marks: number[] = [];
  /** Calls of `heap.allocator` that the steps have made. */
  calls = 0;
  exhaustions = 0;
  #lastId = 0;
  #destroyed: string[] = [];
  #doomed: string[] = [];
  #grumbles = 0;

  constructor(kind: Kind, seed: number) {
    this.random = seeded(seed);
    this.rig = kind(this.random);
    this.heap = this.rig.heap;
    this.heaps = this.rig.join ? [this.heap, this.rig.join()] : [this.heap];
    observer.destroyed = (entry) => {
      this.#destroyed.push(entry);
      // Destructors may allocate, and with that move the memory.
      const { malloc, free } = this.rig.heap.allocator;
      if (!this.random(8)) free(malloc(this.random(50_000)));
    };
  }

  nextId(): number {
    return ++this.#lastId;
  }

  pick<Item>(items: readonly Item[], isWanted?: (item: Item) => boolean): Item {
    const wanted = isWanted ? items.filter(isWanted) : items;
    return wanted[this.random(wanted.length)];
  }

  /** One of the current worker's pointers. */
  handle(isWanted: (block: Block) => boolean = () => true): Handle | undefined {
    return this.pick(this.handles, ({ heap, block }) => heap === this.heap && isWanted(block));
  }

  owner(isWanted: (block: Block) => boolean = () => true): Handle<Owned> | undefined {
    return this.handle((block) => block.holder === "owner" && isWanted(block)) as Handle<Owned>;
  }

  sharer(isWanted: (block: Block) => boolean = () => true): Handle<Shared> | undefined {
    return this.handle((block) => block.holder === "shared" && isWanted(block)) as Handle<Shared>;
  }

  block(isWanted: (block: Block) => boolean): Block | undefined {
    return this.pick(this.blocks, (block) => block.isLive && isWanted(block));
  }

  memory(address: number, size: number): Uint8Array {
    return new Uint8Array(this.heap.memory.buffer, address, size);
  }

  add(shape: Shape, address: number, bytes: Uint8Array, holder: Holder): Block {
    const block = new Block(shape, address, bytes, holder);
    block.born = this.marks.length;
    block.reborn = block.born;
    this.blocks.push(block);
    return block;
  }

  /** Ends the views of a block that lives on. */
  renew(block: Block): void {
    block.era++;
    block.reborn = this.marks.length;
  }

  hold<Pointer extends Owned | Shared>(pointer: Pointer, block: Block): Handle<Pointer> {
    if (block.holder !== "shared") block.holder = "owner";
    const handle = { pointer, block, heap: this.heap };
    this.handles.push(handle);
    return handle;
  }

  forget(handle: Handle): void {
    this.handles.splice(this.handles.indexOf(handle), 1);
  }

  exhausted(): void {
    ensure(this.rig.isScarce, "memory does not run out");
    this.exhaustions++;
  }

  /** Undefined if memory ran out, and then nothing may have changed. */
  attempt<Result>(action: () => Result): { result: Result } | undefined {
    try {
      return { result: action() };
    } catch (error) {
      if (!hasCode(error, "OUT_OF_MEMORY")) throw error;
      this.exhausted();
      return undefined;
    }
  }

  /** For a call that may need memory before it can see what is wrong. */
  refused(code: HeapErrorCode, action: () => unknown): void {
    refused(this.rig.isScarce ? [code, "OUT_OF_MEMORY"] : code, action);
  }

  /** One holder of a block lets go. */
  drop(block: Block | undefined): void {
    if (block && (block.holder !== "shared" || --block.count === 0)) this.destroy(block);
  }

  destroy(block: Block): void {
    if (!block.isLive) return;
    block.isLive = false;
    if (block.shape.kind === "tracked") this.#doomed.push(`Texture ${block.address}`);
    else this.destroyFrom(block, 0);
  }

  /** Destroys the elements of a block from a byte offset on. */
  destroyFrom(block: Block, start: number): void {
    const { shape, data } = block;
    for (const name of shape.destructors) {
      for (let offset = start; offset < data.byteLength; offset += shape.stride) {
        this.#doomed.push(`${name} ${data.getUint32(offset + ID, true)}`);
        if (data.getInt32(offset + WEIGHT, true) === GRUMPY) this.#grumbles++;
      }
    }
    for (const offset of [...block.children.keys()]) {
      if (offset >= start) this.drop(block.link(offset, undefined));
    }
  }

  /**
   * Runs an action on the heap and then its counterpart on the model. Exactly the destructors
   * that the model expects must have run, and each error of theirs must have arrived.
   */
  destroying(action: () => unknown, onModel: () => unknown): void {
    let errors: unknown[] = [];
    try {
      action();
    } catch (error) {
      errors = flatten(error);
      if (errors.some((other) => other !== GRUMBLE)) throw error;
    }
    onModel();
    same(errors.length, this.#grumbles, "Errors from destructors");
    this.#grumbles = 0;
    this.checkDestructors();
  }

  checkDestructors(): void {
    same(this.#destroyed.splice(0).sort(), this.#doomed.splice(0).sort(), "Destructors run");
  }
}
