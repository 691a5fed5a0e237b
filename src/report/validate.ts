import { fail, refuse, show } from "../types/error.js";
import type { Row, Snapshot } from "./model.js";

export const FORMAT = "keyheap-snapshot";
const VERSION = 1;
const DEEPEST_LAYOUT = 256;
const HOLDERS = ["none", "owner", "parent", "key", "shared"];
const USES = ["free", "metadata", "blocks"];
const KINDS = [
  "scalar",
  "enumeration",
  "chars",
  "pointer",
  "owned",
  "array",
  "struct",
  "union",
  "foreign",
];
const TOTALS = [
  "liveBlocks",
  "liveBytes",
  "pooledBytes",
  "freeBytes",
  "metadataBytes",
  "totalBytes",
  "peakBytes",
];

type Unchecked = Record<string, unknown>;

/** A quick check of a function's argument. `validateSnapshot` is the full one, for files. */
export function checkSnapshot(value: unknown, where: string): Snapshot {
  if (!isObject(value) || value.format !== FORMAT || !Array.isArray(value.blocks)) {
    refuse(where, "the result of heap.snapshot() or parseSnapshot()", value);
  }
  checkVersion(value.version);
  return value as unknown as Snapshot;
}

export function checkRows(rows: unknown, where: string): readonly Row[] {
  const isRow = (row: unknown): boolean =>
    isObject(row) && typeof row.type === "string" && typeof row.size === "number";
  if (!Array.isArray(rows) || !Array.from(rows).every(isRow))
    refuse(where, "rows, as from heap.dump()", rows);
  return rows;
}

export function notSnapshot(reason: string): never {
  fail("INVALID_VALUE", `This is not a keyheap snapshot: ${reason}.`);
}

/** Checks every field that a reader relies on. Fields that it does not know are left alone. */
export function validateSnapshot(value: unknown): Snapshot {
  if (!isObject(value) || value.format !== FORMAT) notSnapshot(`it has no "format": "${FORMAT}"`);
  checkVersion(value.version);
  count(value.heap, "heap");
  const stats = object(value.stats, "stats");
  for (const name of TOTALS) count(stats[name], `stats.${name}`);
  const layouts = each(value.layouts, "layouts", (layout) => checkLayout(layout, 1));
  const blocks = list(value.blocks, "blocks").length;
  each(value.blocks, "blocks", (block) => checkBlock(block, blocks, layouts));
  each(value.pages, "pages", checkRun);
  if (value.loaders !== undefined)
    for (const places of Object.values(object(value.loaders, "loaders")))
      for (const place of list(places, "loaders[…]")) checkText(place, "loaders[…][…]");
  if (value.time !== undefined) count(value.time, "time");
  if (value.notes !== undefined)
    for (const note of list(value.notes, "notes")) checkText(note, "notes[…]");
  return value as unknown as Snapshot;
}

function checkVersion(version: unknown): void {
  if (version === VERSION) return;
  if (!Number.isInteger(version) || (version as number) < VERSION) {
    damaged("version", `${VERSION}`, version);
  }
  fail(
    "INVALID_VALUE",
    `This snapshot has format version ${version}, which is newer than this keyheap reads (${VERSION}). Update keyheap.`,
  );
}

export function checkBlock(block: Unchecked, blocks: number, layouts: number): void {
  const { key, site, worker, useCount, owns, layout, length, bytes, foreign } = block;
  count(block.address, "address");
  count(block.size, "size");
  checkText(block.type, "type");
  count(block.stamp, "stamp");
  checkOneOf(block.holder, "holder", HOLDERS);
  if (key !== undefined && typeof key !== "string") {
    if (!Array.isArray(key)) damaged("key", "a string or a list of bytes", key);
    for (const byte of key) below(byte, "key[…]", 256);
  }
  if (site !== undefined) checkText(site, "site");
  if (block.stack !== undefined)
    for (const frame of list(block.stack, "stack")) checkText(frame, "stack[…]");
  if (block.thread !== undefined) checkText(block.thread, "thread");
  if (block.guest !== undefined) checkText(block.guest, "guest");
  if (worker !== undefined) count(worker, "worker");
  if (useCount !== undefined) count(useCount, "useCount");
  if (owns !== undefined) for (const child of list(owns, "owns")) below(child, "owns[…]", blocks);
  if (layout !== undefined) below(layout, "layout", layouts);
  if (length !== undefined) count(length, "length");
  if (
    bytes !== undefined &&
    (checkText(bytes, "bytes").length % 2 || /[^\da-f]/i.test(`${bytes}`))
  ) {
    damaged("bytes", "pairs of hexadecimal digits", bytes);
  }
  if (foreign !== undefined && foreign !== true) damaged("foreign", "true or absent", foreign);
}

