// The class of views where `eval` is forbidden. The build writes out several copies of `template`,
// so that only a few types share the engine's record of shapes in each. It copies the function's
// text, so the function can use nothing but its parameters.

import type { ValueReader, ValueWriter } from "../types/type.js";
import type * as keys from "../types/view.js";
import type { ViewState, ViewWindow as Window } from "../types/view.js";

type Make = (
  window: never,
  address: number,
  slot: number,
  stamp: number,
  length?: number,
) => unknown;

/**
 * The two steps of assigning a whole struct. `Prepare` runs the user's getters, which may free the
 * block.
 */
export type Prepare = (value: unknown) => DataView;
export type Commit = (scratch: DataView, data: DataView, address: number) => void;

/** @internal */
export function template(
  WINDOW: typeof keys.WINDOW,
  ADDRESS: typeof keys.ADDRESS,
  SLOT: typeof keys.SLOT,
  STAMP: typeof keys.STAMP,
  MARK: typeof keys.MARK,
  reopen: (view: ViewState) => Window,
  refuseProxy: () => never,
  refuseIndex: (view: ViewState, index: unknown) => never,
) {
  /** Makes `super(object)` adopt an object, which then gets the private fields of the derived class. */
  class Adopting {
    constructor(object: object) {
      // biome-ignore lint/correctness/noConstructorReturn: see above.
      return object;
    }
  }

  class View extends Adopting {
    #window: Window;
    #address = 0;
    #slot = 0;
    #stamp = 0;
    readonly #length: number = 0;

    constructor(
      blank: object,
      window: Window,
      address: number,
      slot: number,
      stamp: number,
      length: number,
    ) {
      super(blank);
      this.#window = window;
      this.#address = address;
      this.#slot = slot;
      this.#stamp = stamp;
      this.#length = length;
      (this as unknown as Record<symbol, number>)[MARK] = address;
    }

    get [WINDOW](): Window {
      return #window in this ? this.#window : refuseProxy();
    }

    set [WINDOW](window: Window) {
      this.#window = window;
    }

    get [ADDRESS](): number {
      return #window in this ? this.#address : refuseProxy();
    }

    get [SLOT](): number {
      return this.#slot;
    }

    get [STAMP](): number {
      return this.#stamp;
    }

    static parts() {
      const open = (view: View): Window => {
        const window = #window in view ? view.#window : refuseProxy();
        return window.holds(view.#slot, view.#stamp) ? window : reopen(view as never);
      };
      const locate = (view: View, index: number, size: number): number =>
        typeof index === "number" && index >>> 0 === index && index < view.#length
          ? view.#address + index * size
          : refuseIndex(view as never, index);
      return {
        /**
         * Returns a class for one type. Its instances are blank objects that `View` has adopted, so
         * that they share its private names without extending it. See Constructors in engine/tricks.ts.
         */
        derive(members: object) {
          function Derived(
            this: object,
            window: Window,
            address: number,
            slot: number,
            stamp: number,
            length = 0,
          ) {
            return new View(this, window, address, slot, stamp, length);
          }
          const shown = Object.getOwnPropertyDescriptors(View.prototype);
          Derived.prototype = Object.create(Object.create(members, shown as never));
          const make: Make = (window, address, slot, stamp, length) =>
            new (Derived as unknown as new (...place: Parameters<Make>) => View)(
              window,
              address,
              slot,
              stamp,
              length,
            );
          return { View: Derived, make };
        },
        move(view: View, window: Window, address: number, slot: number, stamp: number): void {
          view.#window = window;
          view.#address = address;
          view.#slot = slot;
          view.#stamp = stamp;
        },
        length(this: View): number {
          return #window in this ? this.#length : refuseProxy();
        },
        getValue: (offset: number, read: ValueReader) =>
          function (this: View): unknown {
            const window = open(this);
            return read(window.data, this.#address + offset, window.services);
          },
        getView: (offset: number, make: Make, isChecked: boolean, length?: number) =>
          function (this: View): unknown {
            const window = isChecked || !(#window in this) ? open(this) : this.#window;
            return make(window as never, this.#address + offset, this.#slot, this.#stamp, length);
          },
        setValue: (offset: number, write: ValueWriter, where: string) =>
          function (this: View, value: unknown): void {
            write(open(this).data, this.#address + offset, value, where);
          },
        setWhole: (offset: number, prepare: Prepare, commit: Commit) =>
          function (this: View, value: unknown): void {
            const scratch = prepare(value);
            commit(scratch, open(this).data, this.#address + offset);
          },
        getValueAt: (size: number, read: ValueReader) =>
          function (this: View, index: number): unknown {
            const window = open(this);
            return read(window.data, locate(this, index, size), window.services);
          },
        getViewAt: (size: number, make: Make, length?: number) =>
          function (this: View, index: number): unknown {
            return make(
              open(this) as never,
              locate(this, index, size),
              this.#slot,
              this.#stamp,
              length,
            );
          },
        setValueAt: (size: number, write: ValueWriter, where: string) =>
          function (this: View, index: number, value: unknown): void {
            write(open(this).data, locate(this, index, size), value, where);
          },
        setWholeAt: (size: number, prepare: Prepare, commit: Commit) =>
          function (this: View, index: number, value: unknown): void {
            open(this);
            const address = locate(this, index, size);
            const scratch = prepare(value);
            commit(scratch, open(this).data, address);
          },
      };
    }
  }
  return View.parts();
}
