// The TypeScript side of calls into a guest. Nothing here exists at run time.

import type { Owned } from "../pointers/owned.js";
import type {
  AllArriving,
  ArrayView,
  Arriving,
  CallbackType,
  CharsType,
  describes,
  Fields,
  ForeignType,
  Holding,
  Init,
  OpaqueType,
  OwnedType,
  OwnerOf,
  Reference,
  Run,
  ScalarType,
  Shown,
  Target,
  TypedArrayOf,
  View,
} from "../types/infer.js";
import type { Type } from "../types/type.js";

/** An initialiser whose pointers also take plain values, which are copied for the call. */
type LentInit<T extends Type> = T extends { [describes]: infer D }
  ? D extends { input: unknown } | { variants: unknown }
    ? Init<T>
    : D extends { fields: infer F extends Fields }
      ? { [Name in keyof F]?: LentInit<F[Name]> }
      : D extends { element: infer Element extends Type }
        ? ArrayLike<LentInit<Element>> | ArrayView<Element>
        : D extends { pointer: infer Thunk }
          ? PointerTo<Target<Thunk>>
          : D extends { slice: infer Thunk }
            ? Init<T> | Copied<Target<Thunk>>
            : Init<T>
  : never;

/** The plain values that a pointer to a `T` takes. */
type Copied<T extends Type> = T extends { [describes]: infer D }
  ? D extends { chars: true }
    ? string | Uint8Array | Int8Array | Uint16Array | Uint32Array | Int32Array | ArrayBufferLike
    : D extends { strings: true }
      ? readonly string[]
      : D extends { fields: unknown } | { element: unknown }
        ? LentInit<T> | readonly LentInit<T>[]
        :
            | readonly LentInit<T>[]
            | TypedArrayOf<T>
            | (TypedArrayOf<T> extends Uint8Array | Int8Array
                ? [TypedArrayOf<T>] extends [never]
                  ? never
                  : string | Uint8Array | Uint8ClampedArray | DataView | ArrayBufferLike
                : never)
  : never;

/** A pointer to bytes also takes a string's owner. */
type StringFor<T> =
  T extends ScalarType<number, number, Uint8Array | Int8Array> ? Holding<CharsType> : never;

/** What a parameter that points to a `T` takes. A number is an address, and is not checked. */
export type PointerTo<T extends Type> =
  | (T extends OpaqueType<"void">
      ? object | string
      : T extends OpaqueType
        ? Holding<T> | OwnerOf<T> | Holding<ForeignType<number>>
        : T extends CharsType
          ? Reference<T> | View<T> | Run<ScalarType<number, number, unknown>> | Copied<T>
          : Reference<T> | View<T> | ArrayView<T> | Copied<T> | StringFor<T>)
  | number
  | null;

/** What a binding's parameter of type `T` takes. */
export type Argument<T extends Type> = T extends { [describes]: infer D }
  ? D extends { parameters: infer Parameters; result: infer Result }
    ?
        | ((
            ...values: AllArriving<Parameters, true>
          ) => Result extends Type ? Init<Result> : unknown)
        | Holding<CallbackType<Parameters, Result>>
        | number
        | null
    : D extends { fields: unknown }
      ? LentInit<T> | Holding<T> | OwnerOf<T>
      : LentInit<T>
  : never;

/** What a binding's function returns for a `T`. */
export type Returned<T extends Type> = Arriving<T, true>;

/** What a parameter of `callable` takes. Its opaque pointers take any object that has an address. */
type Given<T> = T extends { [describes]: infer D } & Type
  ? D extends { parameters: unknown }
    ? Init<T>
    : D extends { owned: infer Thunk } | { pointer: infer Thunk }
      ? Target<Thunk> extends OpaqueType
        ? object | number | null
        : PointerTo<Target<Thunk>>
      : D extends { fields: unknown }
        ? Init<T> | Argument<T>
        : LentInit<T>
  : never;

/** One of the guest's functions. */
export type GuestFunction<Parameters extends readonly Type[], Result> = (
  ...values: Shown<Parameters> extends infer List extends readonly unknown[]
    ? { -readonly [Index in keyof List]: Given<List[Index]> }
    : never
) => Result extends OwnedType<infer Thunk> ? Received<Target<Thunk>> | null : Arriving<Result>;

type Received<T extends Type> = T extends CharsType ? string : Owned<T>;
