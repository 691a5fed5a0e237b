// A type is a C layout, together with the functions that read and write it. It knows no heap.
//
// In this folder, a "record" is a struct or a union. A parameter called `where` names the value for
// an error message, as in "Body.mass".

import { refuse } from "./error.js";
import type { Layout, LayoutKind } from "./layout.js";
import { Memo, NO_CODE, type TypeCode } from "./memo.js";
import type { Member, Packing } from "./placement.js";

/**
 * Reads a number, a string or what a pointer leads to. Structs and arrays have none: they are
 * views.
 */
export type ValueReader = (data: DataView, address: number, services: PointerFollower) => unknown;

/** Checks a value and writes it. A struct or an array expects its bytes to be zero beforehand. */
export type ValueWriter = (
  data: DataView,
  address: number,
  value: unknown,
  where: string,
  draft?: DraftServices,
) => void;

/** What reading a pointer needs from the heap that the pointer is in. */
export interface PointerFollower {
  /**
   * Returns what a pointer or `owned` field leads to. The field lies at `at`, and holds `address`.
   */
  follow(field: Type, at: number, address: number): unknown;
}

/** What writing a value needs from the heap that the value is for. See src/pointers/draft.ts. */
export interface DraftServices {
  /** Returns the address to store in the pointer or `owned` field at `offset`. */
  link(field: Type, offset: number, value: unknown, where: string): number;
  /** Returns the bytes that the value will replace, or nothing if it is for a new block. */
  replaced(): DataView | undefined;
}

export interface Field {
  name: string;
  offset: number;
  type: Type;
  /**
   * The outermost union that the field is in. That is its own record, or an anonymous member of it.
   */
  union?: UnionExtent;
}

/** Where a union lies in a record. */
export interface UnionExtent {
  name: string;
  offset: number;
  size: number;
}

/** A member of a record as the user wrote it. It may give the record any number of fields. */
export interface DeclaredMember extends Member {
  type: Type;
  /**
   * Returns the fields that the member adds to its record, given its key and its position in bits.
   */
  join(key: string, position: number, earlier: Field[]): Field[];
  /**
   * Runs once the record's type exists. `isNested` is set if the member is inside an anonymous one.
   */
  finish?(record: Type, key: string, isNested?: boolean): void;
}

export type TypedArrayClass = new (
  buffer: ArrayBufferLike,
  offset: number,
  length: number,
) => ArrayBufferView &
  ArrayLike<unknown> & { set(values: ArrayLike<unknown>, offset?: number): void };

/** A `Layout` has fewer kinds, because snapshots of format 1 know no others. */
export type TypeKind =
  LayoutKind | "bits" | "flags" | "text" | "slice" | "function" | "flexible" | "opaque";

/** What a type is made of. Each kind of type has the members that make sense for it. */
interface Structure {
  kind: TypeKind;
  /** The name is a function if it depends on a type that may not be defined yet. */
  name: string | (() => string);
  size: number;
  align: number;
  fields?: Field[];
  /** A record's own members as the user wrote them, and how they are packed. */
  written?: { key: string; member: DeclaredMember; position: number }[];
  packed?: Packing;
  base?: Type;
  element?: Type;
  length?: number;
  /** The names and values of an enumeration or a set of flags. */
  members?: Record<string, number>;
  target?: () => Type;
  /** The type that this one was made from, by adding a tag, an alignment or a length. */
  alike?: Type;
  /** A bit-field's integer, a slice's pointer, or a flexible member's type without a length. */
  underlying?: Type;
  encoding?: string;
  /** The field that holds a flexible member's length. */
  countedBy?: string;
  /** A function's result, and then its parameters. */
  signature?: [Type | undefined, ...Type[]];
  /** Set if only the layout is known, because only another worker has defined the type. */
  isStandIn?: boolean;
  /** Returns the members to add to the type's `Layout`, or to replace in it. */
  layout?(): Partial<Layout>;
}

