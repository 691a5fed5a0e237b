// The loops that every allocator is timed through. Each block's first word is written, as a program
// would. `table` holds one address a slot, and `steps` pairs of (slot, size).

declare function malloc(size: u32): u32;
declare function realloc(address: u32, size: u32): u32;
declare function free(address: u32): void;

function touch(address: u32): u32 {
  if (!address) unreachable();
  store<u32>(address, address);
  return address;
}

/** Allocates `count` blocks and then frees them in the same order, `rounds` times. */
export function batches(table: u32, count: u32, size: u32, rounds: u32): void {
  const end = table + count * 4;
  while (rounds--) {
    for (let at = table; at < end; at += 4) store<u32>(at, touch(malloc(size)));
    for (let at = table; at < end; at += 4) free(load<u32>(at));
  }
}

/** Each step frees the block in its slot and allocates another. */
export function replace(table: u32, steps: u32, count: u32): void {
  for (const end = steps + count * 8; steps < end; steps += 8) {
    const at = table + load<u32>(steps) * 4;
    free(load<u32>(at));
    store<u32>(at, touch(malloc(load<u32>(steps, 4))));
  }
}

/** Replays a trace in the format of bench/traces. */
export function replay(table: u32, steps: u32, count: u32): void {
  for (const end = steps + count * 8; steps < end; steps += 8) {
    const at = table + load<u32>(steps) * 4;
    const size = load<u32>(steps, 4);
    const address = load<u32>(at);
    if (size) {
      const block = address ? realloc(address, size) : malloc(size);
      store<u32>(at, touch(block));
    } else {
      free(address);
      store<u32>(at, 0);
    }
  }
}
