// The first table of the allocator section, as a bar chart that reads on a light or a dark page.

import type { Table } from "./measure.js";

const COLOURS: Record<string, string> = {
  keyheap: "#2f7de1",
  emmalloc: "#8b949e",
  tlsf: "#c9a26b",
};
const WIDTH = 720;
const LEFT = 190;
const TOP = 56;
const BAR = 9;

export function chartOf({ title, columns, rows }: Table, host: string): string {
  const names = columns.filter((name) => name in COLOURS);
  const ratiosOf = (row: Table["rows"][0]): number[] =>
    names.map((name) => Number.parseFloat(String(row[columns.indexOf(name)])));
  const most = Math.ceil(Math.max(...rows.flatMap(ratiosOf)));
  const across = (ratio: number): number => Math.round((ratio / most) * (WIDTH - LEFT - 50));
  const pitch = names.length * BAR + 10;
  const bottom = TOP + rows.length * pitch;
  const text = (x: number, y: number, content: unknown, attributes = ""): string =>
    `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;

  const legend = names.map(
    (name, index) =>
      `<rect x="${LEFT + index * 100}" y="30" width="10" height="10" fill="${COLOURS[name]}"/>` +
      text(LEFT + index * 100 + 15, 39, name),
  );
  const groups = rows.flatMap((row, line) => {
    const y = TOP + line * pitch;
    const weight = line === rows.length - 1 ? 'font-weight="bold"' : "";
    const ratios = ratiosOf(row);
    return [
      text(LEFT - 8, y + pitch / 2 - 1, row[0], `text-anchor="end" ${weight}`),
      ...ratios.map(
        (ratio, index) =>
          `<rect x="${LEFT}" y="${y + index * BAR}" width="${across(ratio)}" height="${BAR - 1}" fill="${COLOURS[names[index]]}"/>`,
      ),
      text(LEFT + across(ratios[0]) + 5, y + BAR - 1, `${ratios[0].toFixed(2)}×`, weight),
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + 20}" width="${WIDTH}" font-family="sans-serif" font-size="12" fill="#768390">`,
    text(LEFT, 16, `${title} (${host}); longer is faster`, 'font-size="14"'),
    ...legend,
    ...groups,
    `<path d="M${LEFT + across(1)} ${TOP - 6}V${bottom}" stroke="#768390" stroke-dasharray="3"/>`,
    text(LEFT + across(1), bottom + 14, "dlmalloc", 'text-anchor="middle"'),
    "</svg>\n",
  ].join("\n");
}
