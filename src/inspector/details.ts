import { formatLeaf, layoutOfBlock, leavesOf } from "../report/fields.js";
import type { Origin } from "../report/groups.js";
import { HOLDER_NAMES } from "../report/holders.js";
import type { Snapshot, SnapshotBlock } from "../report/model.js";
import {
  formatAddress,
  formatBytes,
  formatCount,
  formatKey,
  plural,
  withSign,
} from "../report/text.js";
import type { ChangeRow } from "./changes.js";
import type { Colours } from "./colours.js";
import { shortPlace } from "./columns.js";
import { type DomChild, delegate, html, patch, swatch } from "./dom.js";
import { stackList } from "./stack.js";
import type { SummaryRow } from "./summary.js";

const BYTES_IN_LINE = 8;
const MOST_LINKS = 12;
const MOST_CALLERS = 8;

const ADVICE: Record<keyof typeof HOLDER_NAMES, string> = {
  none: "They have no owner: a guest allocated them, or release() gave them up. Call free.",
  owner: "They live until their owners are disposed.",
  parent: "Their parents are not listed. They live until the field is cleared or the parent dies.",
  key: "They live until their keys are deleted.",
  shared: "They live until every clone is disposed.",
  cycle: "Only their own children hold them, so nothing will free them. Make one link a pointer().",
};

export interface Contents {
  bytes: Uint8Array | undefined;
  /** Why there are no bytes, or why they may not be what the block holds now. */
  caveat?: string;
}

type Fact = [label: string, value: DomChild];

function facts(...list: Fact[]): HTMLElement {
  const given = list.filter(([, value]) => value);
  return html(
    "dl",
    {},
    ...given.flatMap(([label, value]) => [html("dt", {}, label), html("dd", {}, value)]),
  );
}

function note(text: string): HTMLElement {
  return html("p", { class: "note" }, text);
}

/** The stacks of a row's roots. If they differ, each has its share. */
function callerLists({ callers = [] }: SummaryRow): DomChild[] {
  if (callers.length < 2) return stackList(callers[0]?.stack);
  const lists = callers
    .slice(0, MOST_CALLERS)
    .flatMap(({ stack, site = "", blocks, totalBytes }) =>
      stackList(
        stack ?? [site],
        `Call stack of ${plural(blocks, "block")}, ${formatBytes(totalBytes)}`,
      ),
    );
  const rest = callers.length - MOST_CALLERS;
  return [...lists, rest > 0 && note(`Not listed: ${plural(rest, "smaller stack")}.`)];
}

function hexadecimalLines(bytes: Uint8Array): HTMLElement[] {
  const digits = (value: number): string => value.toString(16).padStart(2, "0");
  return Array.from({ length: Math.ceil(bytes.length / BYTES_IN_LINE) }, (_, line) => {
    const offset = line * BYTES_IN_LINE;
    const some = Array.from(bytes.subarray(offset, offset + BYTES_IN_LINE));
    const letters = String.fromCharCode(...some).replace(/[^ -~]/g, "·");
    const columns = some
      .map(digits)
      .join(" ")
      .padEnd(3 * BYTES_IN_LINE);
    return html(
      "div",
      {},
      html("span", {}, `${digits(offset)}  `),
      columns,
      html("span", {}, ` ${letters}`),
    );
  });
}

/** The pane that describes the selected block or group. */
export class Details {
  readonly element: HTMLElement = html("section", {
    class: "details",
    tabindex: 0,
    "aria-label": "Details",
  });
  readonly #colours: Colours;
  #actions: (() => void)[] = [];

