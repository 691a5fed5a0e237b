// Every kind of heap that the model runs on.

import { attachHeap, createHeap, type Heap, type HeapOptions, joinHeap } from "../../src/index.js";
import { Guest } from "./guest.js";

const GUEST_PAGES = 8192;

export interface Rig {
  heap: Heap;
  guest: Guest;
  /** Makes a second worker, in this thread. */
  join?: () => Heap;
  isDebug: boolean;
  /** Whether regions come from the guest's `malloc`, and so go back to it. */
  borrows: boolean;
  /** Whether running out of memory is to be expected. */
  isScarce: boolean;
}

export type Kind = (random: (bound: number) => number) => Rig;

export function own(options: HeapOptions = {}): Rig {
  const heap = createHeap(options);
  const guest = new Guest(heap.memory);
  return { heap, guest, isDebug: !!options.debug, borrows: false, isScarce: !!options.maxBytes };
}

export function attached(source: "malloc" | "grow", { shared = false, debug = false } = {}): Rig {
  const memory = new WebAssembly.Memory({ initial: 1, maximum: GUEST_PAGES, shared });
  const guest = new Guest(memory);
  const { malloc, free } = guest;
  const borrows = source === "malloc";
  const heap = attachHeap(
    borrows ? { memory, debug, malloc, free } : { memory, debug, grow: true },
  );
  return { heap, guest, isDebug: debug, borrows, isScarce: false };
}

export function joined(rig: Rig): Rig {
  const { malloc, free } = rig.guest;
  return { ...rig, join: () => joinHeap(rig.heap.ticket(), rig.borrows ? { malloc, free } : {}) };
}

function unreliable(rig: Rig, random: (bound: number) => number): Rig {
  rig.guest.answer = () => (["refuse", "throw", "grant"] as const)[random(3)];
  return { ...rig, isScarce: true };
}

export const KINDS: Record<string, Kind> = {
  own: () => own(),
  "no-codegen": () => own({ codegen: false, reserve: 100_000 }),
  "attached-malloc": () => attached("malloc"),
  "attached-grow": () => attached("grow"),
  debug: () => own({ debug: true }),
  sampled: () => own({ sampleSites: 64 }),
  shared: () => own({ shared: true }),
  joined: () => joined(own({ shared: true })),
  "joined-debug": () => joined(own({ shared: true, debug: true })),
  "joined-malloc": () => joined(attached("malloc", { shared: true })),
  "joined-grow": () => joined(attached("grow", { shared: true })),
  small: (random) => own({ maxBytes: (2 + random(6)) << 16 }),
  "small-debug": (random) => own({ maxBytes: (2 + random(6)) << 16, debug: true }),
  "small-joined": (random) => joined(own({ maxBytes: (2 + random(6)) << 16, shared: true })),
  "unreliable-malloc": (random) => unreliable(attached("malloc"), random),
};

/** Every walk of these passes millions of empty pages, so only the soak runs them. */
export const HIGH_KINDS: Record<string, Kind> = {
  "across-2-GiB": () => own({ reserve: 2 ** 31 - (1 << 20) }),
  "up-to-4-GiB": () => own({ reserve: 2 ** 32 - (48 << 20), maxBytes: 2 ** 32 }),
};
