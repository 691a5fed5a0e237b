// A place is something that can be read and assigned: an owner's value, a field or an element.

import type { Draft, Variable } from "./draft.js";
import { copiesAsAddress, isData, keyOf, readsAsView, type Shape } from "./shapes.js";

export interface Place {
  root: Variable;
  shape: Shape;
  /** An expression that reads it. */
  code: string;
  /** The view that has it as a field or an element, and its name or index there. */
  parent?: { code: string; shape: Shape; key: string | number };
  /** Set for a view that is held or was reached through a pointer, which cannot be assigned. */
  isReadOnly?: boolean;
}

export function placeOf(root: Variable): Place {
  const isReadOnly = root.kind === "view" && readsAsView(root.shape);
  return {
    root,
    shape: root.shape,
    code: isReadOnly ? root.name : `${root.name}.value`,
    isReadOnly,
  };
}

export function fieldAccess(name: string): string {
  return keyOf(name) === name ? `.${name}` : `[${keyOf(name)}]`;
}

/** The places that are one step inside this one. */
function placesIn(draft: Draft, { root, shape, code }: Place): Place[] {
  const { kind, inner } = shape;
  if (shape.fields) {
    return shape.fields.map(({ name, shape: field }) => {
      const parent = { code, shape, key: name };
      return { root, shape: field, code: code + fieldAccess(name), parent };
    });
  }
  if (!inner || inner.madeWith) return [];
  if (kind === "array" || kind === "slice") {
    const key = draft.chance(4) ? draft.pick([-1, 0.5, 99]) : draft.below(shape.length ?? 2);
    return [{ root, shape: inner, code: `${code}.get(${key})`, parent: { code, shape, key } }];
  }
  if (readsAsView(inner)) return [{ root, shape: inner, code, isReadOnly: true }];
  // A pointer to text reads as the string itself.
  if (/^(chars|text)\(/.test(inner.code) || inner.samples?.includes('"hi"')) return [];
  return [{ root, shape: inner, code: `${code}.value` }];
}

/** Walks down from a few variables, and returns one of the places on the way that suit. */
export function randomPlace(
  draft: Draft,
  suits: (place: Place) => unknown = () => true,
): Place | undefined {
  for (let tries = 0; tries < 6; tries++) {
    const root = draft.variable();
    if (!root) return undefined;
    const found: Place[] = [];
    let place = placeOf(root);
    for (let depth = 0; place && depth < 5; depth++) {
      if (suits(place)) found.push(place);
      place = draft.pick(placesIn(draft, place));
    }
    if (found.length) return draft.pick(found);
  }
  return undefined;
}

export function assignment({ code, parent }: Place, value: string): string {
  if (typeof parent?.key === "number") return `${parent.code}.set(${parent.key}, ${value})`;
  return `void (${code} = ${value})`;
}

/** Marks a value that may be an address, so that only whether it is 0 is compared. */
export function comparable(shape: Shape, code: string): string {
  const mayBeAddress =
    copiesAsAddress(shape) || (shape.kind === "slice" && copiesAsAddress(shape.inner));
  return mayBeAddress ? `({ ptr: ${code} })` : code;
}

export function copyOf({ shape, code }: Pick<Place, "shape" | "code">): string {
  return comparable(shape, `plain(${code})`);
}

/** An expression for the address of a field or an element that holds a pointer. */
export function addressOfPointer({ parent }: Place): string {
  const { code, shape, key } = parent;
  if (typeof key === "number") return `(${code}.get(${key}), addressOf(${code}) + ${key * 4})`;
  return `addressOf(${code}) + ${shape.code}.offsetOf(${JSON.stringify(key)})`;
}

/** Adds steps that read all of a variable, so that a write to the wrong place shows at once. */
export function observe(draft: Draft, variable: Variable): void {
  const { name, kind, shape, heap } = variable;
  draft.add(copyOf(placeOf(variable)));
  if (kind !== "view" && isData(shape) && draft.chance(40)) {
    draft.add(`bytesAt(${heap.name}, ${name}.address, ${name}.type.size ?? 0).slice()`);
  }
}
