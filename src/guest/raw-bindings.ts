// Lets the bindings that `asc --bindings raw` writes take a struct of the host's in place.
//
// They know nothing of `@unmanaged` classes. For one with plain fields they make a copy from the
// argument's properties, which an address has none of. For any other they insist on an `Internref`,
// a class of their own. So each of their functions is wrapped on both sides:
//
//   the user → outer wrapper → the binding → inner wrapper → the guest
//
// The outer wrapper notes which arguments are addresses, and the inner one puts those back in the
// place of whatever the binding made of them. Strings, arrays and plain objects go as before.

import { slotAround } from "../core/slots.js";
import type { Heap } from "../heap/heap.js";
import { Pointer } from "../pointers/pointer.js";
import { u8 } from "../types/scalars.js";
import { addressOf, isView, TYPE } from "../types/view.js";
import type { ModuleInfo } from "../wasm/module.js";

type Exported = (...values: unknown[]) => unknown;
type Functions = Record<string, unknown>;
type InternrefClass = new (address: number) => object;

/** No block lies below this, so a smaller number is never wrapped in an `Internref`. */
const LOWEST_ADDRESS = 1024;

export function isAssemblyScript({ imports, exports }: ModuleInfo): boolean {
  const hasRuntime = exports.some(({ name }) => name === "__new");
  return hasRuntime || imports.some(({ module, name }) => module === "env" && name === "abort");
}

/**
 * Runs bindings that call `WebAssembly.instantiate` before their first `await`, and gives them what
 * `replace` makes of the instance's exports.
 */
export function withExportsReplaced<Result>(
  run: () => Result,
  replace: (exports: WebAssembly.Exports) => Promise<object>,
): Result {
  const original = WebAssembly.instantiate;
  const patched = async (
    module: WebAssembly.Module,
    imports: WebAssembly.Imports,
  ): Promise<unknown> => {
    const made = await original(module, imports);
    if (!(made instanceof WebAssembly.Instance)) return made;
    return Object.create(made, { exports: { value: await replace(made.exports) } });
  };
  // Where the built-ins are frozen this does nothing, and the bindings work as they would alone.
  Reflect.set(WebAssembly, "instantiate", patched);
  try {
    return run();
  } finally {
    Reflect.set(WebAssembly, "instantiate", original);
  }
}

/** The address of an owner or of a struct's view. Anything else is itself. */
function addressIn(value: unknown): unknown {
  if (value instanceof Pointer) return value.address;
  return isView(value) && value[TYPE].definition.fields ? addressOf(value) : value;
}

/** Whether an address is in an object of AssemblyScript's collector, which has a header before it. */
function mayBeManaged({ store }: Heap, address: number): boolean {
  const slot = store.locked(() => slotAround(store, address));
  const block = slot ? store.blockAt(slot) : undefined;
  return !block || (!block.type && block.address !== address);
}

/** The class `Internref`, found by running a binding that asks whether something is one. */
function findInternref(ask: () => void): InternrefClass | undefined {
  let found: InternrefClass | undefined;
  // `Internref` extends `Number`, and so inherits this for as long as it is there.
  function hasInstance(this: InternrefClass): never {
    found = this;
    throw new TypeError("The class has been found, so the call can stop.");
  }
  Reflect.defineProperty(Number, Symbol.hasInstance, { value: hasInstance, configurable: true });
  try {
    ask();
  } catch {
    // The binding stops at its question, before the guest has run.
  } finally {
    Reflect.deleteProperty(Number, Symbol.hasInstance);
  }
  return found;
}

/** `bindings` is what the generated `instantiate` returned, and `inner` the exports that it was given. */
export function acceptAddresses(heap: Heap, bindings: Functions, inner: Functions): void {
  let Internref: InternrefClass | undefined;
  /** The arguments of the call that a binding is converting. It is empty once the guest runs. */
  let pending: unknown[] | undefined;

  for (const name of ["__pin", "__unpin"]) {
    const managed = inner[name] as Exported | undefined;
    if (managed)
      inner[name] = (address: number) =>
        mayBeManaged(heap, address >>> 0) ? managed(address) : address;
  }

  for (const name of Object.keys(bindings)) {
    const [binding, raw] = [bindings[name], inner[name]] as Exported[];
    if (typeof binding !== "function" || typeof raw !== "function" || binding === raw) continue;
    const enter = (...lowered: unknown[]): unknown => {
      for (const [index, given] of pending?.entries() ?? []) {
        // A binding passes a number on as it is, or as 1 for a `bool`, unless it took it for an object.
        const value = lowered[index];
        if (typeof given !== "number" || typeof value !== "number" || value === 1) continue;
        if (Object.is(value, given) || Number.isNaN(given)) continue;
        if (given) heap.view(u8, given);
        lowered[index] = given;
      }
      pending = undefined;
      return raw(...lowered);
    };
    let needsInternrefs = false;
    const convert = (values: unknown[]): unknown => {
      const isAddress = (value: unknown): boolean =>
        Number.isInteger(value) && Number(value) >= LOWEST_ADDRESS;
      const Wrapper = needsInternrefs ? Internref : undefined;
      pending = values;
      return binding(
        ...values.map((value) =>
          Wrapper && isAddress(value) ? new Wrapper(value as number) : value,
        ),
      );
    };
    inner[name] = enter;
    bindings[name] = (...given: unknown[]): unknown => {
      const values = given.map(addressIn);
      try {
        return convert(values);
      } catch (error) {
        const isRefused = pending === values && `${error}`.includes("internref expected");
        if (!isRefused || needsInternrefs) throw error;
        Internref ??= findInternref(() => convert(values));
        needsInternrefs = true;
        return convert(values);
      } finally {
        pending = undefined;
      }
    };
  }
}
