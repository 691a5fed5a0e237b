// A type is a C layout, together with the functions that read and write it. It knows no heap.

import { refuse } from "./error.js";
import type { Kind, Layout } from "./layout.js";
import { Memo, NO_CODE, type TypeCode } from "./memo.js";
import type { Member, Packing } from "./placement.js";

/** Reads a value that is a copy, or what a pointer leads to. Structs and arrays read as views. */
export type Reader = (data: DataView, address: number, services: Follower) => unknown;

/** Checks a value and writes it. A struct or an array expects its bytes to be zero beforehand. */
export type Writer = (
  data: DataView,
  address: number,
  value: unknown,
  where: string,
  draft?: Linker,
) => void;

/** What reading a pointer needs from the heap that the pointer is in. */
export interface Follower {
  /** Returns what a pointer or `owned` field leads to. The field is `at` one address and holds another. */
  follow(field: Type, at: number, address: number): unknown;
}

/** What writing a value needs from the heap that the value is for. See src/pointers/draft.ts. */
export interface Linker {
  /** Returns the address to store in the pointer or `owned` field at `offset`. */
  link(field: Type, offset: number, value: unknown, where: string): number;
  /** Returns the bytes that the value will replace, or nothing if it is for a new block. */
  replaced(): DataView | undefined;
}

export interface Field {
  name: string;
  offset: number;
  type: Type;
  /** The outermost union whose bytes the field shares: its own record, or an anonymous member. */
  union?: Overlap;
}

export interface Overlap {
  name: string;
  offset: number;
  size: number;
}

/** A member of a record as the user wrote it. It may give the record any number of fields. */
export interface DeclaredMember extends Member {
  type: Type;
  /** Returns the fields that it gives, when it has a key and lies at a position in bits. */
  join(key: string, position: number, earlier: Field[]): Field[];
  /** Is called with the finished record. `isNested` means that it is there by an anonymous member. */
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
  Kind | "bits" | "flags" | "text" | "slice" | "function" | "flexible" | "opaque";

/** What a type is made of. Each kind of type has the members that make sense for it. */
interface Shape {
  kind: TypeKind;
  /** It is a function where the name depends on a type that may not be defined yet. */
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
  /** The type that has the same bytes, to which this one adds a tag, an alignment or a length. */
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
  /** Returns what its `Layout` has besides, or instead of, the members above. */
  layout?(): Partial<Layout>;
}

/** How a type's values are read and written. Only `write` is required. */
interface Access {
  /** A type without this reads as a view. */
  read?: Reader;
  write: Writer;
  typedArray?: TypedArrayClass;
  /** Returns what `toObject` gives, where that differs from what `read` gives. */
  copy?(data: DataView, address: number, services: Follower, isInUnion?: boolean): unknown;
  /** Returns false if writing back what is read here would be refused, or give other bytes. */
  isExact?(data: DataView, address: number): boolean;
  /** Turns a list of flags into an integer before a bit-field is opened, since that runs user code. */
  settle?(value: unknown, where: string): unknown;
  /** Returns the `Leaf` from which src/views compiles faster accessors. Without one they call `read`. */
  leaf?(code: unknown): unknown;
  /** Returns the type of the value at an address, where that depends on a tag or a length. */
  actual?(data: DataView, address: number, services: Follower | undefined): Type;
}

/** What a type needs if each of its blocks has a length of its own. See src/ctypes/family.ts. */
export interface VariableLength {
  /** Returns the type at a length, which is in bytes. */
  withLength?(length: number): Type;
  /** Stands in for `heap.alloc`, and works out the length from the initialiser. */
  allocate?(store: unknown, init: unknown, entry: unknown): unknown;
  /** For a type with no size: returns its type at an address that has `room` bytes after it. */
  measure?(store: unknown, address: number, room: number): Type;
  /** Does the same for a struct, when a block from `malloc` becomes one. */
  adopt?(store: unknown, address: number, room: number): Type;
}

/**
 * The seam for things outside the heap, such as a tracked object or an entry in a guest's table.
 * Each gets a small block, its handle, so that owners, keys and the live table work on it as on any
 * other block. Every function takes the handle's address. See src/core/handles.ts.
 */
export interface Resource {
  /** Returns what its owner's `value` is. */
  valueAt(handle: number): unknown;
  destroy(handle: number): void;
  /** Lets go of it without destroying it. */
  release(handle: number): void;
  /** Whether something other than its owner has destroyed it. */
  isGone?(handle: number): boolean;
  /** Returns the C type at its address, if that is known or its name is that of `wanted`. */
  typeAt?(handle: number, wanted: Type): Type | undefined;
  /** Set if destructors may use it, so that the end of the heap must destroy it after their blocks. */
  outlivesBlocks?: boolean;
}

export interface Definition extends Shape, Access, VariableLength {
  /** The destructor, which gets a view. */
  destroy?(view: unknown): void;
  resource?: Resource;
}

/** A C type. The same one serves any number of heaps. */
export class Type {
  /** As `sizeof` gives it. */
  readonly size: number;
  /** As `_Alignof` gives it. */
  readonly align: number;
  /** @internal */ readonly kind: TypeKind;
  /** @internal */ readonly definition: Definition;
  /** @internal */ readonly write: Writer;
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

  /** As the live table shows it. */
  get name(): string {
    const { name } = this.definition;
    this.#name ??= typeof name === "string" ? name : name();
    return this.#name;
  }

  /** @internal The field is private, so that freezing a type deeply does not reach it. */
  get memo(): Memo<Type> {
    return this.#memo;
  }

  /** @internal */
  get [Symbol.toStringTag](): string {
    return "Type";
  }

  /** @internal Adds the hooks that can only be written once the type exists. */
  complete(hooks: VariableLength & Pick<Access, "actual">): void {
    Object.assign(this.definition, hooks);
  }

  /** @internal Returns a type's code, or none if it is not a type. This is the fastest test of that. */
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

export function checkSized(value: unknown, where: string): Type {
  const type = checkType(value, where);
  return isUnsized(type) ? refuse(where, "a type with a length", type.name) : type;
}

/** @internal Takes what a record is given for a member: a type, or what `bits` and its like return. */
export function memberOf(given: unknown, where: string): DeclaredMember {
  const { asMember } = Object(given) as { asMember?: DeclaredMember };
  if (asMember) return asMember;
  const type = checkSized(given, where);
  const { size, align } = type;
  return { type, size, align, join: (name, position) => [{ name, offset: position / 8, type }] };
}
