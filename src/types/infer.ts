// The TypeScript side of types. Nothing here exists at run time.

import type { Type } from "./type.js";

export declare const describes: unique symbol;
declare const child: unique symbol;
declare const overlapping: unique symbol;
declare const nameless: unique symbol;
declare const sliced: unique symbol;
declare const passing: unique symbol;
declare const sameType: unique symbol;

/** A type that reads as `Value`, and is written from `Input`. */
export interface ScalarType<Value, Input = Value, Typed = never> extends Type {
  readonly [describes]: { value: Value; input: Input; typed: Typed };
}

export interface CharsType extends Type {
  readonly [describes]: { chars: true };
}

export interface ArrayType<Element extends Type> extends Type {
  readonly [describes]: { element: Element };
}

export type Fields = Record<string, Type>;

/** Lets an interface give a type a short name: `interface Body extends Named<typeof body> {}`. */
export type Named<T extends Type> = T;

/** `Names` are the struct's own name and those of its bases, which makes the type nominal. */
export interface StructType<F extends Fields = Fields, Names extends string = never> extends Type {
  /** It is not there at run time. The compiler compares it first, so an error gives only names. */
  readonly "~names": Record<Names, true>;
  readonly [describes]: { fields: F };
  /** As `offsetof` gives it. */
  offsetOf(field: keyof F & string): number;
}

/** A union, or a struct with anonymous members. `Shared` are the fields that lie in a union. */
export interface UnionType<
  F extends Fields = Fields,
  Names extends string = never,
  Shared = keyof F,
> extends StructType<F, Names> {
  readonly [overlapping]: Shared;
}

/** A member that has no name, and gives its record the fields `F`. */
export interface Anonymous<F, Shared = never> {
  readonly [nameless]: { fields: F; shared: Shared };
}

export type Members = Record<string, Type | Anonymous<object, unknown>>;

type Merged<Parts> = (Parts extends unknown ? (part: Parts) => void : never) extends (
  all: infer All,
) => void
  ? All
  : never;
type Inner<M> = {
  [Key in keyof M]: M[Key] extends Anonymous<infer F, unknown> ? F : never;
}[keyof M];
type Flat<All> = { [Name in keyof All]: All[Name] } extends infer F extends Fields ? F : never;

/** The fields of a record, with those of its anonymous members. */
export type FieldsOf<M> = Flat<
  { [Key in keyof M as M[Key] extends Anonymous<object, unknown> ? never : Key]: M[Key] } & Merged<
    Inner<M>
  >
>;
/** The `infer` leaves no trace of this name, which a user's declaration file could not import. */
export type SharedOf<M> = M[keyof M] extends infer Member
  ? Member extends Anonymous<object, infer Shared>
    ? Shared
    : never
  : never;

/** For each value of a tag, the members of a union that are active. */
export type Cases = Record<string | number, string | readonly string[] | null>;

/** The names of an enumeration. */
export type TagsOf<T> = T extends { [describes]: { value: infer V } } ? V & string : never;

/** `Variants` has the fields of each case. It stands wherever its record does. */
export interface TaggedType<Variants, F extends Fields = Fields, Names extends string = never>
  extends Type {
  readonly "~names": Record<Names, true>;
  readonly [describes]: { variants: Variants; fields: F };
  /** As `offsetof` gives it. */
  offsetOf(field: keyof F & string): number;
}

type Listed<Active> = Active extends readonly (infer Name)[] ? Name : Exclude<Active, null>;

/** The fields when the tag is `Key`, so that of all the members that are `Named` some are `Active`. */
type Variant<F, Shared, Tag, Key, Active, Named> = {
  [Name in keyof F as Name extends Tag | Active
    ? Name
    : Name extends Shared
      ? never
      : Name]: Name extends Tag
    ? ScalarType<Key>
    : Name extends Shared
      ? F[Name]
      : F[Name] extends UnionType<infer Inside, never, infer Among>
        ? [Among & Named] extends [never]
          ? F[Name]
          : StructType<Pick<Inside, Active & keyof Inside>>
        : F[Name];
};

/** An enumeration may hold what has no case. So may an integer, but saying so would stop narrowing. */
type Uncased<T, C> = [TagsOf<T>] extends [never] ? never : Exclude<TagsOf<T>, keyof C> | number;

