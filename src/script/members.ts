// A script's access to fields and elements, which goes through checked views. A script must not
// reach memory that it was not given. So it can never turn a number into a pointer, whether by an
// assignment, a copy or a union.

import { toInteger } from "../ctypes/integers.js";
import { show } from "../types/error.js";
import { isA } from "../types/relations.js";
import type { Field, Type } from "../types/type.js";
import { isView, TYPE } from "../types/view.js";
import { raise, type SourceSpan } from "./error.js";
import { asScriptError } from "./machine.js";
import type { Monitor } from "./monitor.js";
import {
  describeValue,
  exact,
  HeapObject,
  integer,
  isInteger,
  isNumeric,
  type RunValue,
  raiseMismatch,
  real,
  rounded,
  type Temporary,
} from "./values.js";

interface ElementAccess {
  get(index: unknown): unknown;
  set(index: unknown, value: unknown): void;
}

type ViewAccess = ElementAccess & Record<string, unknown>;

const fieldTypes = new WeakMap<Type, Map<RunValue, Type>>();

/** Whether a type holds an address, or the length of some other memory. */
function hasPointer({ kind, definition: { element, fields = [], countedBy } }: Type): boolean {
  if (kind === "pointer" || kind === "slice" || kind === "function" || countedBy) return true;
  return element ? hasPointer(element) : fields.some((field) => hasPointer(field.type));
}

/** Returns the fields that a script may use. The view of a single scalar has one field, `value`. */
export function usableFieldsOf(type: Type): Map<RunValue, Type> {
  let types = fieldTypes.get(type);
  if (!types) {
    const fields: Field[] = type.definition.fields ?? [{ name: "value", offset: 0, type }];
    const usable = fields.filter((field) => !field.union || !hasPointer(field.type));
    types = new Map(usable.map((field) => [field.name, field.type]));
    fieldTypes.set(type, types);
  }
  return types;
}

/** Whether a field has the length of a flexible member, and so may only be read. */
export function isCount(type: Type, key: RunValue): boolean {
  return type.definition.fields?.at(-1)?.type.definition.countedBy === key;
}

/**
 * Returns the type as a script sees it: a bit-field's base, or a flexible member's array or string.
 */
function typeSeenByScript(type: Type): Type {
  const isWrapped = type.kind === "bits" || type.kind === "flexible";
  return isWrapped ? (type.definition.underlying as Type) : type;
}

/**
 * Whether a type is a number, a boolean, an enumeration or flags. A script sees flags as an
 * integer.
 */
export function isNumberLike(type: Type): boolean {
  return type.isScalar || type.kind === "flags";
}

function checkObject(object: RunValue, key: RunValue, span: SourceSpan): HeapObject {
  if (object instanceof HeapObject) return object;
  const member = typeof key === "string" ? `field ${show(key)}` : "elements";
  raise("TYPE_MISMATCH", `There is no ${member} in ${describeValue(object)}.`, span);
}

function memberType(type: Type, key: RunValue, span: SourceSpan): Type {
  if (type.kind === "array") {
    if (key === "length") raise("TYPE_MISMATCH", "An array has no fields. Use length(x).", span);
    if (!isInteger(key)) raiseMismatch("An index", "an integer", key, span);
    return type.definition.element as Type;
  }
  if (typeof key !== "string") raiseMismatch(`A field of ${type.name}`, "a name", key, span);
  const found = usableFieldsOf(type).get(key);
  if (found) return found;
  if (type.definition.fields?.some(({ name }) => name === key)) {
    raise("TYPE_MISMATCH", `A script cannot use a pointer in a union: ${type.name}.${key}.`, span);
  }
  const names = [...usableFieldsOf(type).keys()].join(", ");
  raise("UNKNOWN_NAME", `${type.name} has no field ${show(key)}. It has ${names}.`, span);
}

function isReal({ kind, name }: Type): boolean {
  return kind === "scalar" && name[0] === "f";
}

