// Finds a C function among the exports of an instance, an Emscripten module or a published library.

import type { Store } from "../core/store.js";
import { isWasmFunction } from "../heap/guest-allocator.js";
import { exportedValue, guestsByStore } from "../heap/guest-exports.js";
import type { WasmFunction } from "./passing.js";

/** The properties under which loaders keep the object that has the functions. */
const HOLDERS = ["exports", "instance", "module", "library"];

/** The key that one of Emscripten's lazy wrappers reads from the instance's exports. */
const WRAPPED_KEY = /(?:\basm|\bwasmExports)(?:["']\])?(?:\[["'](\w+)["']\]|\.(\w+))/;

export class GuestExports {
  /** The objects to look in, the one that was given first. */
  readonly sources: object[];
  /** The instance's own exports, where they are known. */
  readonly #raw: unknown;

  constructor(store: Store, given: object) {
    const guest = guestsByStore.get(store);
    const sources = new Set([given]);
    for (const source of sources) {
      for (const holder of HOLDERS) {
        // An instance keeps its exports behind a getter.
        const isInstance = source instanceof WebAssembly.Instance && holder === "exports";
        const inner = isInstance ? source.exports : exportedValue(source, holder);
        if (typeof inner === "object" && inner) sources.add(inner);
      }
    }
    if (guest?.library && sources.has(guest.library)) sources.add(guest.exports);
    this.sources = [...sources];
    this.#raw = guest?.exports ?? exportedValue(given, "asm");
  }

  /** Emscripten puts an underscore before C's names, and has functions of its own without one. */
  find(name: string): WasmFunction | undefined {
    for (const source of this.sources) {
      const [plain, prefixed] = [name, `_${name}`].map((key) => exportedFunctionIn(source, key));
      const isEmscripten = "calledRun" in source || "HEAPU8" in source;
      const found = isEmscripten ? prefixed : (plain ?? prefixed);
      if (found) return found;
    }
    return undefined;
  }

  /** The wasm function that `found` is or calls, whose types can be checked. */
  wasmBehind(name: string, found: WasmFunction): WasmFunction | undefined {
    if (isWasmFunction(found)) return found;
    const [, quoted, dotted] = WRAPPED_KEY.exec(`${found}`) ?? [];
    const raw = exportedValue(this.#raw, quoted ?? dotted ?? name);
    return isWasmFunction(raw) ? (raw as WasmFunction) : undefined;
  }
}

/** Bindings may inherit from the exports. What every object inherits is no export. */
function exportedFunctionIn(source: object | null, key: string): WasmFunction | undefined {
  if (!source || source === Object.prototype) return undefined;
  if (!Object.hasOwn(source, key)) return exportedFunctionIn(Object.getPrototypeOf(source), key);
  const value = exportedValue(source, key);
  return typeof value === "function" ? (value as WasmFunction) : undefined;
}
