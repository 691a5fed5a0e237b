// The hot code of views. An engine learns which shapes a function sees, and closures of one function
// share what it learns, so with a dozen types they would all slow down. Each type therefore gets a
// copy of these functions: see copies.ts. A template can use nothing but its parameters.
//
// V8 always inlines a function of up to 27 bytes of bytecode, and has a budget for the rest. That is
// why these are cut so small.

import type { Type, Writer } from "./type.js";
import type * as keys from "./window.js";
import type { Reader, ViewState, Window } from "./window.js";

export type Getter = () => unknown;
export type Setter = (value: unknown) => void;

export interface StructParts {
  prototype: object;
  reader: Reader;
  getter(offset: number, read: Reader): Getter;
  viewGetter(offset: number, read: Reader): Getter;
  scalarSetter(offset: number, write: Writer, where: string): Setter;
}

export function structTemplate(
  WINDOW: typeof keys.WINDOW,
  ADDRESS: typeof keys.ADDRESS,
  SLOT: typeof keys.SLOT,
  STAMP: typeof keys.STAMP,
  MARK: typeof keys.MARK,
  reopen: (view: ViewState) => Window,
): StructParts {
  class View {
    #window: Window;
    readonly #address: number = 0;
    readonly #slot: number = 0;
    readonly #stamp: number = 0;

    constructor(window: Window, address: number, slot: number, stamp: number) {
      this.#window = window;
      this.#address = address;
      this.#slot = slot;
      this.#stamp = stamp;
      (this as unknown as ViewState)[MARK] = address;
    }

    get [WINDOW](): Window {
      return this.#window;
    }

    set [WINDOW](window: Window) {
      this.#window = window;
    }

    get [ADDRESS](): number {
      return this.#address;
    }

    get [SLOT](): number {
      return this.#slot;
    }

    get [STAMP](): number {
      return this.#stamp;
    }

    static parts(): StructParts {
      const open = (view: View): Window => {
        const window = view.#window;
        return window.holds(view.#slot, view.#stamp)
          ? window
          : reopen(view as unknown as ViewState);
      };
      return {
        prototype: View.prototype,
        reader: (window, address, slot, stamp) =>
          new View(window, address, slot as number, stamp as number),
        getter: (offset, read) =>
          function (this: View) {
            return read(open(this), this.#address + offset);
          },
        viewGetter: (offset, read) =>
          function (this: View) {
            return read(open(this), this.#address + offset, this.#slot, this.#stamp);
          },
        scalarSetter: (offset, write, where) =>
          function (this: View, value) {
            write(open(this).data, this.#address + offset, value, where);
          },
      };
    }
  }
  return View.parts();
}

export type ArrayClass = new (
  window: Window,
  address: number,
  slot: number,
  stamp: number,
  type: Type,
  length: number,
) => object;

export function arrayTemplate(
  WINDOW: typeof keys.WINDOW,
  ADDRESS: typeof keys.ADDRESS,
  SLOT: typeof keys.SLOT,
  STAMP: typeof keys.STAMP,
  MARK: typeof keys.MARK,
  TYPE: typeof keys.TYPE,
  reopen: (view: ViewState) => Window,
  refuseIndex: (view: ViewState, index: unknown) => never,
  size: number,
  read: Reader,
  write: Writer,
  where: string,
): ArrayClass {
  return class View {
    #window: Window;
    readonly #address: number = 0;
    readonly #slot: number = 0;
    readonly #stamp: number = 0;
    readonly #length: number = 0;
    readonly #type: Type;

    constructor(
      window: Window,
      address: number,
      slot: number,
      stamp: number,
      type: Type,
      length: number,
    ) {
      this.#window = window;
      this.#address = address;
      this.#slot = slot;
      this.#stamp = stamp;
      this.#length = length;
      this.#type = type;
      (this as unknown as ViewState)[MARK] = address;
    }

    get [WINDOW](): Window {
      return this.#window;
    }

    set [WINDOW](window: Window) {
      this.#window = window;
    }

    get [ADDRESS](): number {
      return this.#address;
    }

    get [SLOT](): number {
      return this.#slot;
    }

    get [STAMP](): number {
      return this.#stamp;
    }

    get [TYPE](): Type {
      return this.#type;
    }

    get length(): number {
      return this.#length;
    }

    get(index: number): unknown {
      return read(this.#open(), this.#locate(index), this.#slot, this.#stamp);
    }

    set(index: number, value: unknown): void {
      write(this.#open().data, this.#locate(index), value, where);
    }

    #open(): Window {
      const window = this.#window;
      return window.holds(this.#slot, this.#stamp) ? window : reopen(this as unknown as ViewState);
    }

    #locate(index: number): number {
      return typeof index === "number" && index >>> 0 === index && index < this.#length
        ? this.#address + index * size
        : refuseIndex(this as unknown as ViewState, index);
    }
  };
}

/** In its own copy of this, the engine compiles `run` with the fields of `subject` as constants. */
export function callTemplate<Subject, Result>(
  run: (subject: Subject, argument: unknown) => Result,
  subject: Subject,
): (argument: unknown) => Result {
  return (argument) => run(subject, argument);
}
