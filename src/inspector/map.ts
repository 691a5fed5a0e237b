import type { PageRun, Snapshot } from "../report/model.js";
import { formatAddress, formatBytes } from "../report/text.js";
import { cellsOf, type MapCell } from "./cells.js";
import { type Colours, FREE_COLOUR, METADATA_COLOUR } from "./colours.js";
import { delegate, html, patch, swatch } from "./dom.js";

const PAGE_BYTES = 1024;
const SMALLEST_PITCH = 7;
const LARGEST_PITCH = 22;
const LEGEND_TYPES = 8;

export interface MapEvents {
  onRun(run: PageRun): void;
  onType(type: string): void;
}

function describeCell({ run: { address, size, use, liveBytes }, type }: MapCell): string {
  const fullness = `${type ?? "pool"}, ${Math.round((100 * liveBytes) / size)}% live`;
  return `${formatAddress(address)} · ${formatBytes(size)} · ${use === "blocks" ? fullness : use}`;
}

/** The heap's pages as a grid of cells in address order, coloured by type. */
export class PageMap {
  readonly element: HTMLElement;
  readonly #canvas = html("canvas", {
    tabindex: 0,
    role: "application",
    "aria-label": "Map of pages. Arrow keys move, and Enter lists the blocks there.",
  });
  readonly #caption = html("span", { class: "caption" });
  readonly #legend = html("div", { class: "legend" });
  readonly #colours: Colours;
  #snapshot: Snapshot | undefined;
  #types: string[] = [];
  #cells: MapCell[] = [];
  #cellBytes = PAGE_BYTES;
  #columns = 1;
  #pitch = SMALLEST_PITCH;
  #cursor = -1;

  constructor(colours: Colours, { onRun, onType }: MapEvents) {
    this.#colours = colours;
    const canvas = this.#canvas;
    this.element = html(
      "section",
      { class: "map" },
      html("header", {}, html("h2", {}, "Pages"), this.#caption),
      html("div", { class: "plot" }, canvas),
      this.#legend,
    );
    const open = (): void => {
      const run = this.#cells[this.#cursor]?.run;
      if (run?.use === "blocks") onRun(run);
    };
    const point = ({ offsetX, offsetY }: MouseEvent): void => {
      const column = Math.min(this.#columns - 1, Math.floor(offsetX / this.#pitch));
      this.#moveTo(Math.floor(offsetY / this.#pitch) * this.#columns + column);
    };
    canvas.addEventListener("pointermove", point);
    canvas.addEventListener("click", (event) => {
      point(event);
      open();
    });
    canvas.addEventListener("pointerleave", () => this.#moveTo(-1));
    canvas.addEventListener("focus", () => {
      this.#caption.ariaLive = "polite";
      this.#moveTo(Math.max(0, this.#cursor));
    });
    canvas.addEventListener("blur", () => {
      this.#caption.ariaLive = "off";
      this.#moveTo(-1);
    });
    canvas.addEventListener("keydown", (event) => {
      const target = this.#targetOf(event.key);
      if (target !== undefined) this.#moveTo(Math.max(0, Math.min(this.#cells.length - 1, target)));
      else if (event.key === "Enter") open();
      else return;
      event.preventDefault();
    });
    delegate(this.#legend, "click", "data-type", (index) => onType(this.#types[index]));
    new ResizeObserver(() => this.#layOut()).observe(canvas);
  }

  show(snapshot: Snapshot | undefined): void {
    this.#snapshot = snapshot;
    this.#layOut();
  }

  #drawLegend(): void {
    const cellCounts = new Map<string, number>();
    for (const { type } of this.#cells) {
      if (type !== undefined) cellCounts.set(type, (cellCounts.get(type) ?? 0) + 1);
    }
    const largest = [...cellCounts].sort(([, first], [, second]) => second - first);
    // In the order of their names, so that the buttons do not trade places as sizes change.
    this.#types = largest
      .slice(0, LEGEND_TYPES)
      .map(([type]) => type)
      .sort();
    const others = largest.length - this.#types.length;
    patch(
      this.#legend,
      ...this.#types.map((type, index) =>
        html(
          "button",
          { type: "button", "data-type": index, title: `List the blocks of ${type}` },
          swatch(this.#colours.of(type)),
          html("span", {}, type),
        ),
      ),
      others > 0 && html("span", {}, `${others} more`),
      html("span", {}, swatch(METADATA_COLOUR), "metadata"),
      html("span", {}, swatch(FREE_COLOUR), "free"),
    );
  }

  /** Left and right go from run to run, since a run may have hundreds of cells. */
  #targetOf(key: string): number | undefined {
    const cells = this.#cells.map(({ run }) => run);
    const run = cells[this.#cursor];
    return new Map([
      ["ArrowLeft", cells.indexOf(run) - 1],
      ["ArrowRight", cells.lastIndexOf(run) + 1],
      ["ArrowUp", this.#cursor - this.#columns],
      ["ArrowDown", this.#cursor + this.#columns],
      ["Home", 0],
      ["End", cells.length],
    ]).get(key);
  }

  #moveTo(cell: number): void {
    if (cell === this.#cursor) return;
    this.#cursor = cell;
    this.#draw();
  }

  #layOut(): void {
    const { clientWidth: width, clientHeight: height } = this.#canvas;
    const capacity = (pitch: number): number =>
      Math.floor(width / pitch) * Math.floor(height / pitch);
    if (!this.#snapshot || !capacity(SMALLEST_PITCH)) return;
    const total = this.#snapshot.pages.reduce((sum, { size }) => sum + size, 0);
    this.#cellBytes = PAGE_BYTES;
    while (total / this.#cellBytes > capacity(SMALLEST_PITCH)) this.#cellBytes *= 2;
    this.#pitch = LARGEST_PITCH;
    while (total / this.#cellBytes > capacity(this.#pitch)) this.#pitch--;
    this.#columns = Math.floor(width / this.#pitch);
    this.#cells = cellsOf(this.#snapshot, this.#cellBytes);
    this.#drawLegend();
    this.#draw();
  }

  #draw(): void {
    const canvas = this.#canvas;
    const current = this.#cells[this.#cursor];
    patch(
      this.#caption,
      current
        ? describeCell(current)
        : `${formatBytes(this.#cellBytes)} a cell, fainter where emptier`,
    );
    const scale = devicePixelRatio;
    canvas.width = Math.round(canvas.clientWidth * scale);
    canvas.height = Math.round(canvas.clientHeight * scale);
    const context = canvas.getContext("2d");
    if (!context) return;
    const pitch = this.#pitch * scale;
    const side = Math.round(pitch - scale);
    const ink = getComputedStyle(canvas).color;
    context.strokeStyle = ink;
    context.lineWidth = scale;
    for (const [cell, { run, type }] of this.#cells.entries()) {
      const x = Math.round((cell % this.#columns) * pitch);
      const y = Math.round(Math.floor(cell / this.#columns) * pitch);
      const neutral = run.use === "metadata" ? METADATA_COLOUR : FREE_COLOUR;
      context.fillStyle = type === undefined ? neutral : this.#colours.of(type);
      context.globalAlpha = type === undefined ? 1 : 0.3 + (0.7 * run.liveBytes) / run.size;
      context.fillRect(x, y, side, side);
      context.globalAlpha = 1;
      if (run === current?.run)
        context.strokeRect(x + scale / 2, y + scale / 2, side - scale, side - scale);
    }
  }
}
