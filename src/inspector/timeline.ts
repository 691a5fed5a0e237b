import { formatBytes } from "../report/text.js";
import { html, patch, svg } from "./dom.js";
import type { Sample } from "./feed.js";

const SIDE = 1000;
const SHORTEST_SPAN = 10_000;

function formatDuration(milliseconds: number): string {
  const seconds = Math.round(milliseconds / 1000);
  return seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
}

/** The least power of two, or one and a half times one, that is above `bytes`. */
function ceilingOf(bytes: number): number {
  const power = 2 ** Math.floor(Math.log2(Math.max(bytes, 512)));
  return power * (bytes < 1.5 * power ? 1.5 : 2);
}

/** Live bytes, and all that the heap holds, since the inspector began to watch. */
export class Timeline {
  readonly element: HTMLElement = html("section", { class: "timeline" });

  show(samples: Sample[], markTime: number | undefined): void {
    this.element.hidden = !samples.length;
    if (!samples.length) return;
    const first = samples[0];
    const last = samples[samples.length - 1];
    const span = Math.max(SHORTEST_SPAN, last.time - first.time);
    const ceiling = ceilingOf(Math.max(...samples.map(({ totalBytes }) => totalBytes)));
    const x = (time: number): string =>
      (SIDE * Math.min(1, 1 - (last.time - time) / span)).toFixed(1);
    const y = (bytes: number): string => (SIDE * (1 - bytes / ceiling)).toFixed(1);
    const line = (field: "liveBytes" | "totalBytes"): string =>
      samples.map((sample) => `${x(sample.time)},${y(sample[field])}`).join(" ");
    const live = line("liveBytes");
    const summary = `Live bytes went from ${formatBytes(first.liveBytes)} to ${formatBytes(last.liveBytes)}`;
    const chart = svg(
      "svg",
      {
        viewBox: `0 0 ${SIDE} ${SIDE}`,
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": summary,
      },
      svg("path", {
        class: "rules",
        d: [0, SIDE / 2, SIDE].map((at) => `M0 ${at}H${SIDE}`).join(""),
      }),
      svg("polygon", { class: "area", points: `${x(first.time)},${SIDE} ${live} ${SIDE},${SIDE}` }),
      svg("polyline", { class: "total", points: line("totalBytes") }),
      svg("polyline", { class: "live", points: live }),
      markTime !== undefined && svg("path", { class: "mark", d: `M${x(markTime)} 0V${SIDE}` }),
    );
    const key = (name: string): HTMLElement => html("span", {}, html("i", { class: name }), name);
    patch(
      this.element,
      html(
        "header",
        {},
        html("h2", {}, "Bytes over time"),
        html("span", { class: "caption" }, `last ${formatDuration(span)}`),
      ),
      html(
        "div",
        { class: "chart" },
        html(
          "div",
          { class: "axis" },
          ...[ceiling, ceiling / 2, 0].map((bytes) =>
            html("span", {}, formatBytes(bytes).replace(".0", "")),
          ),
        ),
        html("div", { class: "plot" }, chart),
      ),
      html(
        "div",
        { class: "legend" },
        key("live"),
        key("total"),
        markTime !== undefined && key("mark"),
      ),
    );
  }
}
