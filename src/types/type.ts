import { refuse } from "./error.js";
import type { Kind, Layout } from "./layout.js";
import type { Reader, Stage } from "./window.js";

/** Checks a value and writes it. Anything but a scalar expects to find zeroes. */
export type Writer = (
  data: DataView,
  address: number,
  value: unknown,
  where: string,
  stage?: Stage,
) => void;

export interface Field {
  name: string;
  offset: number;
  type: Type;
}

export type TypedArrayClass = new (
  buffer: ArrayBufferLike,
  offset: number,
  length: number,
) => ArrayLike<unknown> & { set(values: ArrayLike<unknown>, offset?: number): void };

export interface Definition {
  kind: Kind;
  /** A function where it depends on a type that may not be defined yet. */
  name: string | (() => string);
  size: number;
  align: number;
  makeReader(generate: boolean): Reader;
  write: Writer;
  fields?: Field[];
  base?: Type;
  element?: Type;
  length?: number;
  members?: Record<string, number>;
  target?: () => Type;
  typedArray?: TypedArrayClass;
  /** Set for a type that only another worker has defined. */
  isStandIn?: boolean;
  destroy?(view: unknown): void;
  /** Lets go of a foreign resource without destroying it. */
  forget?(resource: unknown): void;
}

/** A C type. The same one serves any number of heaps. */
export class Type {
  /** As `sizeof` gives it. */
  readonly size: number;
  /** As `_Alignof` gives it. */
  readonly align: number;
  /** @internal */ readonly kind: Kind;
  /** @internal */ readonly definition: Definition;
  /** @internal */ readonly write: Writer;
  /** @internal Whether writing it is one check and one store, which need no staging. */
  readonly isScalar: boolean;
  /** @internal Whether reading it gives a view, which stays current, and not a copy. */
  readonly readsAsView: boolean;
  /** @internal Whether it has an `owned` field. */
  readonly owns: boolean;
  /** @internal Whether it, or any part of it, has a destructor. */
  readonly destroys: boolean;
  /** @internal Whether freeing its block is all that it takes to destroy it. */
  readonly isPlain: boolean;
  /** @internal Equal for types that are the same. 0 until `identify` is asked. */
  id = 0;
  #name?: string;
  readonly #readers: Reader[] = [];

  /** @internal */
  constructor(definition: Definition) {
    const { kind, fields = [], element, base } = definition;
    const parts = [element, base, ...fields.map((field) => field.type)];
    this.size = definition.size;
    this.align = definition.align;
    this.kind = kind;
    this.definition = definition;
    this.write = definition.write;
    this.isScalar = kind === "scalar" || kind === "enumeration";
    this.readsAsView = !!definition.fields || kind === "array" || kind === "foreign";
    this.owns = kind === "owned" || parts.some((part) => part?.owns);
    this.destroys = !!definition.destroy || parts.some((part) => part?.destroys);
    this.isPlain = !this.owns && !this.destroys;
  }

  /** As the live table shows it. */
  get name(): string {
    const { name } = this.definition;
    this.#name ??= typeof name === "string" ? name : name();
    return this.#name;
  }

  /** @internal */
  reader(generate: boolean): Reader {
    this.#readers[+generate] ??= this.definition.makeReader(generate);
    return this.#readers[+generate];
  }
}

export function checkType(value: unknown, where: string): Type {
  return value instanceof Type ? value : refuse(where, "a type, such as f32 or a struct", value);
}

/** @internal Whether its length is left to each block: `array(T)` or `chars()`. */
export function isUnsized({ kind, definition }: Type): boolean {
  return (kind === "array" || kind === "chars") && definition.length === undefined;
}

export function checkSized(value: unknown, where: string): Type {
  const type = checkType(value, where);
  return isUnsized(type) ? refuse(where, "a type with a length", type.name) : type;
}

const ids = new Map<string, number>();
let lastId = 0;

/** Arrays, pointers and strings are the same type wherever they are spelt the same way. */
export function identify(type: Type): number {
  if (!type.id) {
    const { kind, element, length, target } = type.definition;
    const part = kind === "array" ? element : target?.();
    const spelling = (part || kind === "chars") && `${kind} ${length} ${part && identify(part)}`;
    type.id = (spelling && ids.get(spelling)) || ++lastId;
    if (spelling) ids.set(spelling, type.id);
  }
  return type.id;
}

export function layoutOf(type: Type): Layout {
  const { kind, size, align, fields, element, length, members } = type.definition;
  return {
    kind,
    name: type.name,
    size,
    align,
    ...(type.owns && { owns: true }),
    ...(fields && { fields: fields.map((field) => ({ ...field, type: layoutOf(field.type) })) }),
    ...(element && { element: layoutOf(element) }),
    ...(length !== undefined && { length }),
    ...(members && { members }),
  };
}

/** Whether a value of `type` can stand where a `wanted` is asked for. */
export function isA(type: Type, wanted: Type): boolean {
  const { kind, base, element, length } = type.definition;
  const other = wanted.definition;
  if (kind !== other.kind) return false;
  if (kind === "chars") return true;
  if (kind === "array") {
    const isAsLong = other.length === undefined || other.length === length;
    return isAsLong && identify(element as Type) === identify(other.element as Type);
  }
  return identify(type) === identify(wanted) || (!!base && isA(base, wanted));
}

/** Whether a value of `type` has a `wanted` at `offset`. Plain bytes can hold anything. */
export function holds(type: Type, offset: number, wanted: Type): boolean {
  if (offset === 0 && isA(type, wanted)) return true;
  const { kind, element, fields = [] } = type.definition;
  if (kind === "array" && element) {
    const part = wanted.definition.element;
    const isSlice = part && identify(part) === identify(element) && offset % element.size === 0;
    if (isSlice && offset + wanted.size <= type.size) return true;
    return (
      (element.isScalar && element.size === 1) || holds(element, offset % element.size, wanted)
    );
  }
  return fields.some((field) => {
    const inside = offset - field.offset;
    const isInside = inside >= 0 && (inside <= field.type.size || isUnsized(field.type));
    return isInside && holds(field.type, inside, wanted);
  });
}

/** Calls `visit` with the type and address of each `owned` field of a value. */
export function forEachOwned(
  type: Type,
  address: number,
  visit: (type: Type, address: number) => void,
): void {
  if (type.kind === "owned") visit(type, address);
  if (!type.owns) return;
  const { fields = [], element, length = 0 } = type.definition;
  for (const field of fields) forEachOwned(field.type, address + field.offset, visit);
  for (let index = 0; element && index < length; index++) {
    forEachOwned(element, address + index * element.size, visit);
  }
}
