// The whole programs in bench/programs. Each exports `run`, which returns a checksum.

export interface Program {
  name: string;
  file: string;
  /** The allocator that its toolchain links in. */
  peer: string;
}

export const PROGRAMS: Program[] = [
  { name: "Interpreter (C)", file: "interpreter.c", peer: "dlmalloc" },
  { name: "JSON store (C)", file: "json.c", peer: "dlmalloc" },
  { name: "Search index (C++)", file: "search.cpp", peer: "dlmalloc" },
  { name: "Algebra (C++)", file: "algebra.cpp", peer: "dlmalloc" },
  { name: "Router (Rust)", file: "router.rs", peer: "dlmalloc-rs" },
  { name: "Log shipper (Rust)", file: "logs.rs", peer: "dlmalloc-rs" },
  { name: "Flock (AssemblyScript)", file: "flock.as.ts", peer: "TLSF" },
];

export function moduleOf({ file }: Program, onHeap: boolean): string {
  return `${file.split(".")[0]}.${onHeap ? "keyheap" : "peer"}.wasm`;
}
