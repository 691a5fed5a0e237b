import { refuse } from "../types/error.js";
import type { Row } from "./model.js";
import { formatAddress, formatColumns, formatCount, formatKey, plural } from "./text.js";

/** The rows of `heap.dump()` as aligned text, with a total. Safe to print to a terminal. */
export function formatTable(rows: readonly Row[]): string {
  if (!Array.isArray(rows))
    refuse("The argument of formatTable", "rows, as from heap.dump()", rows);
  if (!rows.length) return "No live blocks.";
  const table = formatColumns(
    [
      { title: "Address" },
      { title: "Size", isNumeric: true },
      { title: "Type" },
      { title: "Key" },
      { title: "Worker", isNumeric: true },
      { title: "Site" },
    ],
    rows.map(({ address, size, type, key, worker, site }) => [
      formatAddress(address),
      formatCount(size),
      type,
      formatKey(key),
      String(worker ?? ""),
      site ?? "",
    ]),
  );
  const bytes = rows.reduce((sum, { size }) => sum + size, 0);
  return `${table}\n${plural(rows.length, "block")}, ${plural(bytes, "byte")}`;
}
