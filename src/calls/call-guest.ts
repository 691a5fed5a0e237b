// A call from JavaScript into a guest, for any signature and any arguments. compile.ts has a faster
// way for the usual ones, and comes here for all others.

import { beforeTerminator } from "../encodings/text.js";
import { allocate, allocateArray } from "../pointers/allocate.js";
import { Owned } from "../pointers/owned.js";
import { checkInteger, fail } from "../types/error.js";
import { u8 } from "../types/scalars.js";
import type { Type } from "../types/type.js";
import { type Caller, CallState } from "./call.js";
import { lift, liftAt, liftElements, liftOwned, storeUnwrapped } from "./lift.js";
import { lower, lowerPointee, lowerScalar } from "./lower.js";
import type { Free, OwnedValues } from "./ownership.js";
import {
  isPointerType,
  type Passing,
  targetOf,
  type WasmFunction,
  type WasmValue,
} from "./passing.js";
import { isString, lendValue, strideOf } from "./pointers.js";
import { type Parameter, RESULT_KEY, type Signature } from "./signature.js";
import { restoreStack, stackOf } from "./stack.js";
import { lowerVariadic } from "./variadic.js";

/** How a result or an out-parameter that is `owned` is freed. */
export interface Disposal {
  /** The `Free` for one call. It is given the argument for the option `context`, if there is one. */
  freeWith(context: unknown): Free;
  /** The same, for a struct or an integer as opposed to a pointer. */
  valuesWith(context: unknown): OwnedValues;
}

/** One of the guest's functions, and all that calling it takes. */
export interface Callee extends Caller {
  signature: Signature;
  /** What messages call it. */
  name(): string;
  /** It is asked at each call, since an entry of the table can change. */
  find(): WasmFunction;
  disposals?: Map<Passing, Disposal>;
}

class GuestCall extends CallState {
  readonly #callee: Callee;
  readonly #signature: Signature;
  /** By the parameter's index: what JavaScript gave, and what wasm gets. */
  readonly #given: unknown[] = [];
  readonly #lowered: (WasmValue | undefined)[] = [];
  /** The value that each length has when the call begins. */
  #lengths: Map<Parameter, number> | undefined = undefined;
  /** The blocks that C fills, and that become owners if it returns. */
  #filled: Map<Passing, [Owned, OwnedValues]> | undefined = undefined;

  constructor(callee: Callee) {
    super(callee);
    this.#callee = callee;
    this.#signature = callee.signature;
  }

  run(target: WasmFunction, values: unknown[]): unknown {
    const { result, isVariadic, arity } = this.#signature;
    for (const value of values) this.noteIfInside(value);
    const wasm = this.#lowerAll(values);
    if (isVariadic) wasm.push(lowerVariadic(this, values.slice(arity), this.#callee.name()));
    const isInBlock =
      result?.way === "indirect" || (result?.options.owned && result.way !== "pointer");
    const block = isInBlock ? this.#blockFor(result, result.type) : 0;
    if (result?.way === "indirect") wasm.unshift(block);
    this.handOver();

    const stack = stackOf(this.store);
    const level = stack?.save();
    let returned: WasmValue;
    try {
      returned = target(...(wasm as never[])) as WasmValue;
    } catch (error) {
      throw restoreStack(stack, level, error);
    }

    if (this.lent) this.copyBack();
    if (result && block && result.way !== "indirect") storeUnwrapped(this, result, block, returned);
    if (result?.way === "indirect") returned = block;
    if (this.#signature.hasOuts) return this.#liftAll(returned);
    return result && this.#liftResult(result, returned);
  }

  #lowerAll(values: unknown[]): WasmValue[] {
    const { parameters } = this.#signature;
    const lowered = this.#lowered;
    let next = 0;
    for (const [index, parameter] of parameters.entries()) {
      if (!parameter.isGiven) continue;
      this.#given[index] = values[next++];
      lowered[index] = this.#lowerGiven(parameter, this.#given[index]);
    }
    for (const [index, parameter] of parameters.entries()) {
      if (parameter.isLength) lowered[index] = this.#lowerLength(parameter);
      else if (!parameter.isGiven) lowered[index] = this.#lowerOut(parameter);
    }
    return lowered.filter((value) => value !== undefined);
  }

  #lowerGiven(parameter: Parameter, value: unknown): WasmValue | undefined {
    const { where } = parameter;
    if (parameter.isLength) {
      this.#setLength(
        parameter,
        checkInteger(typeof value === "bigint" ? Number(value) : value, where),
      );
      return undefined;
    }
    const lengthParameter = this.#signature.lengths.get(parameter);
    if (!lengthParameter) return lower(this, parameter, value);
    const { address, length } = lowerPointee(this, parameter, value);
    if (length === undefined) {
      fail(
        "INVALID_VALUE",
        `${where} needs a length, and an address has none. Pass heap.viewArray(T, address, length).`,
      );
    }
    // A null pointer stands for an array that is left out, whatever length the others have.
    if (address) this.#setLength(lengthParameter, length);
    return address;
  }

