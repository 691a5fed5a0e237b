/** The grid sets these variables. A table has at most eight columns. */
const COLUMN_WIDTHS = [1, 2, 3, 4, 5, 6, 7, 8]
  .map(
    (column) =>
      `:is(.titles, [data-row]) > :nth-child(${column}) { width: var(--width-${column}); }`,
  )
  .join("\n");

export const STYLE: string = `
:host {
  display: block;
  height: 640px;
  color-scheme: light dark;
}
:host([theme="light"]) { color-scheme: light; }
:host([theme="dark"]) { color-scheme: dark; }
:host([hidden]), [hidden] { display: none !important; }
* { box-sizing: border-box; }

.panel {
  --background: light-dark(#ffffff, #16181d);
  --raised: light-dark(#f5f6f8, #1e2128);
  --line: light-dark(#dcdfe5, #30343e);
  --text: light-dark(#1b1f27, #e2e5eb);
  --muted: light-dark(#5b6472, #9aa3b2);
  --accent: light-dark(#1a62d6, #6ea8ff);
  --selected: light-dark(#e1ecfe, #223553);
  --alarm: light-dark(#b92a1f, #ff9086);
  --code: 12px ui-monospace, "SF Mono", Menlo, Consolas, "DejaVu Sans Mono", monospace;
  container-type: inline-size;
  display: flex;
  flex-direction: column;
  height: 100%;
  overflow: auto;
  border: 1px solid var(--line);
  border-radius: 8px;
  outline: none;
  background: var(--background);
  color: var(--text);
  font: 13px/1.4 system-ui, -apple-system, "Segoe UI", "Liberation Sans", sans-serif;
  font-variant-numeric: tabular-nums;
  scrollbar-color: var(--muted) var(--raised);
  text-align: left;
  direction: ltr;
}
.body, .explorer { display: flex; flex: 1; flex-direction: column; }
h2, h3, p, dl, dd { margin: 0; }
h2, h3 { font-size: inherit; font-weight: 600; }
button, input { font: inherit; color: inherit; }
button { padding: 0; border: 0; background: none; cursor: pointer; }
:focus-visible { outline: 2px solid var(--accent); outline-offset: -2px; }
.swatch { flex: none; width: 10px; height: 10px; margin-right: 6px; vertical-align: -1px; }
.blank { margin: auto; padding: 24px; color: var(--muted); }
.fault { padding: 6px 12px; border-bottom: 1px solid var(--line); color: var(--alarm); overflow-wrap: anywhere; }
.fault:empty, .notice:empty { display: none; }
.fault:has(button) { display: flex; align-items: start; justify-content: space-between; gap: 12px; }
.fault.silent { padding: 0; border: 0; }
.fault button { flex: none; color: var(--text); text-decoration: underline; }
.notice { padding: 6px 12px; border-bottom: 1px solid var(--line); color: var(--muted); overflow-wrap: anywhere; }
.notice.warning { color: var(--alarm); }

.bar {
  display: flex;
  flex-wrap: wrap;
  align-items: center;
  gap: 4px 12px;
  padding: 0 12px;
  border-bottom: 1px solid var(--line);
  background: var(--raised);
}
.top { padding-block: 7px; }
.state { flex: 1; width: 0; min-width: 70px; overflow: hidden; color: var(--muted); text-overflow: ellipsis; white-space: nowrap; }
.state:not(:empty)::before {
  content: "";
  display: inline-block;
  width: 8px;
  height: 8px;
  margin-right: 6px;
  border-radius: 50%;
  background: var(--muted);
}
.state.running::before { background: #22b07d; }
.group { display: flex; gap: 4px; }
.group button, .details > button, .findings button {
  padding: 3px 10px;
  border: 1px solid var(--line);
  border-radius: 5px;
  background: var(--background);
  white-space: nowrap;
}
.group button:enabled:hover, .details > button:hover, .findings button:hover { border-color: var(--muted); }
.group button:disabled { opacity: 0.45; cursor: default; }
.group .pause { min-width: 76px; }
.group button:focus-visible { outline-offset: 1px; }
.group .primary { border-color: var(--accent); background: var(--accent); color: var(--background); }

.totals {
  display: grid;
  grid-template-columns: repeat(auto-fit, minmax(92px, 1fr));
  gap: 6px 12px;
  padding: 9px 12px;
  border-bottom: 1px solid var(--line);
}
dt { color: var(--muted); font-size: 12px; }
.totals dd { font-size: 16px; font-weight: 600; white-space: nowrap; }

.charts { display: flex; border-bottom: 1px solid var(--line); }
.charts section { display: flex; flex-direction: column; gap: 7px; min-width: 0; height: 172px; padding: 9px 12px; }
.map { flex: 3; }
.timeline { flex: 2; border-left: 1px solid var(--line); }
.map[hidden] + .timeline { border: 0; }
.charts header { display: flex; justify-content: space-between; gap: 12px; white-space: nowrap; }
.caption { overflow: hidden; color: var(--muted); font-size: 12px; text-overflow: ellipsis; }
.plot { position: relative; flex: 1; }
.plot > * { position: absolute; width: 100%; height: 100%; overflow: visible; }
canvas { cursor: pointer; }
canvas:focus-visible { outline-offset: 2px; }
.legend { display: flex; flex-wrap: wrap; gap: 0 14px; min-height: 17px; color: var(--muted); font-size: 12px; }
.legend > * { display: flex; align-items: center; max-width: 160px; white-space: nowrap; }
.legend button { min-width: 0; color: var(--text); }
.legend button:hover { text-decoration: underline; }
.legend button span, .chip span { overflow: hidden; text-overflow: ellipsis; }
.legend i { width: 14px; margin-right: 6px; border-top: 2px solid var(--accent); }
.legend i.total { border-color: var(--muted); }
.legend i.mark { border-top: 2px dotted var(--alarm); }
.chart { display: flex; flex: 1; gap: 8px; margin-block: 4px; }
.axis {
  display: flex;
  flex-direction: column;
  justify-content: space-between;
  margin-block: -7px;
  color: var(--muted);
  font-size: 11px;
  text-align: right;
}
.chart svg * { fill: none; stroke-width: 1.5; stroke-linejoin: round; vector-effect: non-scaling-stroke; }
.chart svg .rules { stroke: var(--line); stroke-width: 1; }
.chart svg .area { fill: var(--accent); opacity: 0.16; }
.chart svg .live { stroke: var(--accent); }
.chart svg .total { stroke: var(--muted); }
.chart svg .mark { stroke: var(--alarm); stroke-dasharray: 2 3; }

[role="tablist"] { display: flex; margin-left: -12px; }
[role="tab"] { padding: 9px 12px; color: var(--muted); white-space: nowrap; }
[role="tab"][aria-selected="true"] { box-shadow: inset 0 -2px var(--accent); color: var(--text); }
.filter {
  flex: 1;
  min-width: 160px;
  margin-block: 5px;
  padding: 4px 8px;
  border: 1px solid var(--line);
  border-radius: 5px;
  background: var(--background);
  font: var(--code);
}
.filter::placeholder { color: var(--muted); }
.filter[aria-invalid="true"] { border-color: var(--alarm); outline-color: var(--alarm); }
.chip { display: flex; max-width: 280px; padding: 2px 10px; border-radius: 12px; background: var(--selected); white-space: nowrap; }
.chip::after { content: "×"; margin-left: 8px; }
label { display: flex; align-items: center; gap: 3px; white-space: nowrap; }
label input { margin-block: 0; accent-color: var(--accent); }

.panes { display: flex; flex: 1 0 160px; min-height: 0; }
.table { position: relative; flex: 1; }
.grid { position: absolute; inset: 0; overflow: hidden auto; overflow-anchor: none; scrollbar-width: thin; scrollbar-gutter: stable; }
.ruler { height: 0; overflow: hidden; font: var(--code); white-space: pre; }
.grid:focus-visible { outline: none; }
.table:has(.grid:focus-visible)::after { content: ""; position: absolute; inset: 0; border: 2px solid var(--accent); pointer-events: none; }
[aria-busy="true"] .grid { opacity: 0.55; transition: opacity 0s 0.2s; }
.window { position: sticky; top: 0; overflow: clip; }
[role="row"] {
  display: flex;
  flex-wrap: wrap;
  align-content: start;
  height: var(--row-height);
  padding: 3px 4px;
  font: var(--code);
  line-height: 18px;
  cursor: default;
}
[role="row"] > * { flex: none; padding: 0 6px; overflow: hidden; text-overflow: ellipsis; white-space: pre; }
${COLUMN_WIDTHS}
.stacked [data-row] { box-shadow: inset 0 -1px var(--line); }
.stacked [data-row] > .path { color: var(--muted); }
.wraps [data-row] > .name { max-height: 54px; white-space: pre-wrap; word-break: break-all; }
[data-row]:hover { background: var(--raised); }
[data-row][aria-selected="true"] { background: var(--selected); }
.titles { box-shadow: inset 0 -1px var(--line); color: var(--muted); font-family: inherit; font-weight: 600; }
.titles button { width: 100%; text-align: inherit; }
[aria-sort] { color: var(--text); }
[aria-sort="ascending"] button::after { content: " ↑"; }
[aria-sort="descending"] button::after { content: " ↓"; }
.number { text-align: right; }
[role="gridcell"].path { direction: rtl; text-align: left; }
.child { color: var(--muted); }
.child > :first-child::before { content: "└ "; }
.grown > :nth-child(2), .cycle > :nth-child(5) { color: var(--alarm); font-weight: 600; }
.empty { display: block; height: auto; padding: 32px; color: var(--muted); font: inherit; text-align: center; }
.empty > * { white-space: normal; }
footer { padding: 5px 12px; border-top: 1px solid var(--line); background: var(--raised); color: var(--muted); font-size: 12px; overflow-wrap: anywhere; }

.details { contain: size; width: 340px; padding: 10px 12px; overflow: auto; border-left: 1px solid var(--line); overflow-wrap: anywhere; scrollbar-width: thin; }
.details > * + * { margin-top: 8px; }
.details h3 { margin-bottom: -4px; color: var(--muted); font-size: 12px; }
.details dl { display: grid; grid-template-columns: 54px 1fr; gap: 3px 8px; align-items: baseline; }
.details dd, .details table, .bytes { font: var(--code); line-height: 1.5; }
.details table { width: 100%; border-collapse: collapse; table-layout: fixed; }
.details th, .details td { padding: 0 6px 0 0; font-weight: inherit; text-align: left; vertical-align: top; }
.details .type { width: 30%; padding: 0; overflow: hidden; color: var(--muted); text-align: right; text-overflow: ellipsis; white-space: nowrap; }
.links button { display: block; color: var(--accent); text-align: left; }
.links button:hover { text-decoration: underline; }
.bytes { white-space: pre; }
.bytes span, .note { color: var(--muted); }
.stack { margin-bottom: 0; padding-left: 2.2em; font: var(--code); line-height: 1.5; }
.stack ::marker { color: var(--muted); }

.findings { flex: 1 0 160px; contain: size; padding: 12px; overflow: auto; overflow-wrap: anywhere; scrollbar-width: thin; }
.findings > * + *, .findings article > * + * { margin-top: 8px; }
.findings > * + h2 { margin-top: 16px; }
.findings article { max-width: 860px; padding: 8px 12px; border: 1px solid var(--line); border-radius: 5px; }
.findings header { display: flex; flex-wrap: wrap; gap: 0 10px; }
.findings .alarm { border-left: 3px solid var(--alarm); }
.findings .alarm header h3 { color: var(--alarm); }
.findings article > h3 { color: var(--muted); font-size: 12px; }
.findings .stack { margin-top: 2px; }
.place { font: var(--code); }

@container (width < 1000px) {
  .details { width: 300px; }
}

@container (width < 760px) {
  /* The buttons start on a line of their own. */
  .state { min-width: calc(100% - 80px); }
  .charts section { height: 150px; }
  .panes { flex-basis: 360px; flex-direction: column; }
  .findings { flex-basis: 400px; }
  .details { width: auto; height: 170px; border-top: 1px solid var(--line); border-left: 0; }
}

@container (width < 560px) {
  /* The tables come first, since a phone shows little at once. */
  .charts { order: 1; flex-direction: column; }
  .charts section { flex: none; }
  .panes { flex-basis: 470px; }
  .timeline { border-top: 1px solid var(--line); border-left: 0; }
}
`;
