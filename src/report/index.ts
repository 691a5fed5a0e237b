export { type DiffGroup, diffSnapshots, type SnapshotDiff } from "./diff.js";
export { formatDiff, formatLeaks } from "./format.js";
export { toHeapSnapshot } from "./heapsnapshot.js";
export {
  findLeaks,
  type LeakCycle,
  type LeakGroup,
  type LeakReport,
  type ReportOptions,
} from "./leaks.js";
export type { FormatOptions } from "./outline.js";
export { parseSnapshot } from "./parse.js";
export { formatTable } from "./table.js";
