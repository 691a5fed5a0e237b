import { checkAttached } from "./arguments.js";
import { checkInteger, fail, refuse, show } from "./error.js";
import type { ArrayType } from "./infer.js";
import { INSPECT, inspected, label } from "./inspect.js";
import { toObject } from "./plain.js";
import { copyView } from "./struct.js";
import { arrayTemplates } from "./templates.generated.js";
import type { ArrayClass } from "./templates.js";
import { checkSized, Type, type TypedArrayClass } from "./type.js";
import {
  ADDRESS,
  isView,
  MARK,
  open,
  reopen,
  SLOT,
  STAMP,
  TYPE,
  type ViewState,
  WINDOW,
  type Window,
} from "./window.js";

export function outOfBounds(type: Type, address: number, index: unknown): never {
  const where = `the ${type.name} at 0x${address.toString(16)}`;
  fail("OUT_OF_BOUNDS", `Index ${show(index)} is outside ${where}.`);
}

function refuseBrackets(): never {
  fail("INVALID_VALUE", "An array's view has no [index]. Use get(index) and set(index, value).");
}

class ArrayViewBase implements ViewState {
  declare [WINDOW]: Window;
  declare [ADDRESS]: number;
  declare [SLOT]: number;
  declare [STAMP]: number;
  declare [TYPE]: Type;
  declare [MARK]: number;

  // The class of each type of element defines these.
  declare length: number;
  declare get: (index: number) => unknown;

  assign(values: ArrayLike<unknown>, start = 0): void {
    const element = this[TYPE].definition.element as Type;
    const length = lengthOf(values, this[TYPE].name);
    if (start !== start >>> 0 || start + length > this.length) {
      outOfBounds(this[TYPE], this[ADDRESS], start + length - 1);
    }
    if (isBulk(element, values) && this[ADDRESS] % element.align === 0) {
      this.typedArray().set(values, start);
      return;
    }
    const address = this[ADDRESS] + start * element.size;
    const part = arrayOf(element, length);
    open(this).links.assign(part, address, this[SLOT], this[STAMP], values, this[TYPE].name);
  }

  typedArray(): InstanceType<TypedArrayClass> {
    const { buffer } = open(this).data;
    const { name, align, definition } = this[TYPE];
    const Typed = definition.element?.definition.typedArray;
    if (!Typed) fail("TYPE_MISMATCH", `${name} is not an array of scalars. Use get and set.`);
    if (this[ADDRESS] % align)
      fail("INVALID_ADDRESS", `This ${name} is not aligned. Use get and set.`);
    return new Typed(buffer, this[ADDRESS], this.length);
  }

  /** A loop that treats the view as a JavaScript array starts here. */
  get 0(): never {
    return refuseBrackets();
  }

  set 0(_value: unknown) {
    refuseBrackets();
  }

  *[Symbol.iterator](): Iterator<unknown> {
    open(this);
    for (let index = 0; index < this.length; index++) yield this.get(index);
  }

  toJSON(): unknown {
    return toObject(this);
  }

  [INSPECT](...context: Parameters<typeof inspected>[2]): string {
    // Node shows a hundred elements, and needs only the count of the rest.
    const read = (): unknown[] => {
      const shown = Array.from({ length: Math.min(this.length, 100) }, (_, index) =>
        this.get(index),
      );
      return Object.assign(shown, { length: this.length });
    };
    return inspected(this[TYPE].name, read, context);
  }
}

function refuseIndex(view: ViewState, index: unknown): never {
  outOfBounds(view[TYPE], view[ADDRESS], index);
}

function makeViewClass(element: Type, mayGenerate: boolean): ArrayClass {
  const { size, write } = element;
  const where = `An element of ${element.name}[]`;
  const View = arrayTemplates.next(mayGenerate)(
    ...([WINDOW, ADDRESS, SLOT, STAMP, MARK, TYPE, reopen, refuseIndex] as const),
    ...([size, element.reader(mayGenerate), write, where] as const),
  );
  Object.setPrototypeOf(View.prototype, ArrayViewBase.prototype);
  label(View.prototype, "a view", "addressOf(view)");
  if (element.isScalar) return View;
  View.prototype.set = function (this: ArrayViewBase, index: number, value: unknown): void {
    const { links } = open(this);
    if (typeof index !== "number" || index >>> 0 !== index || index >= this.length) {
      refuseIndex(this, index);
    }
    links.assign(element, this[ADDRESS] + index * size, this[SLOT], this[STAMP], value, where);
  };
  return View;
}

const viewClasses = /* @__PURE__ */ new WeakMap<Type, ArrayClass[]>();

function viewClassOf(element: Type, mayGenerate: boolean): ArrayClass {
  const classes = viewClasses.get(element) ?? [];
  viewClasses.set(element, classes);
  classes[+mayGenerate] ??= makeViewClass(element, mayGenerate);
  return classes[+mayGenerate];
}

export function lengthOf(values: unknown, where: string): number {
  if (ArrayBuffer.isView(values)) checkAttached(values, where);
  const length = typeof values === "object" && (values as ArrayLike<unknown> | null)?.length;
  return typeof length === "number"
    ? checkInteger(length, "A length")
    : refuse(where, "an array", values);
}

/** Whether every element of `values` is known to fit, so that they can be copied in one go. */
function isBulk({ kind, name, definition }: Type, values: unknown): boolean {
  return (
    kind === "scalar" &&
    name !== "bool" &&
    values instanceof (definition.typedArray as TypedArrayClass)
  );
}

export function arrayOf(element: Type, length?: number): Type {
  const type: Type = new Type({
    kind: "array",
    // As in C, the outer length comes first.
    name: () =>
      element.name.replace(element.kind === "array" ? /(\[\d+\])+$/ : /$/, `[${length ?? ""}]$&`),
    size: checkInteger(element.size * (length ?? 0), "The size of an array"),
    align: element.align,
    element,
    length,
    makeReader(mayGenerate) {
      const View = viewClassOf(element, mayGenerate);
      return (window, address, slot, stamp) =>
        new View(window, address, slot as number, stamp as number, type, length ?? 0);
    },
    write(data, address, value, where, stage) {
      if (copyView(type, data, address, value)) return;
      const count = lengthOf(value, where);
      if (count > (length ?? 0)) {
        fail("OUT_OF_BOUNDS", `${where} has room for ${length} elements, not ${count}.`);
      }
      const values = (isView(value) ? [...(value as ArrayViewBase)] : value) as ArrayLike<unknown>;
      if (isBulk(element, values) && address % element.align === 0) {
        new (element.definition.typedArray as TypedArrayClass)(data.buffer, address, count).set(
          values,
        );
        return;
      }
      const whereInside = `An element of ${where}`;
      for (let index = 0; index < count; index++) {
        element.write(data, address + index * element.size, values[index], whereInside, stage);
      }
    },
  });
  return type;
}

/**
 * `T[length]`. Without a length it is an array of any length, for a pointer, an `owned` field or
 * the key index to refer to.
 */
export function array<Element extends Type>(element: Element, length?: number): ArrayType<Element> {
  if (length !== undefined) checkInteger(length, "The length of an array");
  return arrayOf(checkSized(element, "The element of an array"), length) as ArrayType<Element>;
}
