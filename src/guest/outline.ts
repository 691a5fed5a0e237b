// What a guest's module says about its memory.

import { fail } from "../types/error.js";
import { isModule, ModuleInfo } from "../wasm/module.js";
import { Op } from "../wasm/opcodes.js";
import { FormatError } from "../wasm/reader.js";
import { functionsWith } from "../wasm/search.js";

export interface GuestOutline {
  info: ModuleInfo;
  /** Where the last of the data that instantiation writes ends. */
  dataEnd: number;
  /** Whether a dynamic linker chooses where its data goes. */
  isRelocatable: boolean;
}

/** Sizing and growing memory is how an allocator other than the heap shows itself. */
export interface MemoryUse {
  /** Some function reads the size of memory, or grows it. */
  measures: boolean;
  /** Some function both reads the size of memory and grows it, as `sbrk` does. */
  claims: boolean;
}

export function outlineOf(bytes: Uint8Array): GuestOutline {
  if (!isModule(bytes))
    fail("INVALID_VALUE", "The guest is not a WebAssembly module. Pass its .wasm file.");
  try {
    const info = new ModuleInfo(bytes);
    let dataEnd = 0;
    let isRelocatable = info.isRelocatable;
    for (const { memory, address, length } of info.dataSegments()) {
      if (address !== undefined) dataEnd = Math.max(dataEnd, address + length);
      else if (memory !== undefined) isRelocatable = true;
    }
    return { info, dataEnd, isRelocatable };
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    fail("INVALID_VALUE", `The guest cannot be read: ${error.message}.`);
  }
}

export function memoryUseOf(info: ModuleInfo): MemoryUse {
  const sizers = functionsWith(info, Op.MemorySize);
  const growers = functionsWith(info, Op.MemoryGrow);
  return {
    measures: sizers.length + growers.length > 0,
    claims: sizers.some((index) => growers.includes(index)),
  };
}