/** How a type's values are read and written. Only `write` is required. */
interface ValueAccess {
  /** A type without this reads as a view. */
  read?: ValueReader;
  write: ValueWriter;
  typedArray?: TypedArrayClass;
  /** Returns what `toObject` gives, where that differs from what `read` gives. */
  copy?(data: DataView, address: number, services: PointerFollower, isInUnion?: boolean): unknown;
  /** Returns false if writing back what is read here would be refused, or give other bytes. */
  isExact?(data: DataView, address: number): boolean;
  /**
   * Turns a list of flags into the integer for a bit-field. Iterating over the list can run the
   * user's code, so this is called before the view is checked.
   */
  settle?(value: unknown, where: string): unknown;
  /** Returns the `LeafCode` from which src/views compiles faster accessors. Without one they call `read`. */
  leaf?(code: unknown): unknown;
  /** Returns the type of the value at an address, where that depends on a tag or a length. */
  actual?(data: DataView, address: number, services: PointerFollower | undefined): Type;
}

/** What a type needs if each of its blocks has a length of its own. See src/ctypes/family.ts. */
export interface VariableLength {
  /** Returns the type at a length, which is in bytes. */
  withLength?(length: number): Type;
  /** Replaces the usual `heap.alloc`, and works out the length from the initialiser. */
  allocate?(store: unknown, init: unknown, entry: unknown): unknown;
  /**
   * Finds the length of an unsized value, within `room` bytes, and returns the type at that length.
   */
  measure?(store: unknown, address: number, room: number): Type;
  /**
   * Does what `measure` does for a flexible struct, when a block from `malloc` is adopted as one.
   */
  adopt?(store: unknown, address: number, room: number): Type;
}

/**
 * The seam for things outside the heap, such as a tracked object or an entry in a guest's table.
 * Each gets a small block, its handle, so that owners, keys and the live table work on it as on any
 * other block. Every function takes the handle's address. See src/core/handles.ts.
 */
export interface Resource {
  /** Returns what the owner's `value` gives. */
  valueAt(handle: number): unknown;
  destroy(handle: number): void;
  /** Lets go of the resource without destroying it. */
  release(handle: number): void;
  /** Whether something other than its owner has destroyed the resource. */
  isGone?(handle: number): boolean;
  /**
   * Returns the C type at the resource's address. That is the type that it was given, if any, or
   * else `wanted` if the resource has the same name.
   */
  typeAt?(handle: number, wanted: Type): Type | undefined;
  /**
   * Set if destructors may use the resource, so that `heap.dispose()` must destroy it after them.
   */
  outlivesBlocks?: boolean;
}

export interface Definition extends Structure, ValueAccess, VariableLength {
  /** The destructor, which gets a view. */
  destroy?(view: unknown): void;
  resource?: Resource;
}

/** A C type. The same one serves any number of heaps. */
export class Type {
  /** The size in bytes, as `sizeof` gives it. */
  readonly size: number;
  /** The alignment in bytes, as `_Alignof` gives it. */
  readonly align: number;
  /** @internal */ readonly kind: TypeKind;
  /** @internal */ readonly definition: Definition;
  /** @internal */ readonly write: ValueWriter;
  /** @internal */ readonly resource: Resource | undefined;

  // The rules below are worked out here and nowhere else. Generated and general code both obey them.

  /** @internal Whether it is a number, a boolean or an enumeration. */
  readonly isScalar: boolean;
  /** @internal Whether it is a string, or a list of strings, stored in place. */
  readonly isText: boolean;
  /** @internal Whether `write` runs no user code and stores nothing if it refuses, and so needs no draft. */
  readonly writesInPlace: boolean;
  /** @internal Whether reading it gives a view, which stays current, and not a copy. */
  readonly readsAsView: boolean;
  /** @internal Whether it has an `owned` field. */
  readonly owns: boolean;
  /** @internal Whether overwriting it must let go of something: a child, or an entry in a table. */
  readonly holdsResources: boolean;
  /** @internal Whether it, or any part of it, has a destructor. */
  readonly destroys: boolean;
  /** @internal Whether freeing its block is all that it takes to destroy it. */
  readonly isPlain: boolean;
  /** @internal Whether it has cleanup that must run exactly once, so that a union cannot hold it. */
  readonly needsCleanup: boolean;
  readonly #memo = new Memo<Type>();
  #name?: string;

