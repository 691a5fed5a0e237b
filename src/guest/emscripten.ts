// One call from Emscripten's factory to a module whose malloc is a new heap.

import { siteAbove } from "../core/sites.js";
import type { HeapOptions } from "../heap/create.js";
import { guestsByStore } from "../heap/guest-exports.js";
import type { Heap } from "../heap/heap.js";
import { checkOptions } from "../types/arguments.js";
import { fail, HeapError, refuse } from "../types/error.js";
import {
  functionsOf,
  type GuestSource,
  giveTable,
  HEAP_OPTIONS,
  heapFor,
  type Prepared,
  prepareGuest,
  withHeap,
} from "./prepare.js";
import { type Sanitized, type SanitizeOptions, startChecks, wantsSanitizer } from "./sanitize.js";
import { withStack } from "./unwind.js";

export interface EmscriptenGuest<Module> extends Sanitized {
  heap: Heap;
  /** What the factory made. */
  module: Module;
}

const NOT_ON_THE_HEAP =
  "The factory did not load the guest on the heap. Pass it the settings that it is given, and keep instantiateWasm in -sINCOMING_MODULE_JS_API. With -sSTRICT, that takes -sINCOMING_MODULE_JS_API=instantiateWasm.";

type Receiver = (instance: WebAssembly.Instance, module: WebAssembly.Module) => void;

/** With `-sIMPORTED_MEMORY` the JavaScript keeps the memory that it imports, not one it is handed. */
function checkMemory(imports: WebAssembly.Imports, guest: Prepared, heap: Heap): void {
  const isOther = ({ module, name, kind }: WebAssembly.ModuleImportDescriptor): boolean =>
    kind === "memory" && imports[module]?.[name] !== heap.memory;
  if (guest.memory.isImported && guest.imports.some(isOther)) {
    fail(
      "INVALID_VALUE",
      "Emscripten's JavaScript has made a memory of its own. Link without -sIMPORTED_MEMORY.",
    );
  }
}

/**
 * Makes a heap that fits an Emscripten guest, and has `factory` load the guest on it. To give the
 * module settings of your own, pass `(settings) => createModule({ ...settings, print })`.
 */
export async function instantiateEmscripten<Module>(
  source: GuestSource,
  factory: (settings: object) => Module | PromiseLike<Module>,
  options: HeapOptions & SanitizeOptions = {},
): Promise<EmscriptenGuest<Module>> {
  checkOptions(options, HEAP_OPTIONS, "instantiateEmscripten");
  if (typeof factory !== "function") {
    refuse("The factory", "the function that a build with -sMODULARIZE exports", factory);
  }
  const guest = await prepareGuest(source, wantsSanitizer(options));
  if (guest.memory.isShared) {
    fail(
      "INVALID_VALUE",
      "Emscripten's threads cannot allocate from a heap. Build without -pthread, or use attachHeap.",
    );
  }
  const { sanitize: _, ...heapOptions } = options;
  const heap = heapFor(guest, heapOptions);
  let checks: Sanitized = { sanitized: false };
  let isReplaced = false;
  let isHookCalled = false;

  async function instantiate(
    imports: WebAssembly.Imports,
    receive: Receiver,
    glue: string | undefined,
  ): Promise<void> {
    if (!isReplaced) {
      fail(
        "INVALID_VALUE",
        "The guest has Emscripten's own malloc. Build it with guest/emscripten.c and --js-library guest/emscripten.js, or keep that malloc and use attachHeap.",
      );
    }
    checkMemory(imports, guest, heap);
    const instance = await WebAssembly.instantiate(guest.module, withHeap(imports, guest, heap));
    checks = startChecks(guest.rewritten, heap, instance.exports, glue);
    giveTable(heap, instance.exports);
    guestsByStore.set(heap.store, await withStack(instance.exports));
    receive(instance, guest.module);
  }

  // The hook has no way to report a failure, and the factory would wait for ever.
  const module = await new Promise<Module>((resolve, reject) => {
    const made = factory({
      ...(guest.memory.isImported && { wasmMemory: heap.memory }),
      // See guest/keyheap.h and guest/emscripten.js.
      keyheap: {
        ...functionsOf(heap),
        takeMemory(): WebAssembly.Memory {
          isReplaced = true;
          return heap.memory;
        },
      },
      instantiateWasm: function instantiateWasm(
        imports: WebAssembly.Imports,
        receive: Receiver,
      ): object {
        const glue = guest.rewritten && siteAbove(instantiateWasm).replace(/:\d+:\d+$/, "");
        isHookCalled = true;
        instantiate(imports, receive, glue).catch(reject);
        return {};
      },
    });
    Promise.resolve(made).then(resolve, reject);
  }).catch((cause) => {
    // A build that ignores the hook aborts, or fails to load the guest by itself.
    const isIgnored = isReplaced || `${cause}`.includes("INCOMING_MODULE_JS_API");
    throw isIgnored && !isHookCalled
      ? new HeapError("INVALID_VALUE", `${NOT_ON_THE_HEAP} (${cause})`, { cause })
      : cause;
  });
  if (!isHookCalled) fail("INVALID_VALUE", NOT_ON_THE_HEAP);
  return { heap, module, ...checks };
}
