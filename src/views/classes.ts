// Generates the class of a struct's views, and the class of the views of an element type's arrays.

import { Abi } from "../core/abi.generated.js";
import { Code } from "../engine/code.js";
import type { Type } from "../types/type.js";
import { ADDRESS, COPY, MARK, refuseProxy, SLOT, STAMP, WINDOW } from "../types/view.js";
import {
  type AccessedPart,
  type ClassContext,
  classOfPart,
  getterSource,
  identityIn,
  setterSource,
  slotIn,
  stampIn,
  viewCheckSource,
  viewSource,
} from "./accessors.js";
import { elementGetter, elementSetter, fieldGetter, fieldSetter } from "./general.js";
import {
  type ClassOf,
  endCursor,
  isCheckedLater,
  unitOf,
  type ViewClass,
  ViewKind,
} from "./kinds.js";
import { indexSource, inUnits } from "./leaves.js";
import {
  arrayMembers,
  CLASS_NAME,
  checkVisitor,
  elementLabel,
  structMembers,
  type ViewBase,
  viewFieldsOf,
} from "./members.js";
import { copyingOf } from "./values.js";

/**
 * A struct's view makes and keeps the views of the structs inside it, up to this many objects in
 * all.
 */
const MOST_KEPT_VIEWS = 5;

/** Returns the class of a part's views, if it reads as one. */
function viewsOf(context: ClassContext, part: AccessedPart): ViewClass | undefined {
  return part.type.readsAsView ? classOfPart(context, part) : undefined;
}

/**
 * Compiles a class. `members` is the source of its accessors, and `nested` are the parts whose
 * views it keeps.
 */
