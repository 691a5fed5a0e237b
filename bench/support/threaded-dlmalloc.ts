// Emscripten's threaded dlmalloc without its JavaScript, so that the same workers and the same
// driver can run it. Each thread gets what `pthread_create` would give it: a stack and a descriptor.

import type { Contestant } from "./contestants.js";

export const DLMALLOC_BYTES = 64 << 20;
const STACK_BYTES = 64 << 10;
const DESCRIPTOR_BYTES = 1024;

interface Exports extends Omit<Contestant, "memory"> {
  _emscripten_thread_init(descriptor: number, isPage: 0, isMain: 0, mayBlock: 1): void;
  stackRestore(top: number): void;
  sbrk(bytes: number): number;
}

export interface DlmallocTicket {
  module: WebAssembly.Module;
  memory: WebAssembly.Memory;
  /** Zeroed memory for the thread's descriptor and stack. */
  area: number;
}

function instantiate(module: WebAssembly.Module, memory: WebAssembly.Memory): Exports {
  const names = WebAssembly.Module.imports(module).map(({ name }) => [name, () => 0]);
  const env = { ...Object.fromEntries(names), memory, emscripten_get_now: () => performance.now() };
  return new WebAssembly.Instance(module, { env }).exports as unknown as Exports;
}

export function createDlmalloc(module: WebAssembly.Module) {
  const pages = DLMALLOC_BYTES >> 16;
  const memory = new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
  const { malloc, sbrk } = instantiate(module, memory);
  const tickets = [0, 1].map(
    (): DlmallocTicket => ({ module, memory, area: malloc(DESCRIPTOR_BYTES + STACK_BYTES) }),
  );
  const start = sbrk(0);
  // The break never comes down, so it marks the peak.
  return { memory, malloc, tickets, peakBytes: () => sbrk(0) - start };
}

export function joinDlmalloc({ module, memory, area }: DlmallocTicket): Contestant {
  const exports = instantiate(module, memory);
  exports.stackRestore((area + DESCRIPTOR_BYTES + STACK_BYTES) & -16);
  exports._emscripten_thread_init(area, 0, 0, 1);
  return { memory, malloc: exports.malloc, realloc: exports.realloc, free: exports.free };
}
