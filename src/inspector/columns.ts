// The columns of the inspector's three tables.

import type { DiffGroup } from "../report/diff.js";
import type { Origin } from "../report/groups.js";
import { HOLDER_NAMES } from "../report/holders.js";
import type { LeakGroup, Tally } from "../report/leaks.js";
import type { SnapshotBlock } from "../report/model.js";
import { formatAddress, formatBytes, formatCount, formatKey, signed } from "../report/text.js";
import type { Colours } from "./colours.js";
import { swatch } from "./dom.js";
import type { GridColumn } from "./grid.js";

/** A group of roots, or with `parent`, some of what that group owns. */
export interface SummaryRow
  extends Tally,
    Partial<Pick<LeakGroup, "holder" | "totalBytes" | "children">> {
  parent?: SummaryRow;
}

/** More of a key than a cell can show. A key may have 64 KiB. */
const KEY_PREFIX = 200;

function textColumn<Row>(
  title: string,
  width: string,
  text: (row: Row) => string,
): GridColumn<Row> {
  return { title, width, text, keyOf: text };
}

function numberColumn<Row>(
  title: string,
  read: (row: Row) => number | undefined,
  format: (value: number) => string,
): GridColumn<Row> {
  const text = (row: Row): string => {
    const value = read(row);
    return value === undefined ? "" : format(value);
  };
  return { title, width: "92px", kind: "number", text, keyOf: (row) => read(row) ?? 0 };
}

function typeColumn<Row extends Origin>(colours: Colours): GridColumn<Row> {
  return {
    ...textColumn<Row>("Type", "minmax(110px, 1fr)", ({ type }) => type),
    icon: ({ type }) => swatch(colours.of(type)),
  };
}

/** Every script of the page starts with its origin, which says nothing. */
export function shortSite({ site = "" }: Origin): string {
  const origin = `${location.origin}/`;
  return site.startsWith(origin) ? site.slice(origin.length) : site;
}

function siteColumn<Row extends Origin>(): GridColumn<Row> {
  const keyOf = ({ site = "" }: Row): string => site;
  return { title: "Site", width: "minmax(140px, 2fr)", kind: "path", text: shortSite, keyOf };
}

function holderColumn<Row extends Pick<LeakGroup, "holder">>(): GridColumn<Row> {
  return textColumn("Held by", "140px", ({ holder }) => (holder ? HOLDER_NAMES[holder] : ""));
}

export function summaryColumns(colours: Colours): GridColumn<SummaryRow>[] {
  return [
    typeColumn(colours),
    numberColumn("Blocks", ({ blocks }) => blocks, formatCount),
    numberColumn("Own", ({ bytes }) => bytes, formatBytes),
    numberColumn("Total", ({ totalBytes }) => totalBytes, formatBytes),
    holderColumn(),
    siteColumn(),
  ];
}

export function blockColumns(
  colours: Colours,
  has: { keys: boolean; workers: boolean },
): GridColumn<SnapshotBlock>[] {
  const key: GridColumn<SnapshotBlock> = {
    ...textColumn("Key", "minmax(90px, 1fr)", (block) =>
      formatKey(block.key?.slice(0, KEY_PREFIX)),
    ),
    keyOf: (block) => (typeof block.key === "string" ? block.key : formatKey(block.key)),
  };
  const worker = numberColumn<SnapshotBlock>("Worker", (block) => block.worker, String);
  return [
    {
      title: "Address",
      width: "100px",
      text: ({ address }) => formatAddress(address),
      keyOf: ({ address }) => address,
    },
    numberColumn("Size", ({ size }) => size, formatCount),
    typeColumn(colours),
    ...(has.keys ? [key] : []),
    ...(has.workers ? [worker] : []),
    holderColumn(),
    siteColumn(),
  ];
}

export function changeColumns(colours: Colours): GridColumn<DiffGroup>[] {
  return [
    typeColumn(colours),
    numberColumn(
      "Change",
      ({ bytesChange }) => bytesChange,
      (bytes) => signed(bytes, formatBytes),
    ),
    numberColumn(
      "Blocks",
      ({ blocksChange }) => blocksChange,
      (count) => signed(count, formatCount),
    ),
    numberColumn("New", ({ added }) => added, formatCount),
    numberColumn("Freed", ({ freed }) => freed, formatCount),
    siteColumn(),
  ];
}