function compileClass(
  context: ClassContext,
  unit: number,
  members: string,
  base: ViewBase,
  nested: AccessedPart[] | "array",
): ViewClass {
  const { code, kind } = context;
  const $ = code.constant.bind(code);
  const isArray = nested === "array";
  const parts = isArray ? [] : nested;
  const hasStamp = kind !== ViewKind.OpenWindow;
  const slot = kind === ViewKind.CachedStamp ? `slot & ${Abi.INDEX_MASK}` : "slot";
  const identity = hasStamp ? "slot, stamp" : identityIn(kind);
  const setParts = (view: string): string[] =>
    parts.map((part, index) => {
      const address = indexSource({ ...part.spot, base: "address", unit: 1 });
      return `${view}.#part${index} = ${viewSource(context, part, address, identity)};`;
    });
  const setStamp = (view: string): string =>
    hasStamp ? `${view}.#slot = ${slot}; ${view}.#stamp = stamp;` : "";

  // The class gets its name from a key. Setting the name afterwards would make `new` slow in V8.
  const made = code.run<ViewClass>(`
    const { [${$(base[CLASS_NAME])}]: View } = { [${$(base[CLASS_NAME])}]: class {
      #window; #at = 0;
      ${hasStamp ? "#slot = 0; #stamp = 0;" : ""}
      ${isArray ? "#length = 0;" : parts.map((_, index) => `#part${index};`).join("")}
      constructor(window, address${hasStamp || isArray ? ", slot, stamp, length" : ""}) {
        this.#window = window;
        this[${$(MARK)}] = this.#at = ${inUnits("address", unit)};
        ${setStamp("this")}
        ${isArray ? "this.#length = length;" : setParts("this").join("")}
      }
      static move(view, window, address, slot, stamp) {
        view.#window = window;
        view.#at = ${inUnits("address", unit)};
        ${setStamp("view")}
        ${setParts("view").join("")}
      }
      get [${$(WINDOW)}]() { return #window in this ? this.#window : ${$(refuseProxy)}(); }
      set [${$(WINDOW)}](window) { this.#window = window; }
      get [${$(ADDRESS)}]() { return #window in this ? this.#at * ${unit} : ${$(refuseProxy)}(); }
      get [${$(SLOT)}]() { const window = this.#window; return ${slotIn(kind)}; }
      get [${$(STAMP)}]() { const window = this.#window; return ${stampIn(kind)}; }
      ${members}
    } };
    return {
      View,
      move: View.move,
      make: (window, address, slot, stamp, length) => new View(window, address, slot, stamp, length),
      weight: ${parts.reduce((sum, part) => sum + classOfPart(context, part).weight, 1)},
    };`);
  Object.setPrototypeOf(made.View.prototype, base);
  return made;
}

export function compileStruct(type: Type, kind: ViewKind, classOf: ClassOf): ViewClass {
  const code = new Code();
  const context = { code, kind, classOf };
  const fields = viewFieldsOf(type);
  const unit = unitOf(type);
  const base = structMembers(type);
  const nested: AccessedPart[] = [];
  const descriptors = new Map<string, PropertyDescriptor>();
  let weight = 1;
  let members = "";
  // The general accessors are properties of the base prototype. Their keys are strings, which take
  // less bytecode than symbols, and have a prefix that no field's name has.
  let prefix = "#";
  while (fields.some(({ name }) => name.startsWith(prefix))) prefix += "#";

  for (const [index, { name, offset, type: member, where }] of fields.entries()) {
    const getSlowly = `this["${prefix}${index}"]`;
    const spot = { base: "this.#at", unit, offset };
    const setSlowly = `${getSlowly} = value`;
    const part = { type: member, spot, where, isInside: "", getSlowly, setSlowly };
    const views = viewsOf(context, part);
    const set = fieldSetter(member, offset, where);
    Object.defineProperty(base, prefix + index, { get: fieldGetter(member, offset, views), set });

    const isKept = views && isCheckedLater(member) && weight + views.weight <= MOST_KEPT_VIEWS;
    if (isKept) weight += views.weight;
    const reading = isKept
      ? `try { return this.#part${nested.push(part) - 1}; } catch { return ${getSlowly}; }`
      : getterSource(context, part);
    const writing = setterSource(context, part);
    members += `
      get [${code.constant(name)}]() { ${reading} }
      ${writing ? `set [${code.constant(name)}](value) { ${writing} }` : ""}`;
    descriptors.set(name, writing ? { enumerable: true } : { enumerable: true, set });
  }

  const copying = copyingOf(code, type, { base: "this.#at", unit, offset: 0 });
  if (copying) {
    members += `
      [${code.constant(COPY)}]() {
        if (!(#window in this)) return;
        const window = this.#window;
        if (!window.holds(${identityIn(kind)})) return;
        ${copying}
      }`;
  }
  const made = compileClass(context, unit, members, base, nested);
  for (const [name, descriptor] of descriptors)
    Reflect.defineProperty(made.View.prototype, name, descriptor);
  return made;
}

/** Returns the source of `each` for an array of structs. It moves one view along the array. */
function eachSource(context: ClassContext, part: AccessedPart): string {
  const $ = context.code.constant.bind(context.code);
  const views = classOfPart(context, part);
  const place = `window, ${indexSource(part.spot)}, ${identityIn(context.kind)}`;
  return `
    each(visit) {
      ${$(checkVisitor)}(visit);
      ${viewCheckSource(context)}
      let index = 0;
      const cursor = new ${$(views.View)}(${place});
      try {
        for (; index < this.#length; index++) {
          ${viewCheckSource(context)}
          ${$(views.move)}(cursor, ${place});
          visit(cursor, index);
        }
      } finally {
        ${$(endCursor)}(${$(views)}, cursor, window);
      }
    }`;
}

/** One class serves all the arrays of an element, whatever their length. */
export function compileArray(element: Type, kind: ViewKind, classOf: ClassOf): ViewClass {
  const code = new Code();
  const context = { code, kind, classOf };
  const unit = unitOf(element);
  const step = element.size / unit;
  const part = {
    type: element,
    spot: { base: `(this.#at + index${step === 1 ? "" : ` * ${step}`})`, unit, offset: 0 },
    where: elementLabel(element),
    isInside: 'typeof index === "number" && index >>> 0 === index && index < this.#length &&',
    getSlowly: 'this["#get"](index)',
    setSlowly: 'this["#set"](index, value)',
  };
  const set = elementSetter(element, part.where);
  const base = Object.defineProperties(arrayMembers(element), {
    "#get": { value: elementGetter(element, viewsOf(context, part)) },
    "#set": { value: set },
    set: { value: set },
  });
  const writing = setterSource(context, part);
  const members = `
    get length() { try { return this.#length; } catch { ${code.constant(refuseProxy)}(); } }
    get(index) { ${getterSource(context, part)} }
    ${writing ? `set(index, value) { ${writing} }` : ""}
    ${element.definition.fields ? eachSource(context, part) : ""}`;
  return compileClass(context, unit, members, base, "array");
}
