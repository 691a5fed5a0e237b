export type {
  Finding,
  LibraryAccount,
  MemoryReport,
  MemoryReportOptions,
} from "../report/memory-report.js";
export { type AttachedLibrary, attachLibrary } from "./attach.js";
export type { LibraryScope } from "./scope.js";
export type { Guest } from "./watched-library.js";
export { type Watcher, type WatchOptions, watch } from "./watcher.js";
