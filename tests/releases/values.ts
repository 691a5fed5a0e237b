// Expressions for values of a shape, in the many forms that JavaScript has for them.
//
// What a dangling pointer leads to depends on which addresses the allocator reuses, so a borrowed
// pointer is given only a block that no variable holds, and which therefore lives to the end.

import type { Draft, HeapVariable } from "./draft.js";
import { arrayShape, type Field, isA, isData, keyOf, type Shape } from "./shapes.js";

/** Values that most types refuse. Those that could pass for an address go only to plain data. */
const ODD_OBJECTS = ["undefined", "null", "{}", "[]", "true", '"text"', "{ unknown: 1 }", "NaN"];
const ODD_DATA = [
  ...["-1", "300", "1.5", "2 ** 32", "2 ** 53", "1e39", "5n", "2n ** 64n", '"7"', "[1, 2]"],
  ...['"x".repeat(99)', '"a\\0b"', '"\\ud800"', "new Number(1)", "new Uint8Array(2)", "0", "1"],
];
const TYPED_ARRAYS = ["Uint8Array", "Int16Array", "Int32Array", "Float32Array", "Float64Array"];
const DEEPEST = 3;

/** Marks a value that may name more than one member of a union. */
export const SEVERAL_MEMBERS = "/* several members */";

export function allocationOf(
  draft: Draft,
  shape: Shape,
  heap: HeapVariable,
  depth = 0,
  by = heap.name,
): string {
  if (shape.madeWith === "allocString") return `${by}.allocString(${draft.pick(shape.samples)})`;
  const value = valueFor(draft, shape, heap, depth);
  if (shape.kind === "array" && shape.length === undefined) {
    return `${by}.allocArray(${shape.inner.code}, ${value})`;
  }
  const isBare = !shape.madeWith && draft.chance(10);
  return `${by}.alloc(${shape.code}${isBare ? "" : `, ${value}`})`;
}

function chosenFields(draft: Draft, shape: Shape): Field[] {
  if (shape.kind === "union" && draft.chance(90))
    return shape.fields.length ? [draft.pick(shape.fields)] : [];
  const percent = draft.pick([50, 80, 100, 100]);
  return shape.fields.filter(({ name }) =>
    draft.chance(name === shape.flexible?.count ? 10 : percent),
  );
}

function recordValue(draft: Draft, shape: Shape, heap: HeapVariable, depth: number): string {
  let fields = chosenFields(draft, shape);
  const entries: string[] = [];
  if (shape.tag && draft.chance(90)) {
    const { name, members } = shape.tag;
    const index = draft.below(members.length);
    const isTagOrMember = (field: Field): boolean =>
      field.name === name || members.some((member) => member.name === field.name);
    fields = [members[index], ...fields.filter((field) => !isTagOrMember(field))];
    entries.push(`${keyOf(name)}: ${index}`);
  }
  for (const field of fields) {
    const isLength = field.name === shape.flexible?.member && draft.chance(20);
    const value = isLength ? draft.below(40) : valueFor(draft, field.shape, heap, depth + 1);
    const key = keyOf(field.name);
    entries.push(
      draft.chance(2)
        ? `get ${key}() { events.push("getter"); return ${value}; }`
        : `${key}: ${value}`,
    );
  }
  if (draft.chance(15)) entries.reverse();
  const mark = fields.filter((field) => field.isInUnion).length > 1 ? `${SEVERAL_MEMBERS} ` : "";
  const literal = `${mark}{ ${entries.join(", ")} }`;
  return draft.pickWeighted([
    [90, literal],
    [1, `Object.create(${literal})`],
    [1, `Object.assign(Object.create(null), ${literal})`],
    [1, `Object.assign(new (class {})(), ${literal})`],
    [1, `Object.freeze(${literal})`],
    [1, `new Proxy(${literal}, {})`],
    [1, `{ ...${literal}, [Symbol.for("extra")]: 1 }`],
  ]);
}

