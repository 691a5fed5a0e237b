// The hot code of views. An engine learns which shapes a function sees, and closures of one function
// share what it learns, so with a dozen types they would all slow down. Each type therefore gets a
// copy of these functions: see copies.ts. A template can use nothing but its parameters.
//
// V8 always inlines a function of up to 27 bytes of bytecode, and has a budget for the rest. That is
// why these are cut so small.

import type { Type, Writer } from "./type.js";
import type * as keys from "./window.js";
import type { Reader, ViewState, Window } from "./window.js";

export type Getter = (this: ViewState) => unknown;
export type Setter = (this: ViewState, value: unknown) => void;

export interface StructParts {
  prototype: object;
  reader: Reader;
  viewGetter(offset: number, read: Reader): Getter;
  getter(offset: number, read: Reader): Getter;
  scalarSetter(offset: number, write: Writer, where: string): Setter;
}

export function structTemplate(
  WINDOW: typeof keys.WINDOW,
  ADDRESS: typeof keys.ADDRESS,
  SLOT: typeof keys.SLOT,
  STAMP: typeof keys.STAMP,
  reopen: (view: ViewState) => Window,
): StructParts {
  class View {
    constructor(window: Window, address: number, slot: number, stamp: number) {
      const view = this as unknown as ViewState;
      view[WINDOW] = window;
      view[ADDRESS] = address;
      view[SLOT] = slot;
      view[STAMP] = stamp;
    }
  }
  const open = (view: ViewState): Window =>
    view[WINDOW].holds(view[SLOT], view[STAMP]) ? view[WINDOW] : reopen(view);
  return {
    prototype: View.prototype,
    reader: (window, address, slot, stamp) =>
      new View(window, address, slot as number, stamp as number),
    viewGetter: (offset, read) =>
      function () {
        return read(open(this), this[ADDRESS] + offset, this[SLOT], this[STAMP]);
      },
    getter: (offset, read) =>
      function () {
        return read(open(this), this[ADDRESS] + offset);
      },
    scalarSetter: (offset, write, where) =>
      function (value) {
        write(open(this).data, this[ADDRESS] + offset, value, where);
      },
  };
}

export interface ArrayState extends ViewState {
  [keys.TYPE]: Type;
  [keys.LENGTH]: number;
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
  TYPE: typeof keys.TYPE,
  LENGTH: typeof keys.LENGTH,
  reopen: (view: ViewState) => Window,
  refuseIndex: (view: ViewState, index: unknown) => never,
  size: number,
  read: Reader,
  write: Writer,
  where: string,
): ArrayClass {
  const open = (view: ViewState): Window =>
    view[WINDOW].holds(view[SLOT], view[STAMP]) ? view[WINDOW] : reopen(view);
  const locate = (view: ArrayState, index: number): number =>
    typeof index === "number" && index >>> 0 === index && index < view[LENGTH]
      ? view[ADDRESS] + index * size
      : refuseIndex(view, index);
  return class View {
    constructor(
      window: Window,
      address: number,
      slot: number,
      stamp: number,
      type: Type,
      length: number,
    ) {
      const view = this as unknown as ArrayState;
      view[WINDOW] = window;
      view[ADDRESS] = address;
      view[SLOT] = slot;
      view[STAMP] = stamp;
      view[TYPE] = type;
      view[LENGTH] = length;
    }

    get length(): number {
      return (this as unknown as ArrayState)[LENGTH];
    }

    get(this: ArrayState, index: number): unknown {
      return read(open(this), locate(this, index), this[SLOT], this[STAMP]);
    }

    set(this: ArrayState, index: number, value: unknown): void {
      write(open(this).data, locate(this, index), value, where);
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
