// The stock: classes of views that need no `eval`. The build writes out copies of template.ts, and
// each type gets a class from one of those copies, with closures for its accessors.

import {
  definedTarget,
  type Type,
  type TypeKind,
  type ValueReader,
  type ValueWriter,
} from "../types/type.js";
import {
  ADDRESS,
  COPY,
  MARK,
  refuseProxy,
  SLOT,
  STAMP,
  type ViewState,
  WINDOW,
} from "../types/view.js";
import { elementGetter, elementSetter, fieldGetter, fieldSetter, recover } from "./general.js";
import { type ClassOf, isCheckedLater, type ViewClass, ViewKind } from "./kinds.js";
import { arrayMembers, elementLabel, structMembers, viewFieldsOf } from "./members.js";
import { fromScratch, toScratch } from "./scratch.js";
import { STOCK } from "./stock.generated.js";
import { isFlat } from "./values.js";

type StockCopy = ReturnType<(typeof STOCK)[number]>;

const copies: StockCopy[] = [];
/** The copies whose own class has been given to a type. */
const taken = new Set<StockCopy>();
/** Structs and arrays use different accessors, so one of each can share a copy at no cost. */
const dealt = { struct: 0, array: 0 };

const KINDS_WITH_FUNCTIONS: TypeKind[] = ["slice", "function", "flexible", "foreign"];

/** Whether a type leads to none of the user's functions, which could keep anything alive. */
function isOnlyData(type: Type): boolean {
  const reached = new Set<Type | undefined>([type]);
  for (const part of reached) {
    if (!part || part.destroys || KINDS_WITH_FUNCTIONS.includes(part.kind)) return false;
    const { element, fields = [], target } = part.definition;
    for (const field of fields) reached.add(field.type);
    if (element) reached.add(element);
    if (target) reached.add(definedTarget(part));
  }
  return true;
}

/**
 * Returns a new class from the next copy in turn. The copy's own class is the fastest to construct,
 * but it is never collected. So it goes to the first struct that `isOnlyData`. Other structs, and all
 * arrays, get subclasses. `struct` is left out for an array.
 */
function nextStockClass(members: object, struct?: Type): [StockCopy, ViewClass] {
  const index = dealt[struct ? "struct" : "array"]++ % STOCK.length;
  copies[index] ??= STOCK[index](WINDOW, ADDRESS, SLOT, STAMP, MARK, refuseProxy);
  const copy = copies[index];
  const isOwn = struct && !taken.has(copy) && isOnlyData(struct);
  if (isOwn) taken.add(copy);
  const View = (isOwn ? copy.View : copy.subclass()) as unknown as ViewClass["View"];
  // A subclass needs the accessors of a view's state, but must not inherit another type's fields.
  for (const key of [WINDOW, ADDRESS, SLOT, STAMP]) {
    const accessor = Object.getOwnPropertyDescriptor(copy.View.prototype, key);
    Object.defineProperty(View.prototype, key, accessor as PropertyDescriptor);
  }
  Object.setPrototypeOf(View.prototype, members);
  return [copy, { View, make: copy.maker(View), move: copy.move as never, weight: 1 }];
}

/** Returns a `write` whose value is the result of `toScratch`. */
function scratchWriter({ size }: Type): ValueWriter {
  return (data, address, scratch) => fromScratch(scratch as DataView, size, data, address);
}

/**
 * Returns a closure that copies a struct as the code from `copyingOf` does. The type must be
 * `isFlat`.
 */
function flatCopier(type: Type): ValueReader {
  const { fields = [] } = type.definition;
  const blank = Object.fromEntries(fields.map(({ name }) => [name, undefined]));
  const steps = fields.map(({ name, offset, type: member }) => {
    const { read = flatCopier(member), isExact } = member.definition;
    return { name, offset, read, isExact };
  });
  return (data, address, services) => {
    const copy: Record<string, unknown> = { ...blank };
    for (const { name, offset, read, isExact } of steps) {
      const value =
        isExact?.(data, address + offset) === false
          ? undefined
          : read(data, address + offset, services);
      if (value === undefined) return undefined;
      copy[name] = value;
    }
    return copy;
  };
}

/**
 * Returns the setter of a field. A struct is first written to a scratch buffer, since that runs the
 * user's getters, which may free the block.
 */
function stockFieldSetter(copy: StockCopy, type: Type, offset: number, where: string) {
  const general = fieldSetter(type, offset, where);
  if (type.writesInPlace) return copy.setValue(offset, type.write, where, general);
  if (!isFlat(type)) return general;
  const check = copy.getValue(0, () => undefined, fieldGetter(type, offset));
  const commit = copy.setValue(
    offset,
    scratchWriter(type),
    where,
    function (this: ViewState, scratch: DataView) {
      fromScratch(scratch, type.size, recover(this).data, this[ADDRESS] + offset);
    },
  );
  return function (this: never, value: unknown): void {
    check.call(this);
    commit.call(this, toScratch(type, value, where));
  };
}

/** Does the same for an element. */
function stockElementSetter(copy: StockCopy, element: Type) {
  const { size, write } = element;
  const where = elementLabel(element);
  const general = elementSetter(element, where);
  if (element.writesInPlace) return copy.setValueAt(size, write, where, general);
  if (!isFlat(element)) return general;
  const check = copy.getValueAt(size, () => undefined, elementGetter(element));
  const commit = copy.setValueAt(
    size,
    scratchWriter(element),
    where,
    function (this: ViewState, index: number, scratch: DataView) {
      fromScratch(scratch, size, recover(this).data, this[ADDRESS] + index * size);
    },
  );
  return function (this: never, index: number, value: unknown): void {
    check.call(this, index);
    commit.call(this, index, toScratch(element, value, where));
  };
}

export function stockStruct(type: Type, classOf: ClassOf): ViewClass {
  const [copy, views] = nextStockClass(structMembers(type), type);
  for (const { name, offset, type: member, where } of viewFieldsOf(type)) {
    const { read } = member.definition;
    const inner = read ? undefined : classOf(member, ViewKind.Stock);
    let get: () => unknown = fieldGetter(member, offset, inner);
    if (read) get = copy.getValue(offset, read, get);
    else if (inner && isCheckedLater(member)) get = copy.getStruct(offset, inner.View, get);
    const set = stockFieldSetter(copy, member, offset, where);
    Object.defineProperty(views.View.prototype, name, { get, set, enumerable: true });
  }
  if (isFlat(type)) {
    const value = copy.getValue(0, flatCopier(type), () => undefined);
    Object.defineProperty(views.View.prototype, COPY, { value });
  }
  return views;
}

export function stockArray(element: Type, classOf: ClassOf): ViewClass {
  const [copy, views] = nextStockClass(arrayMembers(element));
  const { size, read, length } = element.definition;
  const general = elementGetter(element);
  const get = read
    ? copy.getValueAt(size, read, general)
    : copy.getViewAt(size, classOf(element, ViewKind.Stock).View, general, length);
  Object.defineProperties(views.View.prototype, {
    length: { get: copy.length },
    get: { value: get },
    set: { value: stockElementSetter(copy, element) },
  });
  return views;
}
