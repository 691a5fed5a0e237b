import { widthOf } from "../report/text.js";
import { printable } from "../types/error.js";
import { type DomChild, delegate, html, patch } from "./dom.js";
import { type ColumnKind, type ColumnNeed, layOutRow } from "./row-layout.js";
import type { SortKey } from "./sort.js";

// These sizes are in pixels, and agree with style.ts.
const LINE_HEIGHT = 18;
const ROW_PADDING = { across: 8, down: 6 };
const CELL_PADDING = 12;
/** A name's swatch, and the line that joins a child to its parent. */
const NAME_ORNAMENTS = 32;

/** The columns are as wide as the cells of this many rows, taken evenly from the whole table. */
const MEASURED_ROWS = 500;
/** A key may be very long, and the details show it whole. */
const LONGEST_TEXT = 32;
const RULER = "0".repeat(100);
/** Browsers cap an element's height, so past this a pixel of scrolling moves more than a pixel. */
const LONGEST_SCROLL = 8_000_000;

export interface GridColumn<Row> {
  title: string;
  /** A number sits on the right and sorts largest first. A path is cut at its start. */
  kind: ColumnKind;
  text(row: Row): string;
  keyOf(row: Row): SortKey;
  icon?(row: Row): DomChild;
}

export interface Order {
  title: string;
  isDescending: boolean;
}

export interface GridContent<Row> {
  columns: GridColumn<Row>[];
  rows: readonly Row[];
  order: Order;
  /** Shown in place of no rows. */
  empty: string;
  isSame(first: Row, second: Row): boolean;
  classOf?(row: Row): string | undefined;
}

export interface GridEvents<Row> {
  onSort(order: Order): void;
  onSelect(row: Row): void;
  onOpen(row: Row): void;
}

/** A table of any length that puts only the visible rows in the page. */
export class Grid<Row> {
  readonly element: HTMLElement;
  readonly #window = html("div", { class: "window" });
  readonly #track = html("div", {}, this.#window);
  /** Never seen. Its width gives that of a character in the rows' font. */
  readonly #ruler = html("div", { class: "ruler", "aria-hidden": "true" }, html("span", {}, RULER));
  readonly #events: GridEvents<Row>;
  readonly #id: string;
  #content: GridContent<Row> | undefined;
  #first = 0;
  #selectedAt = -1;
  /** It stays selected while a filter hides it. */
  #selected: Row | undefined;
  #scrolledTo = 0;
  #rowHeight = LINE_HEIGHT + ROW_PADDING.down;
  /** The characters that each column needs, by its title. */
  #lengths = new Map<string, number>();

