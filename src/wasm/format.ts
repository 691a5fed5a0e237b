// The named values of the WebAssembly 3.0 binary format, apart from opcodes.

/** The magic number and the version, with which every module starts. */
export const PREAMBLE: readonly number[] = [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0];

/** The name in the name section of keyheap's own modules, which a watcher leaves alone. */
export const OWN_MODULE = "keyheap";

export const PAGE_BYTES = 0x1_0000;

export enum Section {
  Custom = 0,
  Type = 1,
  Import = 2,
  Function = 3,
  Table = 4,
  Memory = 5,
  Global = 6,
  Export = 7,
  Start = 8,
  Element = 9,
  Code = 10,
  Data = 11,
  DataCount = 12,
  Tag = 13,
}

/** What an import or an export is. */
export enum ExternalKind {
  Function = 0,
  Table = 1,
  Memory = 2,
  Global = 3,
  Tag = 4,
}

/** The first byte of a value type. Other abstract references, such as `anyref`, are one byte too. */
export enum ValueType {
  I32 = 0x7f,
  I64 = 0x7e,
  F32 = 0x7d,
  F64 = 0x7c,
  V128 = 0x7b,
  FuncRef = 0x70,
  /** A heap type follows this and `NullableRef`. */
  Ref = 0x64,
  NullableRef = 0x63,
}

/** The first byte of an entry of the type section. */
export enum TypeForm {
  Function = 0x60,
  Struct = 0x5f,
  Array = 0x5e,
  Subtype = 0x50,
  FinalSubtype = 0x4f,
  RecursiveGroup = 0x4e,
}

export enum LimitFlag {
  HasMaximum = 1,
  IsShared = 2,
  Is64Bit = 4,
}

/** The type of a block that takes and leaves nothing. */
export const EMPTY_BLOCK = 0x40;

/** Bytes in a buffer that is not shared, spelt so that TypeScript 5.6 can read it. */
export type OwnBytes = ReturnType<Uint8Array["slice"]>;
