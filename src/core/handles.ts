// A handle is a block that stands for something outside the heap. See `Resource` in types/type.ts.
//
// ┌─ 0 ──────────────────────────────────────┬─ 4 ──────────────────────────┐
// │ the thing's address, or 0 for an object  │ the bytes that it stands for │
// └──────────────────────────────────────────┴──────────────────────────────┘

import { fail } from "../types/error.js";
import { type Resource, Type } from "../types/type.js";

export enum HandleLayout {
  address = 0,
  size = 4,
  SIZE = 8,
}

/** Defines a type of handles. `refusal` is the error message for an attempt to write to one. */
export function handleType(name: string, refusal: string, resource: Resource): Type {
  return new Type({
    kind: "foreign",
    name,
    size: HandleLayout.SIZE,
    align: 4,
    resource,
    read: (_data, handle) => resource.valueAt(handle),
    write: () => fail("TYPE_MISMATCH", refusal),
  });
}
