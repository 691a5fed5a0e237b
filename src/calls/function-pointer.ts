import type { EntryPoint } from "../core/sites.js";
import { stampOf } from "../core/slots.js";
import type { Store } from "../core/store.js";
import { storeOf } from "../ctypes/family.js";
import { keepFrame } from "../engine/tricks.js";
import { isWasmFunction } from "../heap/guest-allocator.js";
import { Heap } from "../heap/heap.js";
import type { Draft, PendingEntries } from "../pointers/draft.js";
import type { Owned } from "../pointers/owned.js";
import { checkPointer, Pointer } from "../pointers/pointer.js";
import { checkAddress, fail, refuse } from "../types/error.js";
import type { Callback, CallbackType, FunctionType } from "../types/infer.js";
import { checkType, Type } from "../types/type.js";
import { ADDRESS, open, type ViewState } from "../types/view.js";
import type { CallState, FunctionTable } from "./call.js";
import { type Callee, callGuest } from "./call-guest.js";
import type { HostFunction } from "./call-host.js";
import { compileCall } from "./compile.js";
import { Entries, tableOf } from "./entries.js";
import type { GuestFunction } from "./infer.js";
import { trackers } from "./ownership.js";
import type { WasmFunction } from "./passing.js";
import { Signature } from "./signature.js";
import { hasShape, shapeOf } from "./trampoline.js";

/** What reading a function pointer gave, so that it can be stored again. */
interface FunctionOrigin {
  store: Store;
  index: number;
  signature: Signature;
  /** If the entry is one of JavaScript's. Another field gets an entry of its own for it. */
  target?: HostFunction;
}

const signatures = /* @__PURE__ */ new WeakMap<Type, Signature>();
const origins = /* @__PURE__ */ new WeakMap<object, FunctionOrigin>();

function signatureOf(type: Type): Signature {
  const { alike = type } = checkType(type, "The type").definition;
  return signatures.get(alike) ?? refuse("The type", "a functionPointer", type.name);
}

function checkShape(given: Signature, type: Type, where: string): void {
  const [has, wanted] = [given, signatureOf(type)].map(shapeOf);
  if (has !== wanted)
    fail(
      "TYPE_MISMATCH",
      `${where} must be a ${type.name}. In wasm that is ${wanted}, not ${has}.`,
    );
}

/** Refuses a wasm function whose types are not those of a signature. A result may be ignored. */
function checkWasm(type: Type, wasm: WasmFunction, where: string): void {
  // A loader's wrapper around an export has no types to check.
  if (!isWasmFunction(wasm)) return;
  const signature = signatureOf(type);
  const { wasmParameters } = signature;
  if (wasm.length !== wasmParameters.length) {
    fail(
      "TYPE_MISMATCH",
      `${where} has ${wasm.length} parameters in wasm, and a ${type.name} has ${wasmParameters.length}.`,
    );
  }
  if (hasShape(wasm, signature)) return;
  const ignored = signature.result ? [] : (["i32", "i64", "f32", "f64"] as const);
  if (ignored.some((result) => hasShape(wasm, { wasmParameters, wasmResults: [result] }))) return;
  fail(
    "TYPE_MISMATCH",
    `${where} has other types in wasm than a ${type.name}, which is ${shapeOf(signature)}.`,
  );
}

/** A function that is made in passing is compiled only once it has been called this often. */
const CALLS_BEFORE_COMPILING = 100;

/** The exports that have a compiled callable, so that making one in a loop does not compile each. */
const compiledTargets = /* @__PURE__ */ new WeakSet<WasmFunction>();

