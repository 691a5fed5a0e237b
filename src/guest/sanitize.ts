// The option `sanitize` of `instantiateGuest` and `instantiateEmscripten`.

import type { FrameNamer } from "../core/sites.js";
import { MAKE_CHECKER, type MakeChecker } from "../features/debug/index.js";
import type { HeapOptions } from "../heap/create.js";
import type { Heap } from "../heap/heap.js";
import { SanitizedBlocks } from "../sanitizer/heap.js";
import { Added } from "../sanitizer/protocol.js";
import { addChecks, Unsuitable } from "../sanitizer/rewrite/index.js";
import { hasSymbols } from "../symbols/namer.js";
import { checkFlag } from "../types/arguments.js";
import { refuse } from "../types/error.js";
import type { ModuleEditor } from "../wasm/editor.js";

export interface SanitizeOptions {
  /**
   * Checks each of the guest's accesses to memory, and throws at an overrun, a use after free or a
   * stack overflow. It implies `debug`.
   */
  sanitize?: boolean;
}

export interface Sanitized {
  /** Whether its every access to memory is checked. */
  sanitized: boolean;
  /** Why it is not, if that was asked for. It then runs unchanged, in debug mode. */
  notSanitized?: string;
}

/** What became of the option: `true` if the module was rewritten, or else why it was not. */
export type Rewritten = true | string | undefined;

const PREFIX = "keyheap:sanitizer:";

export function wantsSanitizer({ sanitize, debug }: HeapOptions & SanitizeOptions): boolean {
  if (checkFlag(sanitize, "sanitize") && debug === false)
    refuse("debug", "left out or true, since sanitize implies it", debug);
  return !!sanitize;
}

/** If this returns a reason, the editor must not be used any more. */
export function addGuestChecks(editor: ModuleEditor): Rewritten {
  try {
    addChecks(editor, PREFIX, { keepsOffsets: hasSymbols(editor.module) });
    return true;
  } catch (error) {
    if (error instanceof Unsuitable) return error.message;
    throw error;
  }
}

/** The options of a heap that the sanitizer adds. */
export function optionsFor(rewritten: Rewritten, name: string, namer: () => FrameNamer): object {
  if (rewritten !== true) return rewritten ? { debug: true } : {};
  const makeChecker: MakeChecker = (store, tracer) =>
    new SanitizedBlocks(store, tracer, name, namer());
  return { debug: true, [MAKE_CHECKER]: makeChecker };
}

/** Starts to check an instance. `glue` is the file of its generated JavaScript, if it has one. */
export function startChecks(
  rewritten: Rewritten,
  heap: Heap,
  exports: object,
  glue?: string,
): Sanitized {
  if (!rewritten) return { sanitized: false };
  const isReachable = PREFIX + Added.CheckHook in exports;
  if (rewritten === true && isReachable) {
    const blocks = heap.store.checker as SanitizedBlocks;
    blocks.glue = glue;
    blocks.checker.connect(exports as WebAssembly.Exports, PREFIX);
    return { sanitized: true };
  }
  const cause = rewritten === true ? "has bindings that do not return its exports" : rewritten;
  return { sanitized: false, notSanitized: `The guest is not sanitized: it ${cause}.` };
}
