import { WeakValues } from "./weak.js";

/** The code that src/views has made for one type and one kind of view. */
export class TypeCode {
  view: unknown = undefined;
  arrayView: unknown = undefined;
  assign: unknown = undefined;
  alloc: unknown = undefined;
  allocArray: unknown = undefined;
  borrow: unknown = undefined;
  borrowArray: unknown = undefined;
  follow: unknown = undefined;
}

const NONE = /* @__PURE__ */ new TypeCode();
/** What a type starts with: no code, for each of the four kinds of view. */
export const NO_CODE: readonly TypeCode[] = [NONE, NONE, NONE, NONE];

/**
 * `atLength` keeps the type for every length below this. It keeps only a limited number of others.
 */
const SHORT_LENGTHS = 256;
const MOST_OTHER_LENGTHS = 512;

/**
 * A cache of what has been worked out about one type. It refers to no heap, so it keeps none alive.
 */
export class Memo<Type extends object> {
  /** The type's code, indexed by `ViewKind`. */
  code = NO_CODE;
  /**
   * The number of the registry that looked this type up last, and the type's index in that
   * registry.
   */
  registry = 0;
  index = 0;
  #canonical: Type | undefined = undefined;
  #derived: WeakValues<Type> | undefined = undefined;
  #shortLengths: Type[] | undefined = undefined;
  #otherLengths: Map<number | undefined, Type> | undefined = undefined;

  /** Returns one piece of the type's code, which `make` supplies the first time. */
  cached<Made>(kind: number, role: keyof TypeCode, make: () => Made): Made {
    const made = this.code[kind][role] ?? make();
    if (this.code[kind] === NONE)
      this.code = this.code.map((code, other) => (other === kind ? new TypeCode() : code));
    this.code[kind][role] = made;
    return made as Made;
  }

  placeIn(registry: number, index: number): void {
    this.registry = registry;
    this.index = index;
  }

  /**
   * Returns the one type that stands for all that are spelt like this one. It calls `find` only
   * once.
   */
  canonical(type: Type, find: (type: Type) => Type): Type {
    this.#canonical ??= find(type);
    return this.#canonical;
  }

  /**
   * Returns the first array of this type, or pointer to it, that was made with a spelling such as
   * "array3". If there is none yet, `candidate` becomes it.
   */
  derived(spelling: string, candidate: Type): Type {
    this.#derived ??= new WeakValues();
    return this.#derived.get(spelling) ?? this.#derived.set(spelling, candidate);
  }

  /**
   * Returns the type that `make` gives for this type and a length. It caches recently used lengths.
   */
  atLength(
    type: Type,
    length: number | undefined,
    make: (type: Type, length?: number) => Type,
  ): Type {
    if (length !== undefined && length < SHORT_LENGTHS) {
      this.#shortLengths ??= [];
      this.#shortLengths[length] ??= make(type, length);
      return this.#shortLengths[length];
    }
    this.#otherLengths ??= new Map();
    const known = this.#otherLengths.get(length);
    if (known) return known;
    if (this.#otherLengths.size === MOST_OTHER_LENGTHS) this.#otherLengths.clear();
    const made = make(type, length);
    this.#otherLengths.set(length, made);
    return made;
  }
}
