// Lets an editor show a struct's type as `Struct<"Body">`, without its fields.
//
// TypeScript prints an alias with its own arguments only. An alias that is declared inside a generic
// function can also use that function's, which then stay out of sight. A declaration file would lose
// the function's body, so the build ships this file as its own declarations. Nothing here ever runs.

import type { Fields, StructType, UnionType } from "./infer.js";

function shown<F extends Fields, Names extends string, Shared>() {
  type Struct<Name extends string> = StructType<F, Name>;
  type Union<Name extends string> = UnionType<F, Name, Shared>;
  return {} as { struct: Struct<Names>; union: Union<Names> };
}

type ShownRecords<F extends Fields, Names extends string, Shared> = ReturnType<
  typeof shown<F, Names, Shared>
>;

/** A struct whose name is only known to be a string has none to show. */
export type ShownStruct<F extends Fields, Names extends string> = string extends Names
  ? StructType<F, Names>
  : ShownRecords<F, Names, never>["struct"];

export type ShownUnion<F extends Fields, Names extends string, Shared> = string extends Names
  ? UnionType<F, Names, Shared>
  : ShownRecords<F, Names, Shared>["union"];