  constructor(colours: Colours) {
    this.#colours = colours;
    delegate(this.element, "click", "data-action", (index) => this.#actions[index]());
  }

  showHint(text: string): void {
    this.#actions = [];
    patch(this.element, note(text));
  }

  showGroup(row: SummaryRow, onList: () => void): void {
    const { blocks, bytes, totalBytes = bytes, holder, parent } = row;
    this.#actions = [];
    patch(
      this.element,
      this.#title(row),
      facts(
        ["Site", shortPlace(row.site)],
        ["Thread", row.thread],
        ["Blocks", formatCount(blocks)],
        ["Own", formatBytes(bytes)],
        ["Children", totalBytes > bytes && formatBytes(totalBytes - bytes)],
        ["Held by", holder ? HOLDER_NAMES[holder] : parent?.type],
      ),
      note(holder ? ADVICE[holder] : "They are freed with their root."),
      this.#action("List the blocks", onList),
      ...callerLists(row),
    );
  }

  showChange(row: ChangeRow, onList: () => void): void {
    const { blocks, bytes, blocksChange, bytesChange, totalChange } = row;
    this.#actions = [];
    patch(
      this.element,
      this.#title(row),
      facts(
        ["Site", shortPlace(row.site)],
        ["Thread", row.thread],
        [
          "At mark",
          `${plural(blocks - blocksChange, "block")}, ${formatBytes(bytes - bytesChange)}`,
        ],
        ["Now", `${plural(blocks, "block")}, ${formatBytes(bytes)}`],
        ["Change", withSign(bytesChange, formatBytes)],
        [
          "Children",
          totalChange !== bytesChange && withSign(totalChange - bytesChange, formatBytes),
        ],
        ["Held by", row.parent?.type],
      ),
      this.#action("List the blocks", onList),
      ...stackList(row.stack),
    );
  }

  showBlock(
    snapshot: Snapshot,
    block: SnapshotBlock,
    { bytes, caveat }: Contents,
    onFollow: (block: SnapshotBlock) => void,
  ): void {
    const { blocks } = snapshot;
    const { address, size, holder, useCount, key, worker, foreign } = block;
    const links = (targets: SnapshotBlock[]): DomChild =>
      targets.length > 0 &&
      html(
        "div",
        { class: "links" },
        ...targets
          .slice(0, MOST_LINKS)
          .map((target) =>
            this.#action(`${target.type} ${formatAddress(target.address)}`, () => onFollow(target)),
          ),
        targets.length > MOST_LINKS && `and ${formatCount(targets.length - MOST_LINKS)} more`,
      );
    const index = holder === "parent" || holder === "shared" ? blocks.indexOf(block) : -1;
    const count = useCount === undefined ? "" : `, count ${useCount}`;
    this.#actions = [];
    patch(
      this.element,
      this.#title(block),
      facts(
        ["Site", shortPlace(block.site)],
        ["Thread", block.thread],
        ["Library", block.guest],
        ["Address", formatAddress(address) + (foreign ? ", tracked" : "")],
        ["Size", plural(size, "byte")],
        ["Key", formatKey(key)],
        ["Worker", worker?.toString()],
        ["Held by", HOLDER_NAMES[holder] + count],
        ["Parent", index >= 0 && links(blocks.filter(({ owns }) => owns?.includes(index)))],
        ["Owns", links((block.owns ?? []).map((child) => blocks[child]))],
      ),
      ...stackList(block.stack),
      caveat && note(caveat),
      ...(bytes?.length ? this.#contents(snapshot, block, bytes) : []),
    );
  }

  #contents(snapshot: Snapshot, block: SnapshotBlock, bytes: Uint8Array): DomChild[] {
    const layout = layoutOfBlock(snapshot, block);
    const fields = (layout ? leavesOf(layout, bytes.length, bytes) : []).flatMap((leaf) => {
      const value = formatLeaf(leaf, bytes);
      if (value === undefined) return [];
      const name = html(
        "th",
        { scope: "row", title: `At offset ${leaf.offset}` },
        leaf.path || "value",
      );
      const { kind, isFlags, name: spelt } = leaf.type;
      const type =
        kind !== "enumeration" ? spelt.replace(/\{.*\}/s, "") : isFlags ? "flags" : "enum";
      return html(
        "tr",
        {},
        name,
        html("td", {}, value),
        html("td", { class: "type", title: type }, type),
      );
    });
    const part = bytes.length < block.size ? `, the first ${bytes.length}` : "";
    return [
      fields.length > 0 && html("h3", {}, "Fields"),
      fields.length > 0 && html("table", {}, html("tbody", {}, ...fields)),
      html("h3", {}, `Bytes${part}`),
      html("div", { class: "bytes" }, ...hexadecimalLines(bytes)),
    ];
  }

  #title({ type }: Origin): HTMLElement {
    return html("h2", {}, swatch(this.#colours.of(type)), type);
  }

  #action(label: string, action: () => void): HTMLElement {
    return html("button", { type: "button", "data-action": this.#actions.push(action) - 1 }, label);
  }
}
