// Attaches to an AssemblyScript guest that keeps its own allocator and collector.

import { attachHeap, struct, u32 } from "keyheap";
import { toAssemblyScript } from "keyheap/declare";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";

interface Guest {
  memory: WebAssembly.Memory;
  malloc(size: number): number;
  free(address: number): void;
  countDigits(range: number): void;
}

const Range = struct("Range", { first: u32, last: u32, digits: u32 });

const binary = await compileAssemblyScript(
  ["examples/assemblyscript/assembly/index.ts", "-O", "--use", "abort="],
  { "examples/assemblyscript/assembly/types.generated.ts": toAssemblyScript([Range]) },
);
const guest = (await WebAssembly.instantiate(binary)).instance.exports as unknown as Guest;

const heap = attachHeap({ memory: guest.memory, malloc: guest.malloc, free: guest.free });
{
  using range = heap.alloc(Range, { first: 1, last: 1_000_000 });
  guest.countDigits(range.address);
  console.log(`1 to ${range.value.last} take ${range.value.digits} digits.`);
}
console.log(`Leaks: ${heap.dispose().length}`);
