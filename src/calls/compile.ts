// A function that is written for one signature. It takes the usual arguments: scalars that fit,
// object literals of scalars, short ASCII strings, owners and views. For anything else, and for
// anything wrong, it gives up before the guest has run, and call-guest.ts starts over.
//
// The structs and strings of a call lie together in its frame. That is in the scratch space, if the
// guest's loader has set some aside, and is otherwise a block from `malloc`:
//
//   ┌─────────┬─────────┬────────┬───────────┬───────────┐
//   │ struct  │ struct  │ result │ "text\0"  │ "text\0"  │
//   └─────────┴─────────┴────────┴───────────┴───────────┘

import type { Store, StoreWindow } from "../core/store.js";
import { integerOf, isSigned } from "../ctypes/integers.js";
import { Code } from "../engine/code.js";
import { scratchByStore } from "../heap/guest-exports.js";
import { Pointer } from "../pointers/pointer.js";
import { isA } from "../types/relations.js";
import { f32, f64, i64, u8, u16, u32 } from "../types/scalars.js";
import type { Type } from "../types/type.js";
import { ADDRESS, isView, open, TYPE } from "../types/view.js";
import { unitOf, ViewKind } from "../views/kinds.js";
import { inUnits, leafOf, loadCode, storeCode } from "../views/leaves.js";
import { copyingOf, intakeOf } from "../views/values.js";
import { CallState } from "./call.js";
import { type Callee, callGuest } from "./call-guest.js";
import type { HostFunction } from "./call-host.js";
import { lift, liftAt } from "./lift.js";
import { type Passing, targetOf, type WasmFunction } from "./passing.js";
import { addressOfReference, isReference } from "./pointers.js";
import { restoreStack, stackOf } from "./stack.js";

/** What `malloc` guarantees of a frame, and so the most that a part of one may ask for. */
const FRAME_ALIGNMENT = 8;
const LARGEST_FRAME = 1024;
/** Past this length `TextEncoder` is faster than a loop. */
const LONGEST_STRING = 128;
const GIVE_UP = "break usual";

/** The scalar that wasm passes for a struct that holds only one. */
function scalarOf({ wasm, type }: Passing): Type {
  if (wasm !== "i32") return wasm === "f32" ? f32 : wasm === "f64" ? f64 : i64;
  return type.size === 1 ? u8 : type.size === 2 ? u16 : u32;
}

class CallWriter {
  readonly #code = new Code();
  readonly #callee: Callee;
  /** The bytes of the frame that its structs take. */
  #size = 0;
  /** Statements that run before there is a frame. They may add to `size`. */
  #checks = "";
  /** Statements that copy strings to the frame, and then those that copy object literals. */
  #strings = "";
  #literals = "";
  /** Statements that replace each literal that has been copied by that copy, so no getter runs twice. */
  #readBack = "";
  /** Statements that run last, when no getter can free what they have checked. */
  #references = "";
  #hasFrame = false;

  constructor(callee: Callee) {
    this.#callee = callee;
  }

