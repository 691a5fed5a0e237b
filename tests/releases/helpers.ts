// What a random program may call apart from keyheap. These are kept as source text, because a
// printed program carries the ones that it uses. Each uses only those that come before it.

export const HELPERS: Record<string, string> = {
  // Destructors and callbacks report to this list, which is part of each step's outcome.
  events: "[]",
  raise: "() => { throw new SyntaxError('The program threw this.'); }",
  attempt:
    "(action) => { try { return action(); } catch (error) { return error.code ?? error.name; } }",
  repeat:
    "(count, action) => { let last; for (let i = 0; i < count; i++) last = action(i); return last; }",
  plain: `(value) =>
  value && typeof value === "object" && !Array.isArray(value) ? toObject(value) : value`,
  // Results whose order follows addresses are compared as sets.
  unordered: "(values) => new Set([...values].map((value) => [value]))",
  // The size of a block from malloc is that of its size class, which a release is free to change.
  rows: `(table) => unordered(
  table.filter((row) => row.type !== "malloc").map(({ type, size, key }) => ({ type, size, key })))`,
  bytesAt: "(heap, address, size) => new Uint8Array(heap.memory.buffer, address, size)",
  peek: "(heap, address) => new DataView(heap.memory.buffer).getUint32(address, true)",
  poke: "(heap, address, word) => new DataView(heap.memory.buffer).setUint32(address, word, true)",
  mallocZeroed: `(heap, size, align) => {
  const address = heap.allocator.aligned_alloc(Math.max(align, 8), size) >>> 0;
  if (!address) throw Object.assign(new Error("malloc returned 0."), { code: "OUT_OF_MEMORY" });
  bytesAt(heap, address, size).fill(0);
  return address;
}`,
  // Shrinking a program may drop its maxBytes, and filling 4 GiB would take minutes.
  exhaust: `(heap) => {
  const blocks = [];
  for (let size = 1 << 16; size >= 8; size = size > 512 ? size / 2 : size - 8) {
    for (let block; (block = heap.allocator.malloc(size)); ) {
      blocks.push(block);
      if (block >>> 0 > 64 << 20) throw new RangeError("The heap is too large to fill.");
    }
  }
  return () => blocks.splice(0).forEach((block) => heap.allocator.free(block));
}`,
  // A guest whose malloc never reuses an address, and grows the memory only as far as it must.
  newGuest: `(shared) => {
  const memory = new WebAssembly.Memory({ initial: 1, maximum: 512, shared });
  const live = new Set();
  let end = 1024;
  const malloc = (size) => {
    const address = end;
    const next = address + Math.ceil((size || 1) / 16) * 16;
    const pages = Math.ceil((next - memory.buffer.byteLength) / 65536);
    if (next > 512 * 65536) return 0;
    if (pages > 0) memory.grow(pages);
    end = next;
    live.add(address);
    return address;
  };
  const free = (address) => void (live.delete(address) || events.push("a bad free"));
  return { memory, malloc, free };
}`,
  newTable: `() => new WebAssembly.Table({ element: "anyfunc", initial: 1 })`,
  fieldsOf: `(count, type) =>
  Object.fromEntries(Array.from({ length: count }, (_, i) => ["m" + i, type]))`,
};
