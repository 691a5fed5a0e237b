// A C function's parameters and result: what each is in wasm, and which of them JavaScript sees.

import { integerOf } from "../ctypes/integers.js";
import { fail, refuse } from "../types/error.js";
import type { Type } from "../types/type.js";
import { isPointerType, type Passing, passingOf, targetOf, type WasmType } from "./passing.js";

/** The key under which a call with out-parameters returns the function's own result. */
export const RESULT_KEY = "result";

export interface Parameter extends Passing {
  /** Its name in a binding, which is also its key among the out-parameters. */
  name: string;
  /** Whether JavaScript gives its argument. A length or an out-parameter is left out. */
  isGiven: boolean;
  /** Whether what C leaves in it is part of what the call returns. */
  isReturned: boolean;
  /** Whether it is the length of something else. */
  isLength: boolean;
}

/** What a signature of `bindFunctions` has, and one of `functionPointer` has not. */
export interface SignatureNames {
  function: string;
  parameters: string[];
  /** Whether C's `...` follows the parameters. */
  isVariadic: boolean;
}

export class Signature {
  readonly parameters: Parameter[];
  readonly result: Passing | undefined;
  readonly wasmParameters: WasmType[];
  readonly wasmResults: WasmType[];
  /** How many arguments JavaScript gives, before those for `...`. */
  readonly arity: number;
  readonly isVariadic: boolean;
  /** Whether a call returns `{ result, NAME… }`. */
  readonly hasOuts: boolean;
  /** Whether a call can give an owner. */
  readonly givesOwners: boolean;
  /** For each pointer or result that has a length, the parameter that holds it. */
  readonly lengths = new Map<Passing, Parameter>();

  constructor(parameters: readonly unknown[], result: unknown, names?: SignatureNames) {
    const of = names ? ` of ${names.function}` : "";
    this.parameters = parameters.map((type, index) => {
      const name = names?.parameters[index] ?? `${index + 1}`;
      const passing = passingOf(type, names ? `The argument ${name}${of}` : `Argument ${name}`);
      const isOut = !!passing.options.out;
      if (isOut && (passing.way !== "pointer" || !names || name === RESULT_KEY)) {
        const wanted = `a pointer of bindFunctions that is not called ${RESULT_KEY}, to be out`;
        refuse(passing.where, wanted, passing.type.name);
      }
      return { ...passing, name, isGiven: !isOut, isReturned: isOut, isLength: false };
    });
    this.result = result == null ? undefined : passingOf(result, `The result${of}`);
    const all = [...this.parameters, ...(this.result ? [this.result] : [])];
    for (const passing of all) {
      if (passing.options.owned !== undefined && !names)
        refuse(passing.where, "owned(() => T) outside bindFunctions", passing.type.name);
      if (passing.options.length !== undefined) this.#link(passing, !!names);
    }

    this.isVariadic = !!names?.isVariadic;
    this.arity = this.parameters.filter(({ isGiven }) => isGiven).length;
    this.hasOuts = this.parameters.some(({ isReturned }) => isReturned);
    this.givesOwners = all.some(({ type, options }) => type.kind === "owned" || !!options.owned);
    const { way, wasm } = this.result ?? {};
    this.wasmParameters = [
      ...(way === "indirect" ? (["i32"] as const) : []),
      ...this.parameters.flatMap((parameter) => parameter.wasm ?? []),
      // What `...` stands for is in memory, and its address is the last argument.
      ...(this.isVariadic ? (["i32"] as const) : []),
    ];
    this.wasmResults = way === "indirect" || !wasm ? [] : [wasm];
  }

  /** Whether an out-parameter is room for C to fill, and not a place for one value or pointer. */
  isBuffer(out: Parameter): boolean {
    const length = this.lengths.get(out);
    if (!length) return out.options.elements !== undefined;
    return !(length.way === "pointer" && isPointerType(targetOf(out.type)));
  }

  /**
   * Joins a pointer to its length, and decides who supplies that.
   *
   * | The pointer is              | An integer length is | A length behind a pointer is   |
   * | --------------------------- | -------------------- | ------------------------------ |
   * | an argument                 | filled in            | filled in, and returned        |
   * | a buffer that is out        | given                | given, and trims the buffer    |
   * | the result, or a `T **` out | given                | written by C, and not returned |
   */
  #link(pointer: Passing, isBound: boolean): void {
    const key = pointer.options.length;
    const length = this.parameters.find(({ name }, index) => key === name || key === index);
    const isBehindPointer = length?.way === "pointer";
    const integer: Type | undefined = isBehindPointer ? targetOf(length.type) : length?.type;
    if (pointer.way !== "pointer" || !length || !integer || !integerOf(integer)) {
      fail(
        "INVALID_VALUE",
        `${pointer.where} cannot have ${key} as its length. It must be a pointer, and its length another parameter that is an integer.`,
      );
    }
    if (!isBound && (isBehindPointer || pointer === this.result))
      refuse(pointer.where, "a parameter whose length is an integer, outside bindFunctions", key);
    this.lengths.set(pointer, length);
    length.isLength = true;
    const isArgument = pointer !== this.result && !pointer.options.out;
    if (isArgument) {
      length.isGiven = false;
      length.isReturned = isBehindPointer && !length.options.const;
    } else if (isBehindPointer) {
      length.isGiven = pointer !== this.result && this.isBuffer(pointer as Parameter);
    }
  }
}