function arrayValue(draft: Draft, shape: Shape, heap: HeapVariable, depth: number): string {
  const room = Math.min(shape.length ?? 1 + draft.below(4), depth > DEEPEST ? 1 : 9);
  const length = draft.chance(80) ? room : draft.below(room + (draft.chance(15) ? 2 : 1));
  if (/^[iuf]\d/.test(shape.inner.code) && draft.chance(15)) {
    const numbers = draft.several(length, () =>
      draft.pick(draft.chance(90) ? [0, 1, 3, 100] : [200, -1, 0.5]),
    );
    return `new ${draft.pick(TYPED_ARRAYS)}([${numbers.join(", ")}])`;
  }
  const items = draft.several(length, () => valueFor(draft, shape.inner, heap, depth + 1));
  const literal = `[${items.join(", ")}]`;
  return draft.pickWeighted([
    [90, literal],
    [1, `{ ...${literal}, length: ${length} }`],
    [1, `${literal}.values()`],
    [1, `new Proxy(${literal}, {})`],
    [1, `new Array(${length})`],
  ]);
}

function childValue(draft: Draft, { inner }: Shape, heap: HeapVariable, depth: number): string {
  const isAnyType = draft.chance(5);
  const held =
    draft.chance(25) &&
    draft.owner(({ shape }) => (isAnyType && isData(shape) && isData(inner)) || isA(shape, inner));
  if (held) return draft.spend(held);
  if (depth > DEEPEST || draft.chance(12)) return "null";
  const derived = draft.chance(25) && draft.pick(draft.shapes.filter((shape) => isA(shape, inner)));
  const allocation = allocationOf(draft, derived || inner, heap, depth + 1);
  return draft.chance(10) ? `${allocation}.share()` : allocation;
}

function borrowedValue(draft: Draft, shape: Shape, heap: HeapVariable, depth: number): string {
  if (depth > DEEPEST || draft.chance(15)) return "null";
  if (!shape.inner) return `${heap.name}.allocString("target")${draft.pick(["", ".address"])}`;
  const isList = shape.kind === "slice" && !shape.inner.madeWith;
  const target = isList ? arrayShape(shape.inner) : shape.inner;
  const owner = allocationOf(draft, target, heap, depth + 1);
  if (
    heap.guest &&
    draft.usesSecondRelease &&
    isData(shape.inner) &&
    !shape.inner.madeWith &&
    draft.chance(25)
  ) {
    const sized = isList ? arrayShape(shape.inner, 2) : target;
    return `allocInGuest(${heap.name}, ${sized.code}, ${valueFor(draft, sized, heap, depth + 1)})`;
  }
  const forms = [owner, owner, `${owner}.share()`];
  if (target.kind === "struct" || target.kind === "array") forms.push(`${owner}.value`);
  forms.push(
    shape.kind === "slice" ? `{ address: ${owner}.address, length: 1 }` : `${owner}.address`,
  );
  if (shape.kind === "pointer" && !target.flexible && (target.fields || target.length)) {
    forms.push(`${heap.name}.allocArray(${target.code}, 3).value.get(1)`);
  }
  return draft.pick(forms);
}

/** A function that reports its arguments, and returns a value of the result's shape. */
export function functionFor(draft: Draft, { result }: Shape, heap: HeapVariable): string {
  const returned = result ? valueFor(draft, result, heap, DEEPEST) : "undefined";
  return `(...given) => (events.push(given), ${draft.chance(5) ? "raise()" : returned})`;
}

export function valueFor(draft: Draft, shape: Shape, heap: HeapVariable, depth = 0): string {
  if (draft.below(1000) < (depth ? 3 : 40)) {
    return draft.pick(isData(shape) && draft.chance(70) ? ODD_DATA : ODD_OBJECTS);
  }
  switch (shape.kind) {
    case "leaf":
      return draft.pick(shape.samples);
    case "struct":
    case "union":
      return recordValue(draft, shape, heap, depth);
    case "array":
      return arrayValue(draft, shape, heap, depth);
    case "owned":
      return childValue(draft, shape, heap, depth);
    case "pointer":
    case "slice":
      return borrowedValue(draft, shape, heap, depth);
    case "function":
      if (draft.chance(15)) return "null";
      if (draft.chance(80)) return functionFor(draft, shape, heap);
      return `callback(${heap.name}, ${shape.code}, ${functionFor(draft, shape, heap)})`;
  }
}
