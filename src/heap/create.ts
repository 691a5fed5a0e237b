// `createHeap` and `joinHeap`, and the steps that `attachHeap` shares with them.

import { Abi, Root } from "../core/abi.generated.js";
import { isShared } from "../core/module.js";
import {
  ADDRESS_SPACE,
  alignUp,
  type GuestAllocator,
  mapBytes,
  ROOT_BYTES,
  Source,
  WASM_PAGE,
} from "../core/source.js";
import { type HeapSettings, Store } from "../core/store.js";
import { diagnosticsFor, MAKE_CHECKER } from "../features/debug/index.js";
import { SharedSource } from "../features/workers/source.js";
import { SharedStore } from "../features/workers/store.js";
import { Owned, OwnedView } from "../pointers/owned.js";
import { Scope } from "../pointers/scope.js";
import { Services } from "../pointers/services.js";
import { Shared, Weak } from "../pointers/shared.js";
import type { Row } from "../report/model.js";
import { checkFlag, checkOptions } from "../types/arguments.js";
import { addFormatter, IS_PAGE } from "../types/devtools.js";
import { checkInteger, fail, HeapError, LABEL, refuse } from "../types/error.js";
import { label } from "../types/inspect.js";
import { viewKindFor } from "../views/kinds.js";
import { regionAllocatorOf, type SizedAllocator, sizedAllocatorOf } from "./guest-allocator.js";
import { Heap, type Ticket } from "./heap.js";
import { Keys } from "./keys.js";
import { checkTimeout, Mutex } from "./mutex.js";
import { Pool } from "./pool.js";

/** A shared memory's maximum is reserved up front, and phones refuse a large one. */
const SHARED_MAX_BYTES = 256 << 20;
const LOCK_TIMEOUT = 5000;
/** The heap leaves this many low bytes alone, since a null pointer's fields would lie there. */
const NULL_BYTES = 1024;

interface ThreadOptions {
  /**
   * In debug mode, this is called for a pointer that was garbage-collected without being disposed.
   * The default prints a warning.
   */
  onLostOwner?: (row: Row) => void;
}

export interface CommonOptions extends ThreadOptions {
  /** The most memory to use. The default is 4 GiB, or 256 MiB for a new shared memory. */
  maxBytes?: number;
  /** Records every call site, guards every block and reports lost owners. */
  debug?: boolean;
  /** Records the call site of about one allocation in this many. */
  sampleSites?: number;
  /**
   * The compiled `keyheap/keyheap.wasm` or `keyheap.shared.wasm`, for a host that forbids compiling
   * wasm from bytes.
   */
  module?: WebAssembly.Module;
  /**
   * With `false`, keyheap never calls `new Function`. By default it tries once, and does without
   * generated code if that is forbidden.
   */
  codegen?: boolean;
  /** Milliseconds to wait for a lock before `LOCK_TIMEOUT`. The default is 5000. */
  lockTimeout?: number;
}

export interface HeapOptions extends CommonOptions {
  /** How many bytes at the start of memory to leave alone, for a guest's data and stack. */
  reserve?: number;
  /** Lets other workers join. */
  shared?: boolean;
}

/** A heap that was attached to a guest's `malloc` needs this thread's own `malloc` and `free`. */
export type JoinOptions = ThreadOptions & Partial<SizedAllocator>;

export const COMMON_OPTIONS =
  "maxBytes, debug, sampleSites, module, codegen, lockTimeout, onLostOwner";

export function settingsOf({
  module,
  codegen,
  debug,
  sampleSites,
  lockTimeout,
}: CommonOptions): HeapSettings {
  return {
    module,
    codegen: checkFlag(codegen, "codegen", true),
    debug: checkFlag(debug, "debug"),
    sampleSites: checkInteger(sampleSites ?? 0, "sampleSites", 0, 2 ** 30),
    lockTimeout: checkTimeout(lockTimeout ?? LOCK_TIMEOUT, "lockTimeout"),
  };
}

/**
 * Adds `Symbol.dispose` and labels to the public classes. It runs when a heap is made, so that
 * importing keyheap has no side effect and a polyfill can still be loaded after it.
 */
function completePrototypes(): void {
  // TypeScript's translation of `using` needs `Symbol.dispose` to exist. Babel's and esbuild's
  // translations fall back on this registered symbol, so using the same one suits all three.
  if (!Symbol.dispose) Reflect.set(Symbol, "dispose", Symbol.for("Symbol.dispose"));
  for (const { prototype } of [Heap, Owned, Shared, Scope]) {
    if (!Object.hasOwn(prototype, Symbol.dispose)) prototype[Symbol.dispose] = prototype.dispose;
  }
  if (LABEL in Owned.prototype) return;
  for (const { prototype } of [Owned, OwnedView]) label(prototype, "an Owned", "its address");
  label(Shared.prototype, "a Shared", "its address");
  if (IS_PAGE) addFormatter();
  for (const [value, { prototype }] of Object.entries({ Heap, Keys, Mutex, Pool, Scope, Weak })) {
    Object.defineProperty(prototype, Symbol.toStringTag, { value });
  }
}

