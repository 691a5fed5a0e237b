// Which window a view gets. Once a view's slow path has run, the engine keeps a call to it in the
// caller's loop, which makes every access dearer. So in a heap that is not shared each slab
// has a window, which follows growth and closes only when no block in it can be live.

import { Abi, Slab } from "./abi.generated.js";
import { HeapWindow, NO_WORDS, SharedWindow, type Viewed } from "./window.js";

/** The index in `words` of the `shiftAndWindow` of a slot's slab. */
function fieldOf(slot: number): number {
  return (slot & (-Abi.PAGE_SIZE / 4)) + Slab.shiftAndWindow / 4;
}

export class Windows {
  readonly #arena: Viewed;
  readonly #shared: boolean;
  /** A slab with number 0 has none. */
  readonly byNumber: (HeapWindow | undefined)[] = [undefined, undefined];
  readonly #unused: number[] = [];

  constructor(arena: Viewed, shared: boolean) {
    this.#arena = arena;
    this.#shared = shared;
  }

  /** The window for memory outside the slabs, and on a shared heap for all memory. */
  get common(): HeapWindow {
    this.byNumber[Abi.COMMON_WINDOW] ??= new (this.#shared ? SharedWindow : HeapWindow)(
      this.#arena,
    );
    return this.byNumber[Abi.COMMON_WINDOW] as HeapWindow;
  }

  /** The window on the slot of a live block. */
  at(slot: number): HeapWindow {
    if (this.#shared) return this.common;
    const known = this.byNumber[this.#arena.words[fieldOf(slot)] >>> Abi.WINDOW_SHIFT];
    if (known) return known;
    const number = this.#unused.pop() ?? this.byNumber.length;
    const window = new HeapWindow(this.#arena);
    this.byNumber[number] = window;
    const { words } = this.#arena;
    words[fieldOf(slot)] = (words[fieldOf(slot)] & 0xff) | (number << Abi.WINDOW_SHIFT);
    return window;
  }

  /** Makes other workers tell this one when they give up the slab of a live block. */
  watch(slot: number): void {
    if (this.#shared) this.#arena.data.setUint8(fieldOf(slot) * 4 + 1, Abi.COMMON_WINDOW);
  }

  /** On a shared heap, replaces the common window if a slab has been given up since it was made. */
  catchUp(): void {
    const window = this.byNumber[Abi.COMMON_WINDOW];
    if (window instanceof SharedWindow && !window.isCurrent) {
      this.byNumber[Abi.COMMON_WINDOW] = new SharedWindow(this.#arena);
    }
  }

  /** Gives every window the arena's `words` and `data`. */
  follow(): void {
    const { words, data } = this.#arena;
    for (const window of this.byNumber) {
      if (!window) continue;
      window.words = words;
      window.data = data;
    }
  }

  close(number: number): void {
    (this.byNumber[number] as HeapWindow).words = NO_WORDS;
    this.byNumber[number] = undefined;
    this.#unused.push(number);
  }

  /** Whether the slabs, of which `numbers` is a list, have each a window of their own or none. */
  matches(numbers: number[]): boolean {
    const named = numbers.filter((number) => number !== (this.#shared ? Abi.COMMON_WINDOW : 0));
    if (this.#shared) return !named.some(Boolean);
    const isOpen = (number: number): boolean =>
      number > Abi.COMMON_WINDOW && !!this.byNumber[number];
    const count = this.byNumber.length - Abi.COMMON_WINDOW - 1 - this.#unused.length;
    return named.length === count && new Set(named.filter(isOpen)).size === count;
  }
}
