// The stock: classes of views that need no `eval`. The build writes out copies of template.ts, and
// each type gets a class from one of those copies, with closures for its accessors.

import { outOfBounds } from "../types/array.js";
import type { Type, ValueReader } from "../types/type.js";
import {
  ADDRESS,
  COPY,
  MARK,
  open,
  refuseProxy,
  SLOT,
  STAMP,
  TYPE,
  type ViewState,
  WINDOW,
} from "../types/view.js";
import { elementSetter, fieldSetter } from "./general.js";
import { type ClassOf, isCheckedLater, type ViewClass, ViewKind } from "./kinds.js";
import { arrayMembers, elementLabel, structMembers, viewFieldsOf } from "./members.js";
import { fromScratch, toScratch } from "./scratch.js";
import { STOCK } from "./stock.generated.js";
import type { Commit, Prepare } from "./template.js";
import { isFlat } from "./values.js";

type StockCopy = ReturnType<(typeof STOCK)[number]>;

const copies: StockCopy[] = [];
let dealtCount = 0;

function refuseIndex(view: ViewState, index: unknown): never {
  outOfBounds(view[TYPE], view[ADDRESS], index);
}

/**
 * Returns a new class from the next copy in turn. An engine stays fast with up to four types to a
 * copy.
 */
function nextStockClass(members: object): [StockCopy, ViewClass] {
  const index = dealtCount++ % STOCK.length;
  copies[index] ??= STOCK[index](
    WINDOW,
    ADDRESS,
    SLOT,
    STAMP,
    MARK,
    open,
    refuseProxy,
    refuseIndex,
  );
  const copy = copies[index];
  return [copy, { ...copy.derive(members), move: copy.move, weight: 1 } as unknown as ViewClass];
}

function stepsFor(type: Type, where: string): [Prepare, Commit] {
  return [
    (value) => toScratch(type, value, where),
    (scratch, data, address) => fromScratch(scratch, type.size, data, address),
  ];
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

export function stockStruct(type: Type, classOf: ClassOf): ViewClass {
  const [copy, views] = nextStockClass(structMembers(type));
  for (const { name, offset, type: member, where } of viewFieldsOf(type)) {
    const { read, length } = member.definition;
    Object.defineProperty(views.View.prototype, name, {
      get: read
        ? copy.getValue(offset, read)
        : copy.getView(
            offset,
            classOf(member, ViewKind.Stock).make,
            !isCheckedLater(member),
            length,
          ),
      set: member.writesInPlace
        ? copy.setValue(offset, member.write, where)
        : isFlat(member)
          ? copy.setWhole(offset, ...stepsFor(member, where))
          : fieldSetter(member, offset, where),
      enumerable: true,
    });
  }
  if (isFlat(type))
    Object.defineProperty(views.View.prototype, COPY, {
      value: copy.getValue(0, flatCopier(type)),
    });
  return views;
}

export function stockArray(element: Type, classOf: ClassOf): ViewClass {
  const [copy, views] = nextStockClass(arrayMembers(element));
  const { size, read, length, write } = element.definition;
  const where = elementLabel(element);
  const get = read
    ? copy.getValueAt(size, read)
    : copy.getViewAt(size, classOf(element, ViewKind.Stock).make, length);
  const set = element.writesInPlace
    ? copy.setValueAt(size, write, where)
    : isFlat(element)
      ? copy.setWholeAt(size, ...stepsFor(element, where))
      : elementSetter(element, where);
  Object.defineProperties(views.View.prototype, {
    length: { get: copy.length },
    get: { value: get },
    set: { value: set },
  });
  return views;
}