  /** @internal */
  constructor(definition: Definition) {
    const { kind, fields, element, base, resource } = definition;
    const some = (rule: "owns" | "holdsResources" | "destroys" | "needsCleanup"): boolean =>
      !!(element?.[rule] || base?.[rule] || fields?.some((field) => field.type[rule]));
    const hasDestructor = !!(definition.destroy ?? resource);
    this.size = definition.size;
    this.align = definition.align;
    this.kind = kind;
    this.definition = definition;
    this.write = definition.write;
    this.resource = resource;
    this.isScalar = kind === "scalar" || kind === "enumeration";
    this.isText = kind === "chars" || kind === "text";
    this.writesInPlace = this.isScalar || this.isText || (kind === "bits" && !definition.settle);
    this.readsAsView = !definition.read;
    this.owns = kind === "owned" || some("owns");
    this.holdsResources = this.owns || kind === "function" || some("holdsResources");
    this.destroys = hasDestructor || some("destroys");
    this.isPlain = !this.owns && !this.destroys;
    this.needsCleanup = this.owns || (hasDestructor && kind !== "function") || some("needsCleanup");
  }

  /** The name that the live table and error messages show. */
  get name(): string {
    const { name } = this.definition;
    this.#name ??= typeof name === "string" ? name : name();
    return this.#name;
  }

  /**
   * @internal The memo is in a private field, so that it stays writable in a deeply frozen type.
   */
  get memo(): Memo<Type> {
    return this.#memo;
  }

  /** @internal */
  get [Symbol.toStringTag](): string {
    return "Type";
  }

  /** @internal Adds the hooks that can only be written once the type exists. */
  complete(hooks: VariableLength & Pick<ValueAccess, "actual">): void {
    Object.assign(this.definition, hooks);
  }

  /**
   * @internal Returns a type's compiled code, or `NO_CODE` for a value that is not a type. Catching
   * the error is the fastest way to tell the two apart.
   */
  static codeOf(value: Type): readonly TypeCode[] {
    try {
      return value.#memo.code;
    } catch {
      return NO_CODE;
    }
  }

  /** @internal Neither a proxy nor a copy of a type is a type. */
  static is(value: unknown): value is Type {
    return typeof value === "object" && value !== null && #memo in value;
  }
}

export function checkType(value: unknown, where: string): Type {
  return Type.is(value) ? value : refuse(where, "a type, such as f32 or a struct", value);
}

/** @internal Whether its length is left to each block, as with `array(T)` or `chars()`. */
export function isUnsized({ kind, definition }: Type): boolean {
  return (
    (kind === "array" || kind === "chars" || !!definition.measure) &&
    definition.length === undefined
  );
}

/** @internal Returns the type that a pointer or an `owned` field leads to. */
export function targetOf(field: Type): Type {
  return (field.definition.target as () => Type)();
}

/** @internal Does what `targetOf` does, but returns nothing if the target is not defined yet. */
export function definedTarget(field: Type): Type | undefined {
  try {
    return targetOf(field);
  } catch {
    return undefined;
  }
}

export function checkSized(value: unknown, where: string): Type {
  const type = checkType(value, where);
  return isUnsized(type) ? refuse(where, "a type with a length", type.name) : type;
}

/**
 * @internal Turns a type, or the result of `bits`, `anonymous` or the like, into a record's member.
 */
export function declaredMemberOf(given: unknown, where: string): DeclaredMember {
  const { asMember } = Object(given) as { asMember?: DeclaredMember };
  if (asMember) return asMember;
  const type = checkSized(given, where);
  const { size, align } = type;
  return { type, size, align, join: (name, position) => [{ name, offset: position / 8, type }] };
}
