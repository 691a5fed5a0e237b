import type { Outline } from "../report/outline.js";
import { printable } from "../types/error.js";

const STYLE = `
:root { color-scheme: light dark; font: 14px/1.5 system-ui, sans-serif; }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.4rem; margin: 0.2rem 0 1.2rem; }
h2 { font-size: 1rem; margin: 2rem 0 0; }
svg { display: block; width: 100%; margin-bottom: 1rem; font-size: 13px; fill: CanvasText; }
svg .grid { stroke: #8884; }
svg path.memory { fill: none; stroke: #d9822b; stroke-width: 2; }
svg text.memory { fill: #d9822b; }
svg .live { fill: #3d84d6; }
svg polygon.live { fill-opacity: 0.55; }
svg .peak { font-weight: 600; }
header, dt, th, .child { color: color-mix(in srgb, CanvasText 68%, Canvas); }
dl { display: flex; flex-wrap: wrap; gap: 0.5rem 2.5rem; margin: 0 0 1.5rem; }
dd { margin: 0; font-weight: 600; }
table { width: 100%; margin-top: 1rem; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.3rem 0.7rem; text-align: left; vertical-align: top; }
td { border-top: 1px solid #8884; overflow-wrap: anywhere; }
td { font: 13px/1.6 ui-monospace, Menlo, Consolas, monospace; }
.child td { border-top: 0; padding-top: 0; }
.number { width: 1%; text-align: right; white-space: nowrap; }
p { border-left: 3px solid #8886; padding-left: 0.7rem; overflow-wrap: anywhere; }
`;

function toHtml(text: string): string {
  return printable(text).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

function element(tag: string, text: string, isNumeric?: boolean): string {
  return `<${tag}${isNumeric ? ' class="number"' : ""}>${toHtml(text)}</${tag}>`;
}

function table({ columns, lines }: Outline): string {
  if (!lines.length) return "";
  const isShown = columns.map((_, index) => lines.some(({ cells }) => cells[index]));
  const row = (tag: string, cells: string[]): string =>
    cells
      .map((cell, index) => (isShown[index] ? element(tag, cell, columns[index].isNumeric) : ""))
      .join("");
  const titles = columns.map(({ title }) => title);
  const body = lines.map(
    ({ cells, isChild }) => `<tr${isChild ? ' class="child"' : ""}>${row("td", cells)}</tr>`,
  );
  return `<table>\n<thead><tr>${row("th", titles)}</tr></thead>\n<tbody>\n${body.join("\n")}\n</tbody>\n</table>`;
}

function htmlSection(outline: Outline): string {
  return [table(outline), ...outline.notes.map((note) => element("p", note))].join("\n");
}

/** One page with no script, whose policy lets it load nothing. It has either figures or a chart. */
export function formatPage(
  title: string,
  figures: [string, string][],
  [outline, ...others]: Outline[],
  chart = "",
): string {
  const terms = figures.map(
    ([label, value]) => `<div>${element("dt", label)}${element("dd", value)}</div>`,
  );
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
${element("title", title)}
<style>${STYLE}</style>
</head>
<body>
${element("header", title)}
<main>
${element("h1", outline.headline)}
${terms.length ? `<dl>${terms.join("")}</dl>` : chart}
${htmlSection(outline)}
${others.map((other) => (other.headline && element("h2", other.headline)) + htmlSection(other)).join("\n")}
</main>
</body>
</html>`;
}
