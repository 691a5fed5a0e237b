import type { Heap } from "../heap/heap.js";
import { HeapError } from "../types/error.js";
import { u32 } from "../types/scalars.js";
import { struct } from "../types/struct.js";
import { raise, type SourceSpan } from "./error.js";
import { isName } from "./lexer.js";
import { asScriptError, type Callable } from "./machine.js";

/**
 * The block for a global function. A closure cannot be stored in the heap, so the block has its
 * number.
 */
const FunctionBlock = /* @__PURE__ */ struct("ScriptFunction", { handle: u32 });

export interface Global extends Callable {
  /** Where the function's name is, in the source that defines it. */
  readonly span: SourceSpan;
}

let runtimes = 0;

/** One runtime's global functions, which the heap's key index finds by name. */
export class Globals {
  readonly #heap: Heap;
  /**
   * Keeps apart the keys of different runtimes on one heap. It has a random part, because each
   * worker and each reload of this module counts its runtimes from 1.
   */
  readonly #suffix: string;
  readonly #functions = new Map<number, Global>();
  #lastHandle = 0;

  constructor(heap: Heap) {
    this.#heap = heap;
    this.#suffix = `@${++runtimes}.${Math.random().toString(36).slice(2)}`;
  }

  find(name: string): Global | undefined {
    const entry = isName(name)
      ? this.#heap.keys.get(FunctionBlock, name + this.#suffix)
      : undefined;
    return entry && this.#functions.get(entry.handle);
  }

  /** Defines a global function. Returns a function that removes it again. */
  define(name: string, global: Global): () => void {
    const key = name + this.#suffix;
    const handle = ++this.#lastHandle;
    try {
      if (this.find(name)) {
        const reason = `There is already a global function ${name}. Dispose of its module first.`;
        raise("DUPLICATE_NAME", reason, global.span);
      }
      const owner = this.#heap.alloc(FunctionBlock, { handle });
      try {
        this.#heap.keys.set(key, owner);
      } finally {
        owner.dispose();
      }
    } catch (error) {
      throw asScriptError(error, global.span);
    }
    this.#functions.set(handle, global);
    return () => {
      global.isGone = true;
      this.#functions.delete(handle);
      try {
        this.#heap.keys.delete(FunctionBlock, key);
      } catch (error) {
        // A heap that was disposed first has freed the block already.
        if (!(error instanceof HeapError && error.code === "HEAP_DISPOSED")) throw error;
      }
    };
  }
}