function checkRun(run: Unchecked): void {
  below(run.address, "address", 2 ** 32);
  below(run.size, "size", 2 ** 32 + 1);
  checkOneOf(run.use, "use", USES);
  if (run.type !== undefined) checkText(run.type, "type");
  count(run.liveBytes, "liveBytes");
}

function checkLayout(layout: Unchecked, depth: number): void {
  if (depth > DEEPEST_LAYOUT) {
    fail("INVALID_VALUE", `This snapshot has a type nested more than ${DEEPEST_LAYOUT} deep.`);
  }
  const { fields, element, length, members } = layout;
  const part = (value: unknown, name: string): void => {
    const checked = object(value, name);
    withPath(name, () => checkLayout(checked, depth + 1));
  };
  checkOneOf(layout.kind, "kind", KINDS);
  checkText(layout.name, "name");
  count(layout.size, "size");
  count(layout.align, "align");
  if (length !== undefined) count(length, "length");
  if (element !== undefined) part(element, "element");
  if (members !== undefined) object(members, "members");
  if (layout.encoding !== undefined) checkText(layout.encoding, "encoding");
  if (layout.bits !== undefined) {
    const bits = object(layout.bits, "bits");
    below(bits.shift, "bits.shift", 8);
    below(bits.width, "bits.width", 65);
    part(bits.type, "bits.type");
  }
  if (layout.tag !== undefined) {
    const tag = object(layout.tag, "tag");
    checkText(tag.field, "tag.field");
    list(tag.members, "tag.members");
    list(tag.unions, "tag.unions");
    for (const active of Object.values(object(tag.cases, "tag.cases")))
      list(active, "tag.cases[…]");
  }
  if (fields === undefined) return;
  each(fields, "fields", (field) => {
    checkText(field.name, "name");
    count(field.offset, "offset");
    part(field.type, "type");
  });
}

// A million blocks pass without a path being built: only a failure, on its way out, collects one.

const DAMAGED = "This snapshot is damaged: ";

function damaged(name: string, wanted: string, value: unknown): never {
  const fault = value === undefined ? "is missing" : `must be ${wanted}, not ${show(value)}`;
  fail("INVALID_VALUE", `${DAMAGED}${name} ${fault}.`);
}

function withPath(path: string | (() => string), check: () => void): void {
  try {
    check();
  } catch (error) {
    const { message } = error as Error;
    if (!message.startsWith(DAMAGED)) throw error;
    const prefix = typeof path === "string" ? path : path();
    fail("INVALID_VALUE", `${DAMAGED}${prefix}.${message.slice(DAMAGED.length)}`);
  }
}

/** Checks a list of objects and returns its length. */
function each(value: unknown, name: string, check: (item: Unchecked) => void): number {
  const items = list(value, name);
  let index = items.findIndex((item) => !isObject(item));
  if (index >= 0) damaged(`${name}[${index}]`, "an object", items[index]);
  withPath(
    () => `${name}[${index}]`,
    () => {
      for (index = 0; index < items.length; index++) check(items[index] as Unchecked);
    },
  );
  return items.length;
}

function isObject(value: unknown): value is Unchecked {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function object(value: unknown, name: string): Unchecked {
  return isObject(value) ? value : damaged(name, "an object", value);
}

function list(value: unknown, name: string): unknown[] {
  return Array.isArray(value) ? value : damaged(name, "a list", value);
}

function checkText(value: unknown, name: string): string {
  return typeof value === "string" ? value : damaged(name, "a string", value);
}

function count(value: unknown, name: string): void {
  if (!Number.isSafeInteger(value) || (value as number) < 0) damaged(name, "a whole number", value);
}

function below(value: unknown, name: string, bound: number): void {
  count(value, name);
  if ((value as number) >= bound) damaged(name, `less than ${bound}`, value);
}

function checkOneOf(value: unknown, name: string, choices: string[]): void {
  if (!choices.includes(value as string)) damaged(name, `one of ${choices.join(", ")}`, value);
}