/** Converts a value that was read from a view, as a `type`, into a script's value. */
export function fromStored(
  type: Type,
  stored: unknown,
  home: Temporary | undefined,
  span: SourceSpan,
): RunValue {
  const plain = typeSeenByScript(type);
  if (plain.kind === "flags")
    return fromStored(
      plain.definition.element as Type,
      toInteger(plain, stored, type.name),
      home,
      span,
    );
  // A script can tell whether a function pointer is set, but cannot call it.
  if (type.kind === "function") return stored ? true : null;
  if (type.kind === "pointer" && stored === 0) return null;
  if (typeof stored === "number") return isReal(type) ? real(stored) : stored;
  if (typeof stored === "bigint") return integer(stored, span);
  if (typeof stored === "string" || typeof stored === "boolean" || stored === null) return stored;
  if (isView(stored))
    return new HeapObject(
      stored,
      type.kind === "pointer" || type.kind === "slice" ? undefined : home,
    );
  raise("TYPE_MISMATCH", `A script cannot use a ${type.name}.`, span);
}

/** Converts a script's value into one to write to a view. The view checks its range and length. */
export function toStored(declared: Type, value: RunValue, span: SourceSpan): unknown {
  const type = typeSeenByScript(declared);
  const { kind } = type;
  const object = value instanceof HeapObject ? value : undefined;
  if (kind === "owned") {
    if (value === null) return null;
    if (object && object.home?.view === object.view) return object.home.owner;
    raiseMismatch(
      "What an owned field takes",
      "nil, or a whole object made by this run",
      value,
      span,
    );
  }
  // A script may only clear these, because nothing could check what the guest will take them for.
  if (kind === "function" || type.definition.target?.().kind === "opaque") {
    return value === null ? null : raiseMismatch(`What a ${type.name} takes`, "nil", value, span);
  }
  if (kind === "pointer" || kind === "slice") {
    if (value === null) return null;
    if (object && !object.home) return object.view;
    raiseMismatch("What a pointer takes", "nil, or an object of the host's", value, span);
  }
  if (isNumberLike(type) || type.isText) {
    if (isNumeric(value)) return isReal(type) ? rounded(value) : exact(value);
    if (!object && value !== null) return value;
  } else if (object && isA(object.view[TYPE], type) && !type.definition.withLength) {
    return object.view;
  }
  raiseMismatch("The value", `of type ${type.name}`, value, span);
}

export function rootTemporaryOf(temporary: Temporary): Temporary {
  let root = temporary;
  while (root.parent) root = root.parent;
  if (root !== temporary) temporary.parent = root;
  return root;
}

/** Records that `value`, if it is an object, was moved into an owned field of `home`. */
export function noteMove(value: RunValue, home: Temporary): void {
  if (!(value instanceof HeapObject) || !value.home) return;
  const root = rootTemporaryOf(home);
  root.bytes += value.home.bytes;
  value.home.parent = root;
}

export function readMember(
  holder: RunValue,
  key: RunValue,
  span: SourceSpan,
  monitor: Monitor,
): RunValue {
  const { view, home } = checkObject(holder, key, span);
  const type = memberType(view[TYPE], key, span);
  const members = view as unknown as ViewAccess;
  let stored: unknown;
  try {
    stored = typeof key === "string" ? members[key] : members.get(key);
  } catch (error) {
    throw asScriptError(error, span);
  }
  if (typeof stored === "string") {
    monitor.scan(stored.length, span);
    monitor.holdText(stored.length, span);
  }
  return fromStored(type, stored, home, span);
}

export function writeMember(
  holder: RunValue,
  key: RunValue,
  value: RunValue,
  span: SourceSpan,
  monitor: Monitor,
): void {
  const { view, home } = checkObject(holder, key, span);
  const type = memberType(view[TYPE], key, span);
  if (type.owns && !home) {
    raise("TYPE_MISMATCH", "A script cannot change what an object of the host's owns.", span);
  }
  if (isCount(view[TYPE], key))
    raise("TYPE_MISMATCH", "A script cannot change the length of a flexible member.", span);
  const stored = toStored(type, value, span);
  const members = view as unknown as ViewAccess;
  const flexibleSize =
    type.kind === "flexible" && value instanceof HeapObject ? value.view[TYPE].size : 0;
  monitor.scan(type.size + (typeof value === "string" ? value.length : flexibleSize), span);
  // To rule out a cycle, the heap may walk all that is moved into a block that has a parent. The
  // run is charged for that walk.
  if (
    type.kind === "owned" &&
    value instanceof HeapObject &&
    (home?.parent || home?.view !== view)
  ) {
    monitor.scan(value.home?.bytes ?? 0, span);
  }
  try {
    if (typeof key === "string") members[key] = stored;
    else members.set(key, stored);
  } catch (error) {
    throw asScriptError(error, span);
  }
  if (home && type.kind === "owned") noteMove(value, home);
}
