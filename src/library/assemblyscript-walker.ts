// Walks the heap of AssemblyScript's own runtime, which is a TLSF allocator under a garbage collector.
// Only `__new` is hooked. A check runs the collector first, so that garbage is not listed.
//
// ┌─ 0 ──────────┬─ 4 ───────────┬─ 8 ──────┬─ 12 ─────┬─ 16 ─┬─ 20 ────┐   A block of `heap.alloc` has
// │ size | flags │ next | colour │ previous │ class id │ size │ payload │   only the first word before
// └──────────────┴───────────────┴──────────┴──────────┴──────┴─────────┘   its payload.

import { hex } from "../types/error.js";
import type { ClassLabel } from "./call.js";
import { HeapMismatch, type HeapWalker, InMemory, type Totals } from "./walkers.js";

const [HEAD, NEXT, PREVIOUS, SIZE, OBJECT_HEADER] = [4, 4, 8, 16, 20];
const [FREE, FLAGS] = [1, 3];
/** The collector leaves objects of this colour alone. */
const PINNED = 3;
const ALIGNMENT = 16;
/** The flags that the runtime's table of classes has for the collections, by bit. */
const COLLECTIONS = ["TypedArray", "Array", "StaticArray", "Set", "Map"];
const POINTER_FREE = 32;

export class AssemblyScriptWalker extends InMemory implements HeapWalker {
  size = 0;
  label: ClassLabel | undefined;
  readonly inheritedEnd = 0;
  readonly knowsExtent = true;
  readonly missesAllocations = true;
  readonly #exports: WebAssembly.Exports;
  readonly #classNames: Map<number, string>;
  readonly #labels = new Map<number, ClassLabel>();
  #firstBlock = 0;

  constructor(
    memory: WebAssembly.Memory,
    exports: WebAssembly.Exports,
    classNames = new Map<number, string>(),
  ) {
    super(memory);
    this.#exports = exports;
    this.#classNames = classNames;
  }

  hooked(_which: number, result: number, size: number, id: number): number {
    const address = result >>> 0;
    this.#firstBlock ||= this.#findFirstBlock(address - OBJECT_HEADER);
    if (!this.#labels.has(id)) this.#labels.set(id, { name: this.#nameOf(id) });
    this.size = size >>> 0;
    this.label = this.#labels.get(id);
    return address;
  }

  collect(): void {
    (this.#exports.__collect as () => void)();
  }

  walk(visit: (address: number, size: number) => void): Totals {
    let freeBytes = 0;
    const end =
      this.#firstBlock &&
      this.#follow(this.#firstBlock, (block, head) => {
        if (head & FREE) freeBytes += head & ~FLAGS;
        else if (this.#isObject(block)) visit(block + OBJECT_HEADER, this.load(block + SIZE));
        else visit(block + HEAD, head & ~FLAGS);
      });
    return { freeBytes, totalBytes: end - this.#firstBlock };
  }

  isSurelyFree(): boolean {
    return false;
  }

  isPinned(address: number): boolean {
    return (this.load(address - OBJECT_HEADER + NEXT) & FLAGS) === PINNED;
  }

  /** Visits the blocks from one on, and returns the address of the empty block that ends the heap. */
  #follow(first: number, visit: (block: number, head: number) => void): number {
    for (let block = first; ; ) {
      const head = this.load(block);
      const size = head & ~FLAGS;
      if (!size) return block;
      if (size < 0 || (size + HEAD) % ALIGNMENT)
        throw new HeapMismatch(`the block at ${hex(block)} has an impossible size`);
      visit(block, head);
      block += HEAD + size;
    }
  }

  /** The collector keeps every object in a doubly linked list. */
  #isObject(block: number): boolean {
    return (this.peek(this.load(block + PREVIOUS) + NEXT) & ~FLAGS) >>> 0 === block;
  }

  /** The allocator's state lies just before the first block, and ends with the address of the last. */
  #findFirstBlock(known: number): number {
    const last = this.#follow(known, () => {});
    for (let address = 0; address < known; address += ALIGNMENT) {
      if (this.load(address) !== last) continue;
      const first = address + ALIGNMENT - HEAD;
      let isReached = false;
      this.#follow(first, (block) => (isReached ||= block === known));
      if (isReached) return first;
    }
    throw new HeapMismatch("it has no TLSF heap, as with --runtime stub, which never frees");
  }

  #nameOf(id: number): string {
    const table = Number((this.#exports.__rtti_base as WebAssembly.Global | undefined)?.value ?? 0);
    // Older compilers give each class a second word, and have no class Object before the others.
    const stride = table && this.load(table + 8) === 0 ? 8 : 4;
    const flagsOf = (wanted: number): number =>
      table && wanted < this.load(table) ? this.load(table + 4 + wanted * stride) : 0;
    const builtIn = [
      ...(!table || flagsOf(2) === POINTER_FREE ? ["Object"] : []),
      "ArrayBuffer",
      "String",
    ];
    const collection = COLLECTIONS.find((_, bit) => flagsOf(id) & (1 << bit));
    return builtIn[id] ?? this.#classNames.get(id) ?? `${collection ?? "class"} #${id}`;
  }
}