/** If the memory is shared, the heap's first page map will cover the addresses up to `mapped`. */
export function createSource(
  memory: WebAssembly.Memory,
  guest: GuestAllocator | undefined,
  limit: number,
  mapped?: number,
): Source {
  return isShared(memory)
    ? new SharedSource(memory, guest, limit, mapped)
    : new Source(memory, guest, limit);
}

/** Puts the core and the features together. */
function openStore(
  source: Source,
  root: number,
  settings: HeapSettings,
  options: ThreadOptions,
): Store {
  const { onLostOwner } = options;
  if (onLostOwner !== undefined && typeof onLostOwner !== "function")
    refuse("onLostOwner", "a function", onLostOwner);
  completePrototypes();
  const shared = isShared(source.memory);
  return new (shared ? SharedStore : Store)(source, root, settings, {
    viewKind: viewKindFor(settings.codegen, shared),
    services: (store) => new Services(store),
    diagnostics: (store) => diagnosticsFor(store, onLostOwner, Reflect.get(options, MAKE_CHECKER)),
  });
}

/** Returns a memory's words. A shared memory that another thread has grown is brought up to date. */
function wordsOf(memory: WebAssembly.Memory): Uint32Array {
  if (isShared(memory)) memory.grow(0);
  return new Uint32Array(memory.buffer);
}

/** Sets up a new heap in the memory from `origin` to `end`. */
export function startHeap(
  source: Source,
  origin: number,
  end: number,
  settings: HeapSettings,
  options: ThreadOptions,
): Heap {
  const root = alignUp(origin, Abi.POOL_SIZE);
  const words = wordsOf(source.memory).fill(0, root / 4, (root + Abi.ROOT_SIZE) / 4);
  words[(root + Root.identity) / 4] = 1 + Math.random() * (ADDRESS_SPACE - 1);
  const store = openStore(source, root, settings, options);
  store.wasm.initialize();
  source.start(origin, end);
  return new Heap(store, false);
}

/** Creates a heap in a memory of its own. */
export function createHeap(options: HeapOptions = {}): Heap {
  checkOptions(options, `reserve, shared, ${COMMON_OPTIONS}`, "createHeap");
  const settings = settingsOf(options);
  const shared = checkFlag(options.shared, "shared");
  const { maxBytes = shared ? SHARED_MAX_BYTES : ADDRESS_SPACE } = options;
  const origin = Math.max(checkInteger(options.reserve ?? 0, "reserve"), NULL_BYTES);
  const most =
    Math.floor(checkInteger(maxBytes, "maxBytes", 0, ADDRESS_SPACE) / WASM_PAGE) * WASM_PAGE;
  // Other workers read the page map without a lock, so a shared heap maps all of its memory at
  // once.
  const mapped = shared ? most : origin * 1.01 + 2 * WASM_PAGE;
  const end = alignUp(origin + ROOT_BYTES + mapBytes(mapped) + 4 * Abi.PAGE_SIZE, WASM_PAGE);
  if (end > most)
    refuse("maxBytes", `at least ${end}, to hold the reserve and the heap's root`, maxBytes);
  if (typeof WebAssembly === "undefined")
    fail("INVALID_VALUE", "This host has no WebAssembly. A browser's lockdown mode turns it off.");
  if (shared && typeof SharedArrayBuffer === "undefined") {
    fail(
      "INVALID_VALUE",
      "A shared heap needs a cross-origin isolated page. Serve it with Cross-Origin-Opener-Policy: same-origin and Cross-Origin-Embedder-Policy: require-corp.",
    );
  }
  let memory: WebAssembly.Memory;
  try {
    const maximum = shared || options.maxBytes ? most / WASM_PAGE : undefined;
    memory = new WebAssembly.Memory({ initial: end / WASM_PAGE, maximum, shared });
  } catch (cause) {
    throw new HeapError(
      "OUT_OF_MEMORY",
      `This host refuses a memory of up to ${most} bytes. Lower maxBytes.`,
      { cause },
    );
  }
  return startHeap(createSource(memory, undefined, most, mapped), origin, end, settings, options);
}

/** Opens a ticket's heap in this thread. Dispose the result before the thread ends. */
export function joinHeap(ticket: Ticket, options: JoinOptions = {}): Heap {
  checkOptions(options, "malloc, free, onLostOwner", "joinHeap");
  const { memory, root, identity, limit, needsGuest, settings } = Object(ticket) as Ticket;
  if (!memory?.buffer || !isShared(memory) || !root || !settings) {
    refuse("A ticket", "what heap.ticket() returned, sent by postMessage", ticket);
  }
  const guest = needsGuest ? regionAllocatorOf(sizedAllocatorOf(options), memory) : undefined;
  if (wordsOf(memory)[(root + Root.identity) / 4] !== identity)
    fail("HEAP_DISPOSED", "The heap of this ticket has been disposed.");
  const store = openStore(createSource(memory, guest, limit), root, settings, options);
  if (!store.locked(store.wasm.join)) store.outOfMemory("another worker");
  // The fast paths assume that `words` covers this worker's pools. It may have taken those over
  // from a worker that has left, and they can then lie anywhere in memory.
  store.reach(memory.grow(0) * WASM_PAGE);
  return new Heap(store, true);
}