/** As with `SharedOf`, the `infer` keeps this name out of a user's declaration file. */
export type VariantsOf<F extends Fields, Shared, Tag extends keyof F, C> =
  | { [Key in keyof C]: Variant<F, Shared, Tag, Key, Listed<C[Key]>, Listed<C[keyof C]>> }[keyof C]
  | ([Uncased<F[Tag], C>] extends [never]
      ? never
      : Variant<F, Shared, Tag, Uncased<F[Tag], C>, never, Listed<C[keyof C]>>) extends infer All
  ? All extends unknown
    ? { [Name in keyof All]: All[Name] }
    : never
  : never;

/** It is given its values, or their number. */
export type FlexibleType<Element extends Type> = Element extends CharsType
  ? ScalarType<string, string | number>
  : FlexibleArrayType<Element>;

export interface FlexibleArrayType<Element extends Type> extends Type {
  readonly [describes]: {
    element: Element;
    input: ArrayLike<Init<Element>> | ArrayView<Element> | number;
  };
}

export interface StringsType extends Type {
  readonly [describes]: { value: readonly string[]; input: readonly string[]; strings: true };
}

export interface OpaqueType<Name extends string = string> extends Type {
  readonly [describes]: { opaque: Name };
}

export interface SliceType<Thunk> extends Type {
  readonly [describes]: { slice: Thunk };
}

/** The view that a slice reads as, whose copy is a `Span`. */
export interface SliceView<Element extends Type> extends ArrayView<Element> {
  readonly [sliced]?: true;
}

export interface Span {
  address: number;
  length: number;
}

export interface FunctionType<
  Parameters extends readonly Type[] = readonly Type[],
  Result extends Type | null = Type | null,
> extends Type {
  readonly [describes]: { parameters: Parameters; result: Result };
}

/** What `callback` owns: an index in the guest's table. */
export interface CallbackType<Parameters, Result> extends Type {
  readonly [describes]: { resource: number; signature: [Parameters, Result] };
}

/** What `passed` gives: a `T` with what its C type does not say. */
export type PassedType<T extends Type, Options> = T & { readonly [passing]: Options };

/** A pointer to an opaque struct, as a binding gives it. */
export interface Handle<T extends Type = Type> {
  readonly type: T;
  /** False once it is known to have been freed. */
  readonly alive: boolean;
  /** It throws if the handle is not alive. */
  readonly address: number;
}

export type TypedArrayOf<T> = T extends { [describes]: { typed: infer Typed } } ? Typed : never;

/** What the elements behind a pointer with a length arrive as. */
export type Elements<T extends Type> = T extends CharsType
  ? string
  : T extends OpaqueType
    ? Uint8Array
    : [Value<T>, TypedArrayOf<T>] extends [number | bigint, ArrayBufferView]
      ? TypedArrayOf<T>
      : Value<T>[];

/**
 * What a result, or a callback's argument, arrives as. A struct is a copy, and most else is as a
 * field reads. In a binding, which is `Bound`, a pointer to an opaque struct is a handle.
 */
export type Arriving<T, Bound = false> = T extends { [describes]: infer D } & Type
  ? D extends { fields: unknown }
    ? Infer<T>
    : D extends { pointer: infer Thunk }
      ? T extends { [passing]: { length: unknown } }
        ? Elements<Target<Thunk>>
        : [Bound, Target<Thunk>] extends [true, OpaqueType]
          ? Target<Thunk> extends OpaqueType<"void">
            ? number
            : Handle<Target<Thunk>> | null
          : Value<T>
      : D extends { owned: infer Thunk }
        ? (Target<Thunk> extends CharsType ? string : Holding<Target<Thunk>> & Disposable) | null
        : Value<T>
  : T extends Type
    ? unknown
    : undefined;

type LengthsIn<Parameters extends readonly unknown[]> = Parameters[number] extends infer One
  ? One extends { [passing]: { length: infer Index } }
    ? Index
    : never
  : never;
type Without<List, Indices, Before extends unknown[] = []> = List extends readonly [
  infer First,
  ...infer Rest,
]
  ? [
      ...(Before["length"] extends Indices ? [] : [First]),
      ...Without<Rest, Indices, [...Before, First]>,
    ]
  : [];

