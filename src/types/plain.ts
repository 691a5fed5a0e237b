// Copying a value out of the heap.

import type { ArrayView, Cell, Child, Infer } from "./infer.js";
import type { Type } from "./type.js";
import { ADDRESS, checkView, isView, open, SLOT, STAMP, TYPE, type ViewState } from "./window.js";

/** The plain value of a view, as far as the view's own type can tell it. */
export type Plain<V> =
  V extends Child<infer T>
    ? Infer<T>
    : V extends ArrayView<infer Element>
      ? Infer<Element>[]
      : V extends object
        ? { [Name in keyof V]: PlainField<V[Name]> }
        : V;

/** Only a pointer or an `owned` field can be null, and a borrowed view becomes its address. */
type PlainField<V> = null extends V
  ? NonNullable<V> extends Child<Type> | string
    ? Plain<V>
    : number
  : Plain<V>;

/**
 * Copies a value out of the heap, with all that it owns. A borrowed pointer becomes its address.
 * A block that is reached twice is copied once.
 */
export function toObject<T extends Type>(view: Cell<T>): Infer<T>;
export function toObject<V extends object>(view: V): Plain<V>;
export function toObject(view: object): unknown {
  // A queue and not recursion, since a list can be a million nodes long.
  const queue: (() => void)[] = [];
  const children = new Map<number, unknown>();

  const copy = (state: ViewState, type: Type, address: number): unknown => {
    const window = open(state);
    const { kind, fields, element, length = 0, target } = type.definition;
    if (kind === "array" && element) {
      return Array.from({ length }, (_, index) =>
        copy(state, element, address + index * element.size),
      );
    }
    if (fields) {
      const object = {};
      queue.push(() => {
        for (const field of fields) {
          const value = copy(state, field.type, address + field.offset);
          Object.defineProperty(object, field.name, {
            value,
            enumerable: true,
            writable: true,
            configurable: true,
          });
        }
      });
      return object;
    }
    const stored = target ? window.data.getUint32(address, true) : 0;
    if (kind === "pointer" && target?.().kind !== "chars") return stored;
    const value = type.reader(false)(window, address, state[SLOT], state[STAMP]);
    if (!isView(value)) return value;
    if (!children.has(stored)) children.set(stored, copy(value, value[TYPE], stored));
    return children.get(stored);
  };

  const root = checkView(view, "The argument of toObject");
  const result = copy(root, root[TYPE], root[ADDRESS]);
  for (const fill of queue) fill();
  return result;
}
