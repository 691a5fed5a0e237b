// Loading the wasm module, and the functions that it exports and imports. Wasm returns a 32-bit
// integer as signed, so an address that comes from it needs `>>> 0`.

import { HeapError } from "../types/error.js";
import { BINARY, LIMITS_OFFSET, SHARED_LIMITS, TEXT_MASK } from "./binary.generated.js";

/** The C allocation functions, for a guest to import. Each refuses a bad address with a `HeapError`. */
export type Allocator = {
  malloc(size: number): number;
  calloc(count: number, size: number): number;
  realloc(address: number, size: number): number;
  aligned_alloc(alignment: number, size: number): number;
  malloc_usable_size(address: number): number;
  free(address: number): void;
};

/** See assembly/index.ts. */
export interface HeapExports extends Allocator {
  sampledMalloc(size: number): number;
  sharedFree(address: number): void;
  recycle(address: number): void;
  allocateAligned(alignment: number, size: number): number;
  claim(
    size: number,
    alignment: number,
    isAlone: 0 | 1,
    zeroes: number,
    record: number,
    extent: number,
    word: number,
  ): number;
  resize(slot: number, size: number, alignment: number): number;
  allocateInternal(size: number): number;
  freeInternal(address: number): void;

  // See stack.ts for these three.
  ensureStack(): void;
  ensureInnerStack(): void;
  ensureListStack(): void;
  enter(root: number, shared: boolean): number;
  initialize(): void;
  join(): number;
  retire(worker: number): void;
  leave(): void;
  lock(): void;
  seize(deadWorker: number): void;
  unlock(): void;

  poolOfType(record: number, blockSize: number): number;
  refill(pool: number): number;
  reserve(pool: number, count: number): number;
  followMap(): void;
  addRegion(start: number, end: number, origin: number): void;
  nextRun(run: number): number;
  slotAt(address: number): number;
  slotAround(address: number): number;
  isSlot(slot: number): number;
  ensureNote(slot: number): number;
  verify(): void;

  findKey(record: number, key: number, length: number): number;
  insertKey(record: number, key: number, length: number): number;
  nextKey(record: number, key: number, length: number, inclusive: boolean): number;
  removeKey(record: number, leaf: number): void;
  slotOfLeaf(leaf: number): number;
  lookup(record: number, key: number, length: number): number;
}

/** See assembly/host.ts. */
export type Host = {
  grow(pages: number, missing: number): void;
  giveBack(origin: number, bytes: number): void;
  closeWindow(window: number): void;
  dropStamp(window: number, slot: number): void;
  refuse(address: number): void;
  waitForLock(): void;
  sample(address: number): number;
  broken(invariant: number, address: number): void;
};

const modules: WebAssembly.Module[] = [];

function compileModule(shared: boolean): WebAssembly.Module {
  const bytes = Uint8Array.from(BINARY, (character) => character.charCodeAt(0) ^ TEXT_MASK);
  if (shared) bytes.set(SHARED_LIMITS, LIMITS_OFFSET);
  return new WebAssembly.Module(bytes);
}

export function isShared(memory: WebAssembly.Memory): boolean {
  return memory.buffer[Symbol.toStringTag] !== "ArrayBuffer";
}

export function instantiate(
  memory: WebAssembly.Memory,
  host: Host,
  module?: WebAssembly.Module,
): HeapExports {
  const shared = isShared(memory);
  try {
    if (!module) modules[+shared] ??= compileModule(shared);
    const instance = new WebAssembly.Instance(module ?? modules[+shared], {
      env: { memory },
      host,
      // Never called: see scripts/stack-probe.mjs.
      stack: { unknown: Number },
    });
    const exports = instance.exports as unknown as HeapExports;
    if (!exports.enter) throw new Error("it is some other module");
    return exports;
  } catch (cause) {
    const file = `keyheap/keyheap${shared ? ".shared" : ""}.wasm`;
    const message = `The heap's module did not load (${cause}). Pass ${file}, compiled, as \`module\`.`;
    throw new HeapError("INVALID_VALUE", message, { cause });
  }
}