/** The parameters that JavaScript sees, which are all but the lengths of others. */
export type Shown<Parameters> = Parameters extends readonly unknown[]
  ? [LengthsIn<Parameters>] extends [never]
    ? Parameters
    : Without<Parameters, LengthsIn<Parameters>>
  : never;
export type AllArriving<Parameters, Bound = false> =
  Shown<Parameters> extends infer List extends readonly unknown[]
    ? { -readonly [Index in keyof List]: Arriving<List[Index], Bound> }
    : never;

/** A JavaScript function that the guest can call. */
export type Callback<Parameters, Result> = (
  ...values: AllArriving<Parameters>
) => Result extends Type ? Init<Result> : unknown;

/** A field has one type for reading and writing, so this is the signature of both sides. */
type FunctionValue<Parameters, Result> = Result extends Type
  ? (...values: AllArriving<Parameters>) => Arriving<Result>
  : (...values: AllArriving<Parameters>) => void;

// The thunk's result is left unchecked until it is used, or a recursive type could not be inferred.
export interface PointerType<Thunk> extends Type {
  readonly [describes]: { pointer: Thunk };
}

export interface OwnedType<Thunk> extends Type {
  readonly [describes]: { owned: Thunk };
}

/** What `track` owns. */
export interface ForeignType<Resource> extends Type {
  readonly [describes]: { resource: Resource };
}

export type Target<Thunk> = Thunk extends (() => infer T extends Type) ? T : never;

/** An `Owned` or a `Shared`, as far as types can tell. */
export interface Holding<T extends Type> {
  readonly type: T;
  readonly alive: boolean;
}

/**
 * Nothing is one. In a union with `Holding<T>` it is the member that the compiler explains when it
 * is given the wrong owner, which takes one line, where `Holding<T>` would compare field by field.
 */
export interface OwnerOf<T extends Type> extends Holding<T> {
  readonly address: number;
  readonly [sameType]: never;
}

/** What an `owned` field reads as. `asChild()` produces one to assign. */
export interface Child<T extends Type> {
  readonly [child]: T;
}

/** A borrowed scalar. */
export interface Cell<T extends Type> {
  get value(): Value<T>;
  set value(value: Init<T>);
}

export interface ArrayView<Element extends Type> extends Iterable<Value<Element>> {
  readonly length: number;
  get(index: number): Value<Element>;
  set(index: number, value: Init<Element>): void;
  /** Calls `visit` with each element. It may get one view every time, which is dead afterwards. */
  each(visit: (element: Value<Element>, index: number) => void): void;
  /** Replaces the elements from `start` on with `values`, all of them or none. */
  assign(values: ArrayLike<Init<Element>> | ArrayView<Element>, start?: number): void;
  /**
   * The elements in place, unchecked. It is valid only until the block is freed or memory grows;
   * `typedArray().slice()` is a copy to keep.
   */
  typedArray(): Element extends ScalarType<unknown, unknown, infer Typed> ? Typed : never;
}

type FieldsIn<T> = T extends { [describes]: { fields: infer F extends Fields } } ? F : never;

/** The view of a struct or a union. It has a name so that an editor and an error can show the struct's. */
export type StructView<T extends Type> = {
  -readonly [Name in keyof FieldsIn<T>]: Value<FieldsIn<T>[Name]>;
};

/** What a field, an element or `owner.value` of this type reads as. */
export type Value<T extends Type> = T extends { [describes]: infer D }
  ? D extends { value: infer V }
    ? V
    : D extends { variants: infer V }
      ? V extends Fields
        ? { -readonly [Name in keyof V]: Value<V[Name]> }
        : never
      : D extends { fields: Fields }
        ? StructView<T>
        : D extends { element: infer Element extends Type }
          ? ArrayView<Element>
          : D extends { pointer: infer Thunk }
            ? Target<Thunk> extends OpaqueType
              ? number
              : Followed<Target<Thunk>> | null
            : D extends { owned: infer Thunk }
              ? ChildValue<Target<Thunk>> | null
              : D extends { resource: infer Resource }
                ? Resource
                : D extends { slice: infer Thunk }
                  ? Target<Thunk> extends CharsType
                    ? string
                    : SliceView<Target<Thunk>>
                  : D extends { parameters: infer Parameters; result: infer Result }
                    ? FunctionValue<Parameters, Result> | null
                    : D extends { opaque: unknown }
                      ? Handle<T>
                      : string
  : unknown;

