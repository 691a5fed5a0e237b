// No allocator can beat this one: it shows what the calls and the driver cost by themselves.

const ONLY_BLOCK: u32 = 1024;

export function malloc(_size: u32): u32 {
  return ONLY_BLOCK;
}

export function realloc(_address: u32, _size: u32): u32 {
  return ONLY_BLOCK;
}

export function free(_address: u32): void {}