  #setLength(parameter: Parameter, length: number): void {
    this.#lengths ??= new Map();
    const other = this.#lengths.get(parameter) ?? length;
    if (other !== length) {
      fail(
        "INVALID_VALUE",
        `${parameter.where} is the length of several arrays, but one has ${other} elements and another ${length}.`,
      );
    }
    this.#lengths.set(parameter, length);
  }

  #lowerLength(parameter: Parameter): WasmValue {
    const { type, way, where } = parameter;
    const length = this.#lengths?.get(parameter) ?? 0;
    if (way !== "pointer") return lowerScalar(type, length, where);
    return lendValue(this, targetOf(type), length, where).address;
  }

  /** The number of elements that an out-parameter has room for. */
  #capacityOf(out: Parameter): number {
    const length = this.#signature.lengths.get(out);
    return length ? (this.#lengths?.get(length) ?? 0) : (out.options.elements as number);
  }

  #lowerOut(out: Parameter): number {
    const target = targetOf(out.type);
    if (!this.#signature.isBuffer(out)) return this.#blockFor(out, target);
    const [element, scale] = target.size ? [target, 1] : [u8, strideOf(target)];
    const length = Math.max(this.#capacityOf(out) * scale, 1);
    return this.hold(allocateArray(this.store, element, length, this.entry));
  }

  #contextOf({ options }: Passing): unknown {
    const index = this.#signature.parameters.findIndex(({ name }) => name === options.context);
    return this.#given[index];
  }

  /** A zeroed block for C to write a result or an out-parameter to. */
  #blockFor(passing: Passing, type: Type): number {
    const disposal = isPointerType(type) ? undefined : this.#callee.disposals?.get(passing);
    if (!disposal) return this.hold(allocate(this.store, type, undefined, this.entry));
    const values = disposal.valuesWith(this.#contextOf(passing));
    const owner = values.allocate(this.store, this.entry);
    this.#filled ??= new Map();
    this.#filled.set(passing, [owner, values]);
    return this.hold(owner);
  }

  /** The owner of a block that C has filled, if it is to have one. */
  #ownerOf(passing: Passing): Owned | undefined {
    const [owner, values] = this.#filled?.get(passing) ?? [];
    return owner && values?.arm(this.keep(owner));
  }

  /** The length of a result or an out-parameter, now that C has returned. */
  #lengthOf(passing: Passing): number | undefined {
    const length = this.#signature.lengths.get(passing);
    if (length?.way !== "pointer") return length && (this.#lengths?.get(length) ?? 0);
    const address = this.#lowered[this.#signature.parameters.indexOf(length)] as number;
    return Number(liftAt(this, targetOf(length.type), address));
  }

  #liftResult(result: Passing, value: WasmValue): unknown {
    if (result.way !== "pointer") return this.#ownerOf(result) ?? lift(this, result, value);
    return this.#liftPointer(result, result.type, Number(value) >>> 0);
  }

  #liftPointer(passing: Passing, type: Type, address: number): unknown {
    const length = this.#lengthOf(passing);
    const free = this.#callee.disposals?.get(passing)?.freeWith(this.#contextOf(passing));
    if (free) return liftOwned(this, type, address, free, length);
    return !address && length !== undefined
      ? null
      : lift(this, { ...passing, type }, address, length);
  }

  #liftOut(out: Parameter, address: number): unknown {
    const target = targetOf(out.type);
    if (out.isLength || !this.#signature.isBuffer(out)) {
      if (!isPointerType(target)) return this.#ownerOf(out) ?? liftAt(this, target, address);
      return this.#liftPointer(out, target, this.store.load(address));
    }
    // A function that was given too little room may report how much it would have needed.
    const capacity = this.#capacityOf(out);
    let length = Math.min(this.#lengthOf(out) ?? capacity, capacity);
    if (isString(target)) {
      const unit = strideOf(target);
      length = beforeTerminator(this.store.bytes(address, length * unit), unit).length / unit;
    }
    return liftElements(this, target, address, length, true);
  }

  /** If one part cannot be read, the others are still read so that what they own is freed. */
  #liftAll(returned: WasmValue): object {
    const { parameters, result } = this.#signature;
    const entries: [string, unknown][] = [];
    const errors: unknown[] = [];
    const add = (key: string, read: () => unknown): void => {
      try {
        entries.push([key, read()]);
      } catch (error) {
        errors.push(error);
      }
    };
    if (result) add(RESULT_KEY, () => this.#liftResult(result, returned));
    for (const [index, out] of parameters.entries()) {
      if (out.isReturned) add(out.name, () => this.#liftOut(out, this.#lowered[index] as number));
    }
    if (!errors.length) return Object.fromEntries(entries);
    for (const [, value] of entries) if (value instanceof Owned) value.dispose();
    throw errors[0];
  }
}

export function callGuest(callee: Callee, values: unknown[]): unknown {
  const { arity, isVariadic } = callee.signature;
  if (isVariadic ? values.length < arity : values.length !== arity) {
    const count = `${isVariadic ? "at least " : ""}${arity} argument${arity === 1 ? "" : "s"}`;
    fail("INVALID_VALUE", `${callee.name()} takes ${count}, not ${values.length}.`);
  }
  callee.store.checkOpen();
  const target = callee.find();
  const call = new GuestCall(callee);
  try {
    return call.run(target, values);
  } finally {
    call.end();
  }
}
