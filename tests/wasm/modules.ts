// Writes small modules by hand, with none of the product's own encoders.

export type Bytes = number | Bytes[];

export const [I32, I64, F32, F64, V128] = [0x7f, 0x7e, 0x7d, 0x7c, 0x7b];

const flat = (bytes: Bytes): number[] => [bytes].flat(Number.POSITIVE_INFINITY as 1) as number[];

export const unsigned = (value: number): number[] =>
  value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...unsigned(value >>> 7)];
const signed = (value: number): number[] =>
  value >= -64 && value < 64 ? [value & 0x7f] : [(value & 0x7f) | 0x80, ...signed(value >> 7)];

export const sized = (bytes: Bytes): Bytes => [unsigned(flat(bytes).length), bytes];
export const list = (items: Bytes[]): Bytes => [unsigned(items.length), items];
export const name = (text: string): Bytes => sized([...Buffer.from(text)]);
export const i32 = (value: number): Bytes => [0x41, signed(value)];
export const get = (local: number): Bytes => [0x20, local];
export const set = (local: number): Bytes => [0x21, local];
export const tee = (local: number): Bytes => [0x22, local];

export function moduleOf(...sections: [id: number, entries: Bytes[]][]): Uint8Array<ArrayBuffer> {
  const parts = sections.map(([id, entries]) => [id, sized(list(entries))]);
  return Uint8Array.from(flat([0, 0x61, 0x73, 0x6d, 1, 0, 0, 0, parts]));
}

export interface Defined {
  parameters?: Bytes[];
  results?: Bytes[];
  locals?: number[];
  code: Bytes;
}

const NEXT = 0;
export const STACK_POINTER = 1;
export const STACK_TOP = 8192;

const ALLOCATOR: Record<string, Defined> = {
  // It returns `next`, and moves that on by the size, rounded up to 16.
  malloc: {
    parameters: [I32],
    results: [I32],
    code: [0x23, NEXT, 0x23, NEXT, get(0), i32(15), 0x6a, i32(-16), 0x71, 0x6a, 0x24, NEXT],
  },
  free: { parameters: [I32], code: [] },
};

/** A module that exports these functions after `malloc` and `free`, which are numbers 0 and 1. */
export function withAllocator(
  functions: Record<string, Defined>,
  { types = [] as Bytes[], memories = [[0, 2]] as Bytes[] } = {},
): Uint8Array<ArrayBuffer> {
  const all = Object.entries({ ...ALLOCATOR, ...functions });
  const signatures = all.map(([, { parameters = [], results = [] }]) => [
    [0x60, list(parameters), list(results)],
  ]);
  const global = (value: number): Bytes => [I32, 1, i32(value), 0x0b];
  return moduleOf(
    [1, [...signatures, ...types]],
    [3, all.map((_, index) => unsigned(index))],
    [5, memories],
    [6, [global(2 * STACK_TOP), global(STACK_TOP)]],
    [
      7,
      [
        ...memories
          .map((_, index) => [name(index ? `memory${index}` : "memory"), 2, index])
          .reverse(),
        ...all.map(([title], index) => [name(title), 0, unsigned(index)]),
      ],
    ],
    [
      10,
      all.map(([, { locals = [], code }]) =>
        sized([list(locals.map((type) => [1, type])), code, 0x0b]),
      ),
    ],
  );
}

export function instantiate(bytes: Uint8Array<ArrayBuffer>) {
  return new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports;
}
