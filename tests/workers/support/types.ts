import { array, HeapError, owned, struct, u32 } from "keyheap";

export const Cell = struct("Cell", { tag: u32, inverse: u32, double: u32 });
/** What travels between workers. A type of its own tells a lost token from any other lost block. */
export const Letter = struct("Letter", { tag: u32, inverse: u32, double: u32 });
export const Parent = struct("Parent", { child: owned(() => Cell) });
export const Words = array(u32);

/** How `action` ends, as data that can be posted. */
export function outcomeOf(action: () => unknown): string {
  try {
    action();
    return "ok";
  } catch (error) {
    return error instanceof HeapError ? `${error.code}: ${error.message}` : `${error}`;
  }
}
