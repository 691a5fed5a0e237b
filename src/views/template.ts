// The class of views where `eval` is forbidden. The build writes out many copies of `template`, so
// that each type can have the engine's record of shapes to itself. It copies the function's text, so
// the function can use nothing but its parameters.
//
// Each accessor handles the usual case in as little code as it can. In any other case, and if the
// usual case throws, it calls `slowly`, which is the general path of general.ts.

import type { StoreWindow } from "../core/store.js";
import type { ValueReader, ValueWriter } from "../types/type.js";
import type * as keys from "../types/view.js";
import type { ViewClass } from "./kinds.js";

type Slowly = { call(view: unknown, ...parameters: unknown[]): unknown };

/** @internal */
export function template(
  WINDOW: typeof keys.WINDOW,
  ADDRESS: typeof keys.ADDRESS,
  SLOT: typeof keys.SLOT,
  STAMP: typeof keys.STAMP,
  MARK: typeof keys.MARK,
  refuseProxy: () => never,
) {
  class View {
    #window: StoreWindow;
    #address = 0;
    #slot = 0;
    #stamp = 0;
    readonly #length: number = 0;

    constructor(window: StoreWindow, address: number, slot: number, stamp: number, length = 0) {
      this.#window = window;
      this.#slot = slot;
      this.#stamp = stamp;
      this.#length = length;
      (this as unknown as Record<symbol, number>)[MARK] = this.#address = address;
    }

    get [WINDOW](): StoreWindow {
      return #window in this ? this.#window : refuseProxy();
    }

    set [WINDOW](window: StoreWindow) {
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
      const has = (view: View, index: number): boolean =>
        typeof index === "number" &&
        index >>> 0 === index &&
        index < view.#length &&
        view.#window.stampAt(view.#slot) === view.#stamp;
      return {
        View,
        subclass: (): typeof View => class extends View {},
        maker:
          (Class: ViewClass["View"]): ViewClass["make"] =>
          (window, address, slot, stamp, length) =>
            new Class(window, address, slot, stamp, length),
        move(view: View, window: StoreWindow, address: number, slot: number, stamp: number): void {
          view.#window = window;
          view.#address = address;
          view.#slot = slot;
          view.#stamp = stamp;
        },
        length(this: View): number {
          return #window in this ? this.#length : refuseProxy();
        },
        getValue: (offset: number, read: ValueReader, slowly: Slowly) =>
          function (this: View): unknown {
            try {
              const window = this.#window;
              if (window.stampAt(this.#slot) === this.#stamp)
                return read(window.data, this.#address + offset, window.services);
            } catch {}
            return slowly.call(this);
          },
        getStruct: (offset: number, Class: ViewClass["View"], slowly: Slowly) =>
          function (this: View): unknown {
            if (!(#window in this)) return slowly.call(this);
            return new Class(this.#window, this.#address + offset, this.#slot, this.#stamp);
          },
        setValue: (offset: number, write: ValueWriter, where: string, slowly: Slowly) =>
          function (this: View, value: unknown): unknown {
            try {
              const window = this.#window;
              if (window.stampAt(this.#slot) === this.#stamp)
                return write(window.data, this.#address + offset, value, where);
            } catch {}
            return slowly.call(this, value);
          },
        getValueAt: (size: number, read: ValueReader, slowly: Slowly) =>
          function (this: View, index: number): unknown {
            try {
              const { data, services } = this.#window;
              if (has(this, index)) return read(data, this.#address + index * size, services);
            } catch {}
            return slowly.call(this, index);
          },
        getViewAt: (size: number, Class: ViewClass["View"], slowly: Slowly, length?: number) =>
          function (this: View, index: number): unknown {
            if (!(#window in this && has(this, index))) slowly.call(this, index);
            const address = this.#address + index * size;
            return new Class(this.#window, address, this.#slot, this.#stamp, length);
          },
        setValueAt: (size: number, write: ValueWriter, where: string, slowly: Slowly) =>
          function (this: View, index: number, value: unknown): unknown {
            try {
              if (has(this, index))
                return write(this.#window.data, this.#address + index * size, value, where);
            } catch {}
            return slowly.call(this, index, value);
          },
      };
    }
  }
  return View.parts();
}
