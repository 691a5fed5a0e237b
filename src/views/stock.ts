// View classes that need no `eval`. Each is a copy of template.ts, with closures for accessors.

import { outOfBounds } from "../types/array.js";
import type { Type } from "../types/type.js";
import {
  ADDRESS,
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
import { type ClassOf, type ViewClass, ViewKind } from "./kinds.js";
import { arrayMembers, elementLabel, fieldsOf, structMembers } from "./members.js";
import { STOCK } from "./stock.generated.js";

type Copy = ReturnType<(typeof STOCK)[number]>;

const copies: Copy[] = [];
let dealtCount = 0;

function refuseIndex(view: ViewState, index: unknown): never {
  outOfBounds(view[TYPE], view[ADDRESS], index);
}

/** The copies are dealt out in turn. An engine stays fast with up to four types to a copy. */
function deal(members: object): [Copy, ViewClass] {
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

export function stockStruct(type: Type, classOf: ClassOf): ViewClass {
  const [copy, views] = deal(structMembers(type));
  for (const { name, offset, type: member, where } of fieldsOf(type)) {
    const { read, length } = member.definition;
    Object.defineProperty(views.View.prototype, name, {
      get: read
        ? copy.getValue(offset, read)
        : copy.getView(offset, classOf(member, ViewKind.Stock).make, length),
      set: member.writesInPlace
        ? copy.setValue(offset, member.write, where)
        : fieldSetter(member, offset, where),
      enumerable: true,
    });
  }
  return views;
}

export function stockArray(element: Type, classOf: ClassOf): ViewClass {
  const [copy, views] = deal(arrayMembers(element));
  const { size, read, length, write } = element.definition;
  const where = elementLabel(element);
  const get = read
    ? copy.getValueAt(size, read)
    : copy.getViewAt(size, classOf(element, ViewKind.Stock).make, length);
  const set = element.writesInPlace
    ? copy.setValueAt(size, write, where)
    : elementSetter(element, where);
  Object.defineProperties(views.View.prototype, {
    length: { get: copy.length },
    get: { value: get },
    set: { value: set },
  });
  return views;
}
