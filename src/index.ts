export { bindFunctions, type Declarations } from "./calls/bind.js";
export { callable, callback, functionPointer } from "./calls/function-pointer.js";
export type { Argument, GuestFunction, PointerTo, Returned } from "./calls/infer.js";
export { type PassOptions, passed } from "./calls/passing.js";
export type { Allocator } from "./core/module.js";
export { aligned } from "./ctypes/aligned.js";
export { anonymous } from "./ctypes/anonymous.js";
export { bits } from "./ctypes/bits.js";
export { cstrings } from "./ctypes/cstrings.js";
export { flags } from "./ctypes/flags.js";
export { flexible } from "./ctypes/flexible.js";
export { f16 } from "./ctypes/half.js";
export { opaque, voidPointer } from "./ctypes/opaque.js";
export { slice } from "./ctypes/slice.js";
export { tagged } from "./ctypes/tagged.js";
export { text } from "./ctypes/text.js";
export { type AttachOptions, attachHeap } from "./heap/attach.js";
export {
  createHeap,
  type HeapOptions,
  type JoinOptions,
  joinHeap,
} from "./heap/create.js";
export type { Heap, Ticket } from "./heap/heap.js";
export { allocInGuest } from "./heap/in-guest.js";
export type { Keys } from "./heap/keys.js";
export type { Mutex } from "./heap/mutex.js";
export type { Pool } from "./heap/pool.js";
export type { Owned } from "./pointers/owned.js";
export type { Scope, TrackOptions } from "./pointers/scope.js";
export { take } from "./pointers/services.js";
export type { Shared, Weak } from "./pointers/shared.js";
export type { Token } from "./pointers/token.js";
export * from "./report/index.js";
export type { Row, Snapshot, SnapshotBlock, Stats } from "./report/model.js";
export type { Key } from "./tables/leaves.js";
export { array } from "./types/array.js";
export { chars } from "./types/chars.js";
export { toObject } from "./types/copy.js";
export { enumeration } from "./types/enumeration.js";
export { HeapError, type HeapErrorCode } from "./types/error.js";
export type {
  Anonymous,
  ArrayType,
  ArrayView,
  Callback,
  CallbackType,
  Cell,
  CharsType,
  Child,
  ChildValue,
  Elements,
  FlexibleArrayType,
  ForeignType,
  FunctionType,
  Handle,
  Infer,
  Init,
  Named,
  OpaqueType,
  OwnedType,
  PassedType,
  PointerType,
  ScalarType,
  SliceType,
  SliceView,
  Span,
  StringsType,
  StructType,
  StructView,
  TaggedType,
  UnionType,
  Value,
  View,
} from "./types/infer.js";
export { cstring, owned, pointer } from "./types/pointer.js";
export { bool, f32, f64, i8, i16, i32, i64, u8, u16, u32, u64 } from "./types/scalars.js";
export { struct, union } from "./types/struct.js";
export type { Type } from "./types/type.js";
export { addressOf } from "./types/view.js";