function wrap(
  store: Store,
  type: Type,
  find: () => WasmFunction,
  fixed?: WasmFunction,
): HostFunction {
  const callee: Callee = {
    store,
    table: TABLE,
    entry: call,
    usesHandles: false,
    signature: signatureOf(type),
    name: () => `A ${type.name}`,
    find,
  };
  let calls = 0;
  let compiled: HostFunction | undefined;
  function call(...values: unknown[]): unknown {
    if (compiled) return compiled(...values);
    if (++calls === CALLS_BEFORE_COMPILING) compiled = compileCall(callee, fixed);
    return keepFrame(callGuest(callee, values));
  }
  if (!fixed || !isWasmFunction(fixed) || compiledTargets.has(fixed)) return call;
  compiledTargets.add(fixed);
  return compileCall(callee, fixed) ?? call;
}

/** The table is first needed by a call, so that a struct can be read and printed without one. */
function functionAt(store: Store, type: Type, index: number): HostFunction | null {
  if (!index) return null;
  const place = (store.fieldResources as Entries | undefined)?.placeAt(index);
  const use = place?.use;
  let checked: unknown;
  const call = wrap(store, type, () => {
    if (place && (!use || place.use !== use))
      fail("USE_AFTER_FREE", `The callback at index ${index} has been disposed.`);
    const table = tableOf(store);
    const found = index < table.length && table.get(index);
    if (!found) fail("INVALID_ADDRESS", `The guest's table has no function at index ${index}.`);
    if (found !== checked) checkWasm(type, found, `The function at index ${index}`);
    checked = found;
    return found;
  });
  origins.set(call, {
    store,
    index,
    signature: use?.signature ?? signatureOf(type),
    target: use?.target,
  });
  return call;
}

/** An index that is in the table already, or a function that has yet to get one. */
function resolveFunction(
  store: Store,
  type: Type,
  value: unknown,
  where: string,
): number | HostFunction {
  if (value === null || typeof value === "number") return checkAddress(value ?? 0);
  if (typeof value !== "function") {
    const wanted = "a function, an owner from callback(), an index in the table or null";
    const owner = checkPointer(store, value, Pointer<Type>, where, wanted);
    const use = owner.type.kind === "foreign" && Entries.of(store).placeAt(owner.address)?.use;
    checkShape(use ? use.signature : refuse(where, wanted, value), type, where);
    return owner.address;
  }
  const origin = origins.get(value);
  if (origin?.store !== store) {
    checkWasm(type, value as WasmFunction, where);
    return value as HostFunction;
  }
  checkShape(origin.signature, type, where);
  return origin.target ?? origin.index;
}

function enter(
  store: Store,
  type: Type,
  target: HostFunction,
  entry: EntryPoint,
  usesHandles = false,
): Owned {
  const use = { signature: signatureOf(type), target, table: TABLE, usesHandles };
  return Entries.of(store).add(type.name, use, entry);
}

function tableIndexOf(call: CallState, type: Type, value: unknown, where: string): number {
  const { store } = call;
  const origin = origins.get(value as object);
  const resolved = resolveFunction(store, type, value, where);
  if (typeof resolved === "number") return resolved;
  if (origin?.store === store && Entries.of(store).placeAt(origin.index)?.use?.target === resolved)
    return origin.index;
  if (!call.mayCopy)
    refuse(where, "an owner from callback(), since nothing would own a new entry", value);
  return call.hold(enter(store, type, resolved, call.entry, call.usesHandles));
}

/** @internal */
export const TABLE: FunctionTable = { indexOf: tableIndexOf, functionAt };

/** The functions of a draft, which get their entries all together or not at all. */
class PendingFunctions implements PendingEntries {
  readonly fields = new Map<number, [type: Type, target: HostFunction]>();
  readonly #owners = new Map<number, Owned>();
  readonly #store: Store;
  readonly #data: DataView;

  constructor(store: Store, data: DataView) {
    this.#store = store;
    this.#data = data;
  }

