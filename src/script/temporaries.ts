// A temporary is a block that a run has made. Temporaries are freed at the end of each call and of
// each turn of a loop, unless they are still in use. That needs very little tracing, because a
// function cannot reach its caller's locals and a `pointer` field cannot hold a temporary:
//
// - One that was made during a call can outlive it only as its result, or inside an older
//   temporary.
// - One that was made during a loop can outlive a turn only through the locals, or in the same way.

import type { Heap } from "../heap/heap.js";
import type { Owned } from "../pointers/owned.js";
import type { Type } from "../types/type.js";
import type { ViewState } from "../types/view.js";
import type { SourceSpan } from "./error.js";
import { asScriptError, type Machine } from "./machine.js";
import { rootTemporaryOf } from "./members.js";
import type { Monitor } from "./monitor.js";
import { HeapObject, type RunValue, type Temporary } from "./values.js";

/** What the owner, the view and the record of a block take in JavaScript's memory. */
const BOOKKEEPING_BYTES = 128;

/**
 * The machine of a runtime. A filter has only a `Machine`, since it has no heap to make temporaries
 * in.
 */
export interface RunMachine extends Machine {
  readonly temporaries: Temporaries;
}

/** The blocks and strings that a run holds. */
export class Temporaries {
  /** The temporaries, oldest first. A `mark` is an earlier length of this list. */
  readonly list: Temporary[] = [];
  readonly #heap: Heap;
  readonly #monitor: Monitor;
  #sweeps = 0;

  constructor(heap: Heap, monitor: Monitor) {
    this.#heap = heap;
    this.#monitor = monitor;
  }

  create(type: Type, initial: unknown, span: SourceSpan): HeapObject {
    this.#monitor.checkRoom(type.size + BOOKKEEPING_BYTES, span);
    let owner: Owned<Type>;
    try {
      owner = this.#heap.alloc(type, initial as never);
    } catch (error) {
      throw asScriptError(error, span);
    }
    return this.adopt(owner, span);
  }

  /**
   * Takes ownership of a struct or an array. It does so before it checks the budget, so nothing
   * leaks.
   */
  adopt(owner: Owned<Type>, span: SourceSpan): HeapObject {
    const view = owner.value as ViewState;
    const bytes = owner.type.size + BOOKKEEPING_BYTES;
    const temporary = { owner, view, bytes, parent: undefined, seen: 0 };
    this.list.push(temporary);
    this.#monitor.blockBytes += bytes;
    this.#monitor.checkRoom(0, span);
    this.#monitor.scan(bytes, span);
    return new HeapObject(view, temporary);
  }

  /** Whether anything was made since `mark` and `textMark` were taken. */
  hasGrown(mark: number, textMark: number): boolean {
    return this.list.length !== mark || this.#monitor.textBytes !== textMark;
  }

  /** Frees what was made since the marks and is not in `kept`. */
  sweep(mark: number, textMark: number, kept: readonly RunValue[], span: SourceSpan): void {
    const monitor = this.#monitor;
    const { list } = this;
    const sweep = ++this.#sweeps;
    let textBytes = textMark;
    for (const value of kept) {
      if (typeof value === "string") textBytes += 2 * value.length;
      else if (value instanceof HeapObject && value.home) rootTemporaryOf(value.home).seen = sweep;
    }
    monitor.textBytes = Math.min(monitor.textBytes, textBytes);
    const steps = kept.length + list.length - mark;
    let survivors = mark;
    for (let index = mark; index < list.length; index++) {
      const temporary = list[index];
      if (temporary.seen !== sweep) continue;
      list[index] = list[survivors];
      list[survivors++] = temporary;
    }
    this.release(survivors, span);
    monitor.spend(steps, span);
  }

  /** Frees all that is newer than `mark`, newest first, even if destructors throw. */
  release(mark: number, span: SourceSpan): void {
    const { list } = this;
    let failure: unknown;
    while (list.length > mark) {
      const temporary = list.pop() as Temporary;
      if (temporary.parent) continue;
      this.#monitor.blockBytes -= temporary.bytes;
      try {
        temporary.owner.dispose();
      } catch (error) {
        failure ??= asScriptError(error, span);
      }
    }
    if (failure) throw failure;
  }
}