  write(fixed: WasmFunction | undefined): HostFunction | undefined {
    const code = this.#code;
    const { store, signature, find } = this.#callee;
    const { parameters, result } = signature;
    const names = parameters.map((_, index) => `given${index}`);
    const wasm = parameters.map((parameter, index) => this.#lower(parameter, index));
    const resultAt =
      result?.way === "indirect" || result?.way === "unwrapped" ? this.#place(result.type) : 0;
    if (wasm.includes(undefined) || resultAt === undefined) return undefined;
    if (result?.way === "indirect") wasm.unshift(`frame + ${resultAt}`);

    const [heap, callee] = [code.constant(store), code.constant(this.#callee)];
    const general = code.constant(callGuest);
    const stack = stackOf(store);
    const target = fixed ? code.constant(fixed) : `${code.constant(find)}()`;
    const invocation = `returned = target(${wasm});`;
    const body = `
      ${this.#strings}
      ${this.#literals}
      ${this.#references}
      let returned;
      ${
        stack
          ? `const level = ${code.constant(stack.save)}();
            try { ${invocation} } catch (error) {
              throw ${code.constant(restoreStack)}(${code.constant(stack)}, level, error);
            }`
          : invocation
      }
      ${result ? this.#lift(result, resultAt) : "return;"}`;
    return code.run(`
      return function call(${names}) {
        if (arguments.length !== ${names.length}) return ${general}(${callee}, [...arguments]);
        usual: if (${heap}.isDisposed === false) {
          const target = ${target};
          let size = ${this.#size};
          ${this.#checks}
          ${this.#hasFrame ? this.#inFrame(body) : body}
        }
        return ${general}(${callee}, [${names}]);
      };`);
  }

  /** Runs `body` with `frame`, the address of `size` bytes. */
  #inFrame(body: string): string {
    const code = this.#code;
    const { store, signature } = this.#callee;
    const { result } = signature;
    // A view that C returns of an argument must die with the call, and only a block's views can.
    const returnsView =
      result?.way === "pointer" &&
      !targetOf(result.type).isText &&
      targetOf(result.type).kind !== "opaque";
    const scratch = returnsView ? undefined : scratchByStore.get(store);
    if (scratch) {
      const next = `${code.constant(scratch)}.next`;
      return `
        const frame = ${next};
        if (frame + size > ${scratch.end}) ${GIVE_UP};
        ${next} = frame + ((size + ${FRAME_ALIGNMENT - 1}) & ${-FRAME_ALIGNMENT});
        try { ${body} } finally { ${next} = frame; }`;
    }
    const { malloc, free } = store.allocator;
    return `
      const frame = ${code.constant(malloc)}(size) >>> 0;
      if (frame === 0) ${GIVE_UP};
      try { ${body} } finally {
        if (${code.constant(store)}.isDisposed === false) ${code.constant(free)}(frame);
      }`;
  }

  /** The offset of a struct in the frame. */
  #place({ size, align }: Type): number | undefined {
    const offset = this.#size;
    this.#size += Math.ceil((size || 1) / FRAME_ALIGNMENT) * FRAME_ALIGNMENT;
    this.#hasFrame = true;
    return align > FRAME_ALIGNMENT || this.#size > LARGEST_FRAME ? undefined : offset;
  }

  /** Declares `window`, which covers the frame even if memory has just grown. */
  #openWindow(): string {
    const code = this.#code;
    const heap = code.constant(this.#callee.store);
    return `let window = ${heap}.windows.gap;
      if (window.u8.length < frame + size) window = ${code.constant(windowUpTo)}(${heap}, frame + size);`;
  }

  /** Copies the struct `given` to the frame if the condition `isCopied` holds, and runs `then`. */
  #copy(type: Type, given: string, offset: number, then: string, isCopied = "true"): void {
    const code = this.#code;
    const address = `frame + ${offset}`;
    const [callee, wanted] = [code.constant(this.#callee), code.constant(type)];
    const giveUp = `
      if (${code.constant(copyView)}(${callee}.store, ${wanted}, value, ${address})) break copied;
      ${given} = value;
      ${this.#readBack}
      ${GIVE_UP}`;
    const { checks, stores, isWhole } = intakeOf(code, type, giveUp);
    const copy = `${code.constant(liftAt)}(${callee}, ${wanted}, ${address})`;
    this.#readBack += `if (${isCopied}) ${given} = ${copy};`;
    this.#checks += `if (${given} === undefined) ${GIVE_UP};`;
    this.#literals += `if (${isCopied}) {
      const address = ${address};
      copied: {
        let value = ${given};
        ${checks}
        ${this.#openWindow()}
        ${isWhole ? "" : `window.u8.fill(0, address, address + ${type.size});`}
        ${stores}
      }
      ${then}
    }`;
  }

  /** The expression that wasm is given for a parameter. Nothing if only call-guest.ts can pass it. */
  #lower(passing: Passing, index: number): string | undefined {
    const { type, way, options } = passing;
    const [given, lowered] = [`given${index}`, `lowered${index}`];
    if (way === "scalar") {
      const leaf = leafOf(this.#code, type);
      if (leaf) this.#checks += `if (!(${leaf.accepts(given)})) ${GIVE_UP};`;
      return leaf && (leaf.encode?.(given) ?? given);
    }
    if (way === "function" || type.kind === "owned" || options.taken || options.freed)
      return undefined;
    this.#checks += `let ${lowered} = 0;`;
    if (way === "pointer") return this.#lowerPointer(passing, given, lowered);
    const offset = type.kind === "struct" && passing.wasm ? this.#place(type) : undefined;
    if (offset === undefined) return undefined;
    const spot = { base: "address", unit: 1, offset: 0 };
    const unwrapping = `${this.#openWindow()} ${lowered} = ${loadCode(scalarOf(passing), spot)};`;
    this.#copy(type, given, offset, way === "indirect" ? `${lowered} = address;` : unwrapping);
    return lowered;
  }

  #lowerPointer(
    { type, options, where }: Passing,
    given: string,
    lowered: string,
  ): string | undefined {
    if (options.elements !== undefined) return undefined;
    const code = this.#code;
    const target = targetOf(type);
    const call = new CallState(this.#callee);
    const resolve = (value: unknown): number => addressOfReference(call, type, value, where);
    const isPlain = `${given}IsPlain`;
    if (target.kind === "chars" && !target.size) {
      this.#hasFrame = true;
      this.#checks += `
        const ${isPlain} = typeof ${given} === "string";
        if (${isPlain}) {
          if (${given}.length > ${LONGEST_STRING}) ${GIVE_UP};
          ${lowered} = size;
          size += ${given}.length + 1;
        }`;
      this.#strings += `if (${isPlain}) {
        ${this.#openWindow()}
        const bytes = window.u8;
        const start = (${lowered} + frame) >>> 0;
        const length = ${given}.length;
        // A NUL less one is negative, so it sets the high bits too.
        let bits = 0;
        for (let index = 0; index < length; index++) {
          const unit = ${given}.charCodeAt(index);
          bits |= unit | (unit - 1);
          bytes[start + index] = unit;
        }
        if (bits >>> 7 !== 0) ${GIVE_UP};
        bytes[start + length] = 0;
        ${lowered} = start;
      }`;
    } else {
      const isCopied = target.kind === "struct" && options.const && !target.definition.allocate;
      const offset = isCopied && target.size < LARGEST_FRAME / 4 ? this.#place(target) : undefined;
      const isLiteral = `${given} != null && Object.getPrototypeOf(${given}) === Object.prototype`;
      this.#checks += `const ${isPlain} = ${offset === undefined ? false : isLiteral};`;
      if (offset !== undefined) this.#copy(target, given, offset, `${lowered} = address;`, isPlain);
    }
    this.#checks += `if (!${isPlain} && !${code.constant(isReference)}(${given})) ${GIVE_UP};`;
    this.#references += `if (!${isPlain}) ${lowered} = ${code.constant(resolve)}(${given});`;
    return lowered;
  }

  /** Statements that return the result. */
  #lift(result: Passing, offset: number): string {
    const code = this.#code;
    const callee = this.#callee;
    const { type, way, wasm } = result;
    const general = (value: string): string =>
      `${code.constant(lift)}(${code.constant(callee)}, ${code.constant(result)}, ${value})`;
    if (way === "scalar") {
      const leaf = leafOf(code, type);
      if (!leaf) return `return ${general("returned")};`;
      return `const raw = ${narrow(leaf.raw, "returned")}; return ${leaf.decode?.("raw") ?? "raw"};`;
    }
    const unit = unitOf(type);
    const copying = wasm && copyingOf(code, type, { base: "at", unit, offset: 0 });
    if (!copying)
      return `return ${general(way === "indirect" ? `frame + ${offset}` : "returned")};`;
    const spot = { base: "address", unit: 1, offset: 0 };
    const scalar = scalarOf(result);
    // The copying returns nothing for a value that a plain object cannot hold exactly, such as NaN.
    return `
      const address = frame + ${offset};
      ${this.#openWindow()}
      ${way === "unwrapped" ? `${storeCode(scalar, spot, "returned")};` : ""}
      return ${code.constant(compileCopier(type))}(window, ${inUnits("address", unit)})
        ?? ${code.constant(liftAt)}(${code.constant(callee)}, ${code.constant(type)}, address);`;
  }
}

/** Copies a `type` to an address from a view or an owner of one. Returns whether it was given that. */
function copyView(store: Store, type: Type, value: unknown, address: number): boolean {
  const view: unknown = value instanceof Pointer ? value.value : value;
  if (!isView(view) || !isA(view[TYPE], type)) return false;
  const [{ data }, start] = [open(view), view[ADDRESS]];
  store.reach(address + type.size);
  for (let at = 0; at < type.size; at++)
    store.data.setUint8(address + at, data.getUint8(start + at));
  return true;
}

function windowUpTo(store: Store, end: number): StoreWindow {
  store.reach(end);
  return store.windows.at(store.windows.outsideSlot);
}

/** Wasm returns every integer signed, and C may leave junk above the bits of a narrow one. */
function narrow(scalar: Type, value: string): string {
  if (!integerOf(scalar)) return value;
  if (scalar.size === 8) return isSigned(scalar) ? value : `BigInt.asUintN(64, ${value})`;
  const spare = 32 - 8 * scalar.size;
  return `${value} << ${spare} ${isSigned(scalar) ? ">>" : ">>>"} ${spare}`;
}

function compileCopier(type: Type): unknown {
  const code = new Code();
  const copying = copyingOf(code, type, { base: "at", unit: unitOf(type), offset: 0 });
  return code.run(`return function copy(window, at) { ${copying} };`);
}

/**
 * A faster function than `callGuest` with the same results, if there can be one. `fixed` is the
 * guest's function, where that cannot change. In debug mode each temporary needs guards of its own.
 */
export function compileCall(callee: Callee, fixed?: WasmFunction): HostFunction | undefined {
  const { store, signature } = callee;
  const isPlain = !signature.lengths.size && !signature.hasOuts && !signature.isVariadic;
  const isAllowed = store.hasPlainNotes && store.viewKind !== ViewKind.Stock;
  if (!isAllowed || !isPlain || signature.givesOwners) return undefined;
  return new CallWriter(callee).write(fixed);
}
