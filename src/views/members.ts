// What views offer besides their fields and elements. Every class of views inherits these members.

import { arrayOf, isMatchingTypedArray, lengthOf, outOfBounds } from "../types/array.js";
import { copyOf } from "../types/copy.js";
import { IS_PAGE } from "../types/devtools.js";
import { fail, refuse } from "../types/error.js";
import { INSPECT, inspected, label, orRefusal } from "../types/inspect.js";
import type { Field, Type, TypedArrayClass } from "../types/type.js";
import { ADDRESS, open, TYPE, type ViewState } from "../types/view.js";

type InspectContext = Parameters<typeof inspected>[2];

export interface ArrayState extends ViewState {
  readonly length: number;
  get(index: number): unknown;
}

/** Returns the fields of a type's views, and what errors call them. A scalar's one field is `value`. */
export function viewFieldsOf(type: Type): (Field & { where: string })[] {
  const fields = type.definition.fields?.map((field) => ({
    ...field,
    where: `${type.name}.${field.name}`,
  }));
  return fields ?? [{ name: "value", offset: 0, type, where: type.name }];
}

export function elementLabel(element: Type): string {
  return `An element of ${element.name}[]`;
}

/** Checks a view and an index, and returns the element's offset in the array. */
export function offsetOfElement(view: ArrayState, element: Type, index: unknown): number {
  open(view);
  const isInside = typeof index === "number" && index >>> 0 === index && index < view.length;
  return isInside ? index * element.size : outOfBounds(view[TYPE], view[ADDRESS], index);
}

export function checkVisitor(visit: unknown): void {
  if (typeof visit !== "function") refuse("The argument of each", "a function", visit);
}

function refuseBrackets(): never {
  fail("INVALID_VALUE", "An array's view has no [index]. Use get(index) and set(index, value).");
}

function labelled<Members extends object>(members: Members): Members {
  label(members, "a view", "addressOf(view)");
  // A loop over a view lists its fields and nothing else.
  for (const key of Object.keys(members))
    Object.defineProperty(members, key, { enumerable: false });
  return members;
}

function toJSON(this: ViewState): unknown {
  return copyOf(this, true);
}

const STRUCT_MEMBERS: object = /* @__PURE__ */ labelled({
  toJSON,

  [INSPECT](this: ViewState & Record<string, unknown>, ...context: InspectContext): string {
    const read = (): object => {
      open(this);
      const names = viewFieldsOf(this[TYPE]).map(({ name }) => name);
      return Object.fromEntries(names.map((name) => [name, orRefusal(() => this[name])]));
    };
    return inspected(this[TYPE].name, read, context);
  },
});

const ARRAY_MEMBERS: object = /* @__PURE__ */ labelled({
  toJSON,

  assign: function assign(
    this: ArrayState & { typedArray(): InstanceType<TypedArrayClass> },
    values: ArrayLike<unknown>,
    start = 0,
  ): void {
    const { name, definition } = this[TYPE];
    const element = definition.element as Type;
    const length = lengthOf(values, name);
    const isIndex = typeof start === "number" && start === start >>> 0;
    if (!isIndex || start + length > this.length) {
      outOfBounds(this[TYPE], this[ADDRESS], isIndex ? start + length - 1 : start);
    }
    if (isMatchingTypedArray(element, values) && this[ADDRESS] % element.size === 0) {
      this.typedArray().set(values, start);
    } else {
      const part = arrayOf(element, length);
      open(this).services.assign(this, part, start * element.size, values, name, assign as never);
    }
  },

  typedArray(this: ArrayState): InstanceType<TypedArrayClass> {
    const { buffer } = open(this).data;
    const { name, definition } = this[TYPE];
    const element = definition.element as Type;
    const Typed = element.definition.typedArray;
    if (!Typed) fail("TYPE_MISMATCH", `${name} is not an array of scalars. Use get and set.`);
    if (this[ADDRESS] % element.size)
      fail("INVALID_ADDRESS", `This ${name} is not aligned. Use get and set.`);
    return new Typed(buffer, this[ADDRESS], this.length);
  },

  each(this: ArrayState, visit: (element: unknown, index: number) => void): void {
    checkVisitor(visit);
    const { services } = open(this);
    if (this[TYPE].definition.element?.definition.fields) services.eachStruct(this, visit);
    else for (let index = 0; index < this.length; index++) visit(this.get(index), index);
  },

  /**
   * A loop that treats the view as a JavaScript array reads `[0]` first, so that throws with
   * advice.
   */
  get 0(): never {
    return refuseBrackets();
  },

  set 0(_value: unknown) {
    refuseBrackets();
  },

  *[Symbol.iterator](this: ArrayState): Iterator<unknown> {
    open(this);
    for (let index = 0; index < this.length; index++) yield this.get(index);
  },

  [INSPECT](this: ArrayState, ...context: InspectContext): string {
    // Node shows a hundred elements, and needs only the count of the rest.
    const read = (): unknown[] => {
      const shown = Array.from({ length: Math.min(this.length, 100) }, (_, index) =>
        this.get(index),
      );
      return Object.assign(shown, { length: this.length });
    };
    return inspected(this[TYPE].name, read, context);
  },
});

/** The prototype that all the views of one class inherit from. */
export interface ViewBase {
  /** What a browser's console calls them. */
  readonly [CLASS_NAME]: string;
}

export const CLASS_NAME: unique symbol = Symbol("class name");

function prototypeOn(members: object, name: string, type: PropertyDescriptor): ViewBase {
  // A console shows the name of an object's class. Stock classes all have one name, so they need
  // this tag.
  const tag = IS_PAGE && { [Symbol.toStringTag]: { value: `${name} view` } };
  return Object.create(members, { [TYPE]: type, [CLASS_NAME]: { value: name }, ...tag });
}

/** Returns a new prototype for the views of a struct or a scalar. */
export function structMembers(type: Type): ViewBase {
  return prototypeOn(STRUCT_MEMBERS, type.name, { value: type });
}

/** Returns a new prototype for the views of an element's arrays. */
export function arrayMembers(element: Type): ViewBase {
  function typeOf(this: ArrayState): Type {
    return arrayOf(element, this.length);
  }
  return prototypeOn(ARRAY_MEMBERS, `${element.name}[]`, { get: typeOf });
}
