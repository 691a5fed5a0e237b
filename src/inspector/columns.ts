// The columns of the inspector's three tables.

import type { Origin } from "../report/groups.js";
import { HOLDER_NAMES } from "../report/holders.js";
import type { LeakGroup } from "../report/leaks.js";
import type { SnapshotBlock } from "../report/model.js";
import { formatAddress, formatBytes, formatCount, formatKey, withSign } from "../report/text.js";
import type { ChangeRow } from "./changes.js";
import type { Colours } from "./colours.js";
import { swatch } from "./dom.js";
import type { GridColumn } from "./grid.js";
import type { SummaryRow } from "./summary.js";

/** More of a key than a cell can show. A key may have 64 KiB. */
const KEY_PREFIX = 200;

function textColumn<Row>(title: string, text: (row: Row) => string): GridColumn<Row> {
  return { title, kind: "text", text, keyOf: text };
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
  return { title, kind: "number", text, keyOf: (row) => read(row) ?? 0 };
}

function typeColumn<Row extends Origin>(colours: Colours): GridColumn<Row> {
  return {
    ...textColumn<Row>("Type", ({ type }) => type),
    kind: "name",
    icon: ({ type }) => swatch(colours.of(type)),
  };
}

/** Every script of the page starts with its origin, which says nothing. */
export function shortPlace(place = ""): string {
  return place.replaceAll(`${location.origin}/`, "");
}

function siteColumn<Row extends Origin>(): GridColumn<Row> {
  const keyOf = ({ site = "" }: Row): string => site;
  return { title: "Site", kind: "path", text: ({ site }) => shortPlace(site), keyOf };
}

function threadColumn<Row extends { thread?: string }>(isWanted: boolean): GridColumn<Row>[] {
  return isWanted ? [textColumn<Row>("Thread", ({ thread = "" }) => thread)] : [];
}

function holderColumn<Row extends Pick<LeakGroup, "holder">>(): GridColumn<Row> {
  return textColumn("Held by", ({ holder }) => (holder ? HOLDER_NAMES[holder] : ""));
}

export function summaryColumns(colours: Colours, hasThreads: boolean): GridColumn<SummaryRow>[] {
  return [
    typeColumn(colours),
    numberColumn("Blocks", ({ blocks }) => blocks, formatCount),
    numberColumn("Own", ({ bytes }) => bytes, formatBytes),
    numberColumn("Total", ({ totalBytes }) => totalBytes, formatBytes),
    holderColumn(),
    ...threadColumn<SummaryRow>(hasThreads),
    siteColumn(),
  ];
}

export function blockColumns(
  colours: Colours,
  has: { keys: boolean; workers: boolean; threads: boolean },
): GridColumn<SnapshotBlock>[] {
  const key: GridColumn<SnapshotBlock> = {
    ...textColumn("Key", (block) => formatKey(block.key?.slice(0, KEY_PREFIX))),
    keyOf: (block) => (typeof block.key === "string" ? block.key : formatKey(block.key)),
  };
  const worker = numberColumn<SnapshotBlock>("Worker", (block) => block.worker, String);
  return [
    {
      title: "Address",
      kind: "text",
      text: ({ address }) => formatAddress(address),
      keyOf: ({ address }) => address,
    },
    numberColumn("Size", ({ size }) => size, formatCount),
    typeColumn(colours),
    ...(has.keys ? [key] : []),
    ...(has.workers ? [worker] : []),
    holderColumn(),
    ...threadColumn<SnapshotBlock>(has.threads),
    siteColumn(),
  ];
}

export function changeColumns(colours: Colours, hasThreads: boolean): GridColumn<ChangeRow>[] {
  const change = numberColumn<ChangeRow>(
    "Change",
    ({ bytesChange }) => bytesChange,
    (bytes) => withSign(bytes, formatBytes),
  );
  return [
    typeColumn(colours),
    // A leak is often a small block that owns large ones, so its children count towards its rank.
    { ...change, keyOf: ({ totalChange }) => totalChange },
    numberColumn(
      "Blocks",
      ({ blocksChange }) => blocksChange,
      (count) => withSign(count, formatCount),
    ),
    numberColumn("New", ({ added }) => added, formatCount),
    numberColumn("Freed", ({ freed }) => freed, formatCount),
    ...threadColumn<ChangeRow>(hasThreads),
    siteColumn(),
  ];
}