  prepare(entry: EntryPoint, slot?: number): void {
    const store = this.#store;
    try {
      for (const [offset, [type, target]] of this.fields) {
        const owner = enter(store, type, target, entry);
        this.#owners.set(offset, owner);
        this.#data.setUint32(offset, owner.address, true);
      }
    } catch (error) {
      for (const owner of this.#owners.values()) owner.dispose();
      if (slot) store.free(slot, stampOf(store, slot));
      throw error;
    }
  }

  commit(address: number): void {
    for (const [offset, owner] of this.#owners)
      Entries.of(this.#store).give(address + offset, owner);
  }
}

/**
 * `Result (*)(Parameters…)`. It reads as a function that calls the guest's, or `null`. A JavaScript
 * function that is assigned to it gets an entry in the guest's table, which the field owns.
 */
export function functionPointer<
  const Parameters extends readonly Type[],
  Result extends Type | null = null,
>(parameters: Parameters, result?: Result): FunctionType<Parameters, Result> {
  if (!Array.isArray(parameters)) refuse("The parameters", "an array of types", parameters);
  const signature = new Signature(parameters, result);
  const types = signature.parameters.map((parameter) => parameter.type);
  const type: Type = new Type({
    kind: "function",
    name: () => `${result?.name ?? "void"}(*)(${types.map(({ name }) => name).join(", ")})`,
    size: 4,
    align: 4,
    signature: [signature.result?.type, ...types],
    read: (data, address, services) =>
      functionAt(storeOf(services), type, data.getUint32(address, true)),
    copy: (data, address) => data.getUint32(address, true),
    write(data, address, value, where, given) {
      const draft = given as Draft;
      const resolved = resolveFunction(draft.store, type, value, where);
      if (typeof resolved === "number") return data.setUint32(address, resolved, true);
      draft
        .usePending(() => new PendingFunctions(draft.store, data))
        .fields.set(address, [type, resolved]);
    },
    destroy(field) {
      const view = field as ViewState;
      storeOf(open(view).services).fieldResources?.release(view[ADDRESS], type.size, false);
    },
    layout: () => ({ kind: "scalar", isFunction: true }),
  });
  signatures.set(type, signature);
  return type as FunctionType<Parameters, Result>;
}

/** @internal */
export function storeOfHeap(heap: unknown): Store {
  if (!(heap instanceof Heap)) refuse("The first argument", "a heap", heap);
  trackers.set(heap.store, heap.tracker);
  return heap.store;
}

/**
 * Puts a JavaScript function in the guest's table. The owner's `address` is what C takes as the
 * function pointer, and disposing it gives the entry back.
 */
export function callback<Parameters extends readonly Type[], Result extends Type | null>(
  heap: Heap,
  type: FunctionType<Parameters, Result>,
  target: NoInfer<Callback<Parameters, Result>>,
): Owned<CallbackType<Parameters, Result>> {
  const store = storeOfHeap(heap);
  signatureOf(type);
  if (typeof target !== "function") refuse("The last argument of callback", "a function", target);
  checkWasm(type, target as WasmFunction, "The function");
  return keepFrame(enter(store, type, target as HostFunction, callback)) as never;
}

/**
 * One of the guest's functions, given as its export or its index in the table, with C's signature.
 * Structs go by value. A plain value or a function that is passed for a pointer lasts for the call.
 */
export function callable<Parameters extends readonly Type[], Result extends Type | null>(
  heap: Heap,
  type: FunctionType<Parameters, Result>,
  target: WebAssembly.ExportValue | number,
): GuestFunction<Parameters, Result> {
  const store = storeOfHeap(heap);
  signatureOf(type);
  if (typeof target === "number") {
    return (functionAt(store, type, checkAddress(target)) ??
      fail("INVALID_ADDRESS", "Index 0 is the null pointer.")) as never;
  }
  if (typeof target !== "function")
    refuse("The last argument of callable", "an exported function or an index", target);
  const fixed = target as WasmFunction;
  checkWasm(type, fixed, "The function");
  return wrap(store, type, () => fixed, fixed) as never;
}
