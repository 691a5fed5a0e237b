import { INSPECT, inspected, label, orRefusal } from "./inspect.js";
import { toObject } from "./plain.js";
import { structTemplates } from "./templates.generated.js";
import type { Setter } from "./templates.js";
import type { Field, Type } from "./type.js";
import {
  ADDRESS,
  MARK,
  open,
  type Reader,
  reopen,
  SLOT,
  STAMP,
  TYPE,
  type ViewState,
  WINDOW,
} from "./window.js";

/** Sets a field that is more than a scalar, whole or not at all. */
function stagedSetter({ type, offset }: Field, where: string): Setter {
  return function (this: ViewState, value) {
    open(this).links.assign(type, this[ADDRESS] + offset, this[SLOT], this[STAMP], value, where);
  };
}

/** Makes the class of a type's views. A scalar's view is a struct's with one field, `value`. */
export function makeViewReader(type: Type, fields: Field[], mayGenerate: boolean): Reader {
  const template = structTemplates.next(mayGenerate);
  const { prototype, reader, getter, viewGetter, scalarSetter } = template(
    WINDOW,
    ADDRESS,
    SLOT,
    STAMP,
    MARK,
    reopen,
  );
  const copy = (view: Record<string, unknown>): object => {
    open(view as unknown as ViewState);
    return Object.fromEntries(fields.map(({ name }) => [name, orRefusal(() => view[name])]));
  };
  label(prototype, "a view", "addressOf(view)");
  Object.defineProperties(prototype, {
    [TYPE]: { value: type },
    [INSPECT]: {
      value(this: Record<string, unknown>, ...context: Parameters<typeof inspected>[2]): string {
        return inspected(type.name, () => copy(this), context);
      },
    },
    toJSON: {
      configurable: true,
      value(this: object): unknown {
        return toObject(this);
      },
    },
  });
  for (const field of fields) {
    const { name, offset, type: member } = field;
    const where = `${type.name}.${name}`;
    Object.defineProperty(prototype, name, {
      get: (member.readsAsView ? viewGetter : getter)(offset, member.reader(mayGenerate)),
      set: member.isScalar ? scalarSetter(offset, member.write, where) : stagedSetter(field, where),
      enumerable: true,
    });
  }
  return reader;
}