  constructor(id: string, label: string, events: GridEvents<Row>) {
    this.#id = id;
    this.#events = events;
    const attributes = { id, class: "grid", role: "grid", tabindex: 0, "aria-label": label };
    const element = html("div", attributes, this.#track, this.#ruler);
    this.element = element;
    element.addEventListener("scroll", () => {
      // Where several rows share a pixel, the position that a key chose is the more exact.
      if (element.scrollTop === this.#scrolledTo || !this.#scrollRange) return;
      this.#scrolledTo = element.scrollTop;
      this.#first = Math.round((element.scrollTop / this.#scrollRange) * this.#lastFirst);
      this.#draw();
    });
    element.addEventListener("keydown", (event) => this.#onKey(event));
    delegate(element, "click", "data-row", (index) => this.#choose(index));
    delegate(element, "dblclick", "data-row", () => this.#open());
    delegate(element, "click", "data-column", (index) => {
      const { columns, order } = this.#content as GridContent<Row>;
      const { title, kind } = columns[index];
      this.#first = 0;
      events.onSort({
        title,
        isDescending: title === order.title ? !order.isDescending : kind === "number",
      });
    });
    // The content box changes when this adds a scroll bar, which would be reported as a loop.
    new ResizeObserver(() => this.#layOut()).observe(element, { box: "border-box" });
  }

  get selected(): Row | undefined {
    return this.#content?.rows[this.#selectedAt];
  }

  show(content: GridContent<Row>): void {
    this.#content = content;
    this.#locate();
    this.#measure(content);
    this.element.ariaRowCount = `${content.rows.length + 1}`;
    this.#layOut();
  }

  /** Selects the row and scrolls to it, if it is listed. */
  reveal(row: Row | undefined): void {
    this.#selected = row;
    this.#locate();
    this.#scrollToSelected();
  }

  #measure({ columns, rows }: GridContent<Row>): void {
    const step = Math.ceil(rows.length / MEASURED_ROWS);
    const lengthOf = ({ title, kind, text }: GridColumn<Row>): number => {
      // A title has room for its arrow. Numbers never get less room, so a live table keeps still.
      let length = Math.max(
        title.length + 2,
        kind === "number" ? (this.#lengths.get(title) ?? 0) : 0,
      );
      for (let index = 0; index < rows.length; index += step) {
        length = Math.max(length, widthOf(printable(text(rows[index]))));
      }
      return kind === "text" ? Math.min(length, LONGEST_TEXT) : length;
    };
    this.#lengths = new Map(columns.map((column) => [column.title, lengthOf(column)]));
  }

  #layOut(): void {
    const { element } = this;
    const character = (this.#ruler.firstChild as HTMLElement).offsetWidth / RULER.length;
    if (this.#content && character) {
      const needs = this.#content.columns.map(({ title, kind }): ColumnNeed => {
        const text = Math.ceil((this.#lengths.get(title) as number) * character) + 1;
        return { kind, width: text + CELL_PADDING + (kind === "name" ? NAME_ORNAMENTS : 0) };
      });
      const available = Math.max(1, element.clientWidth - ROW_PADDING.across - 1);
      const { widths, lines, wrapsNames } = layOutRow(needs, available);
      this.#rowHeight = lines * LINE_HEIGHT + ROW_PADDING.down;
      element.style.setProperty("--row-height", `${this.#rowHeight}px`);
      for (const [index, width] of widths.entries()) {
        element.style.setProperty(`--width-${index + 1}`, `${width}px`);
      }
      element.classList.toggle("stacked", lines > 1);
      element.classList.toggle("wraps", wrapsNames);
    }
    this.#scrollTo(this.#first);
  }

  #locate(): void {
    const selected = this.#selected;
    const content = this.#content;
    this.#selectedAt =
      selected && content ? content.rows.findIndex((row) => content.isSame(row, selected)) : -1;
  }

  get #wholeRows(): number {
    return Math.max(1, Math.floor(this.element.clientHeight / this.#rowHeight) - 1);
  }

  get #lastFirst(): number {
    return Math.max(0, (this.#content?.rows.length ?? 0) - this.#wholeRows);
  }

  get #scrollRange(): number {
    return Math.min(this.#lastFirst * this.#rowHeight, LONGEST_SCROLL);
  }

  #onKey(event: KeyboardEvent): void {
    if (event.target !== this.element) return;
    const at = this.#selectedAt;
    const target = new Map([
      ["ArrowUp", at - 1],
      ["ArrowDown", at < 0 ? this.#first : at + 1],
      ["PageUp", at - this.#wholeRows],
      ["PageDown", at + this.#wholeRows],
      ["Home", 0],
      ["End", Number.POSITIVE_INFINITY],
    ]).get(event.key);
    if (target !== undefined) this.#choose(target);
    else if (event.key === "Enter") this.#open();
    else return;
    event.preventDefault();
  }

  #choose(index: number): void {
    const rows = this.#content?.rows;
    if (!rows?.length) return;
    this.#selectedAt = Math.max(0, Math.min(rows.length - 1, index));
    this.#selected = rows[this.#selectedAt];
    this.#scrollToSelected();
    this.#events.onSelect(this.#selected);
  }

  #open(): void {
    if (this.selected) this.#events.onOpen(this.selected);
  }

  #scrollToSelected(): void {
    const at = Math.max(0, this.#selectedAt);
    this.#scrollTo(Math.min(at, Math.max(this.#first, at - this.#wholeRows + 1)));
  }

  #scrollTo(first: number): void {
    const { element } = this;
    const wanted = Math.min(first, this.#lastFirst);
    const height = `${element.clientHeight + this.#scrollRange}px`;
    // Setting the position when nothing has moved would stop a scroll that is under way.
    if (wanted !== this.#first || !wanted || height !== this.#track.style.height) {
      this.#window.style.height = `${element.clientHeight}px`;
      this.#track.style.height = height;
      element.scrollTop = wanted && (wanted / this.#lastFirst) * this.#scrollRange;
      this.#scrolledTo = element.scrollTop;
    }
    this.#first = wanted;
    this.#draw();
  }

  #draw(): void {
    const content = this.#content;
    if (!content) return;
    const { columns, rows, order } = content;
    const direction = order.isDescending ? "descending" : "ascending";
    const titles = columns.map(({ title, kind }, index) =>
      html(
        "div",
        { role: "columnheader", class: kind, "aria-sort": title === order.title && direction },
        html("button", { type: "button", "data-column": index }, title),
      ),
    );
    const visible = rows.slice(this.#first, this.#first + this.#wholeRows + 1);
    patch(
      this.#window,
      html("div", { role: "row", class: "titles", "aria-rowindex": 1 }, ...titles),
      ...visible.map((row, position) => this.#drawRow(content, row, this.#first + position)),
      !rows.length &&
        html(
          "div",
          { role: "row", class: "empty" },
          html("div", { role: "gridcell" }, content.empty),
        ),
    );
    const isVisible =
      this.#selectedAt >= this.#first && this.#selectedAt < this.#first + visible.length;
    if (isVisible)
      this.element.setAttribute("aria-activedescendant", `${this.#id}-${this.#selectedAt}`);
    else this.element.removeAttribute("aria-activedescendant");
  }

  #drawRow({ columns, classOf }: GridContent<Row>, row: Row, index: number): HTMLElement {
    const attributes = {
      id: `${this.#id}-${index}`,
      role: "row",
      class: classOf?.(row),
      "data-row": index,
      "aria-rowindex": index + 2,
      "aria-selected": `${index === this.#selectedAt}`,
    };
    const cells = columns.map((column) => {
      const text = column.text(row);
      const cell = {
        role: "gridcell",
        class: column.kind,
        title: column.kind !== "number" && text,
      };
      return html("div", cell, column.icon?.(row), html("bdi", { dir: "ltr" }, text));
    });
    return html("div", attributes, ...cells);
  }
}
