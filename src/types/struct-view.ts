import { CONSTRUCT, generate, OPEN } from "./generate.js";
import { INSPECT, inspected } from "./inspect.js";
import type { Field, Type } from "./type.js";
import {
  ADDRESS,
  open,
  type Reader,
  SLOT,
  STAMP,
  TYPE,
  type ViewState,
  WINDOW,
  type Window,
} from "./window.js";

interface Accessor {
  get(this: ViewState): unknown;
  set(this: ViewState, value: unknown): void;
}

type Parts = [prototype: object, accessors: Accessor[], reader: Reader];

function labelOf(type: Type, field: Field): string {
  return `${type.name}.${field.name}`;
}

function generated(type: Type, fields: Field[]): Parts | undefined {
  const values: Record<string, unknown> = { type };
  const accessors = fields.map((field, index) => {
    values[`type${index}`] = field.type;
    values[`read${index}`] = field.type.reader(true);
    values[`write${index}`] = field.type.write;
    values[`where${index}`] = labelOf(type, field);
    const at = `this[A]+${field.offset}`;
    const set = field.type.isScalar
      ? `write${index}(w.data,${at},v,where${index})`
      : `w.links.assign(type${index},${at},this[S],this[T],v,where${index})`;
    return `{get(){${OPEN}return read${index}(w,${at},this[S],this[T])},set(v){${OPEN}${set}}}`;
  });
  return generate(
    values,
    `class View{constructor(w,a,s,t){${CONSTRUCT}}}
    return[View.prototype,[${accessors}],(w,a,s,t)=>new View(w,a,s,t)]`,
  );
}

function closures(type: Type, fields: Field[]): Parts {
  class View {
    constructor(window: Window, address: number, slot: number, stamp: number) {
      const view = this as unknown as ViewState;
      view[WINDOW] = window;
      view[ADDRESS] = address;
      view[SLOT] = slot;
      view[STAMP] = stamp;
    }
  }
  const accessors = fields.map((field): Accessor => {
    const { offset, type: member } = field;
    const read = member.reader(false);
    const where = labelOf(type, field);
    return {
      get() {
        return read(open(this), this[ADDRESS] + offset, this[SLOT], this[STAMP]);
      },
      set(value) {
        const { data, links } = open(this);
        if (member.isScalar) member.write(data, this[ADDRESS] + offset, value, where);
        else links.assign(member, this[ADDRESS] + offset, this[SLOT], this[STAMP], value, where);
      },
    };
  });
  return [View.prototype, accessors, (...state) => new View(...state)];
}

/** Makes the class of a type's views. A scalar's view is a struct's with one field, `value`. */
export function makeViewReader(type: Type, fields: Field[], mayGenerate: boolean): Reader {
  const [prototype, accessors, reader] =
    (mayGenerate && generated(type, fields)) || closures(type, fields);
  const copy = (view: Record<string, unknown>): object =>
    Object.fromEntries(fields.map(({ name }) => [name, view[name]]));
  Object.defineProperties(prototype, {
    [TYPE]: { value: type },
    [INSPECT]: {
      value(this: Record<string, unknown>, ...context: Parameters<typeof inspected>[2]): string {
        return inspected(type.name, () => copy(this), context);
      },
    },
    toJSON: {
      configurable: true,
      value(this: Record<string, unknown>): object {
        return copy(this);
      },
    },
  });
  fields.forEach(({ name }, index) => {
    Object.defineProperty(prototype, name, { ...accessors[index], enumerable: true });
  });
  return reader;
}