/** A checked borrow: a struct's or an array's value, or a `Cell` around any other. */
export type View<T extends Type> = T extends {
  [describes]: { fields: unknown } | { element: unknown } | { resource: unknown };
}
  ? Value<T>
  : Cell<T>;

type Followed<T extends Type> = T extends CharsType | StringsType ? Value<T> : View<T>;

/** As in C, an array also serves as a pointer to its first element. */
type Decayed<T extends Type> = T extends { [describes]: { element: infer Element extends Type } }
  ? Followed<Element>
  : unknown;

export type ChildValue<T extends Type> = Followed<T> & Child<T> & Decayed<T>;

/** The plain value of a type, as `toObject` copies it out. A pointer is its address. */
export type Infer<T extends Type> = T extends { [describes]: infer D }
  ? D extends { variants: infer V }
    ? V extends Fields
      ? { -readonly [Name in keyof V]: Infer<V[Name]> }
      : never
    : D extends { fields: infer F extends Fields }
      ? { -readonly [Name in keyof F]: Infer<F[Name]> }
      : D extends { element: infer Element extends Type }
        ? Infer<Element>[]
        : D extends { pointer: infer Thunk }
          ? Target<Thunk> extends CharsType | StringsType
            ? Value<Target<Thunk>> | null
            : number
          : D extends { owned: infer Thunk }
            ? Infer<Target<Thunk>> | null
            : D extends { slice: infer Thunk }
              ? Target<Thunk> extends CharsType
                ? string
                : Span
              : D extends { parameters: unknown }
                ? number
                : Value<T>
  : unknown;

/** What a value of this type can be made from. What is left out is zero. */
export type Init<T extends Type> = T extends { [describes]: infer D }
  ? D extends { input: infer Input }
    ? Input
    : D extends { variants: infer V }
      ? V extends Fields
        ? { [Name in keyof V]?: Init<V[Name]> }
        : never
      : D extends { fields: infer F extends Fields }
        ? { [Name in keyof F]?: Init<F[Name]> }
        : D extends { element: infer Element extends Type }
          ? ArrayLike<Init<Element>> | ArrayView<Element>
          : D extends { pointer: infer Thunk }
            ?
                | (Target<Thunk> extends OpaqueType
                    ? object
                    : Reference<Target<Thunk>> | View<Target<Thunk>>)
                | number
                | null
            : D extends { owned: infer Thunk }
              ? Holding<Target<Thunk>> | OwnerOf<Target<Thunk>> | null
              : D extends { slice: infer Thunk }
                ?
                    | (Target<Thunk> extends CharsType
                        ? Holding<CharsType> | Run<ScalarType<number, number, unknown>>
                        : Run<Target<Thunk>>)
                    | Span
                    | null
                : D extends { parameters: infer Parameters; result: infer Result }
                  ?
                      | Callback<Parameters, Result>
                      | Holding<CallbackType<Parameters, Result>>
                      | number
                      | null
                  : string
  : never;

/** An array of `T`s in the heap. */
export type Run<T extends Type> = Holding<ArrayType<T>> | ArrayView<T>;

/** As in C, a pointer to a `T` may be given an array of them. It also takes a tracked address. */
export type Reference<T extends Type> =
  | Holding<T>
  | OwnerOf<T>
  | Holding<ArrayType<T>>
  | Holding<ForeignType<View<T>>>
  | Holding<ForeignType<View<ArrayType<T>>>>
  | Holding<ForeignType<number>>;

/** The type that an `owned` field or element of a view holds. */
export type ChildType<V> = V extends Child<infer T> ? T : never;

/** The plain value of a view, as far as the view's own type can tell it. */
export type Plain<V> =
  V extends Child<infer T>
    ? Infer<T>
    : V extends ArrayView<infer Element>
      ? typeof sliced extends keyof V
        ? Span
        : Infer<Element>[]
      : V extends object
        ? { [Name in keyof V]: PlainField<V[Name]> }
        : V;

/** Only a pointer or an `owned` field can be null, and a borrowed view becomes its address. */
type PlainField<V> = null extends V
  ? NonNullable<V> extends Child<Type> | string | readonly string[]
    ? Plain<V>
    : number
  : Plain<V>;
