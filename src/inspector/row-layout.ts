// Fits a table's columns to its width. The table never scrolls sideways or cuts a name to save room:
// when the columns do not fit on one line, each row takes several.

/** A name and a path are what a reader looks for, so they are the first to get a line of their own. */
export type ColumnKind = "number" | "name" | "path" | "text";

export interface ColumnNeed {
  kind: ColumnKind;
  /** The pixels that its longest cell takes. */
  width: number;
}

export interface RowLayout {
  /** In pixels, for each column. The columns of one line add up to the table's width. */
  widths: number[];
  lines: number;
  /** Whether a name is longer than a whole line. A path is cut at its start instead. */
  wrapsNames: boolean;
}

const MOST_NAME_LINES = 3;

/** Fills lines in the columns' order. A column of one of the kinds in `alone` shares none. */
function pack(needs: ColumnNeed[], available: number, alone: ColumnKind[]): ColumnNeed[][] {
  const lines: ColumnNeed[][] = [];
  let room = -1;
  for (const need of needs) {
    const width = alone.includes(need.kind) ? available : need.width;
    if (width > room) {
      lines.push([]);
      room = available;
    }
    lines.at(-1)?.push(need);
    room -= width;
  }
  return lines;
}

/** Shares a line's spare room among its names and paths, or else among all of its columns. */
function stretch(line: ColumnNeed[], available: number): number[] {
  const wide = line.filter(({ kind }) => kind === "name" || kind === "path");
  const growing = wide.length ? wide : line;
  const spare = available - line.reduce((sum, { width }) => sum + width, 0);
  return line.map((need) =>
    Math.floor(need.width + (growing.includes(need) ? spare / growing.length : 0)),
  );
}

export function layOutRow(needs: ColumnNeed[], available: number): RowLayout {
  let lines = pack(needs, available, []);
  if (lines.length > 1) lines = pack(needs, available, ["path"]);
  if (lines.length > 2) lines = pack(needs, available, ["path", "name"]);
  const name = needs.find(({ kind }) => kind === "name");
  const nameLines = Math.min(MOST_NAME_LINES, Math.ceil((name?.width ?? 1) / available));
  return {
    widths: lines.flatMap((line) => stretch(line, available)),
    lines: lines.length + nameLines - 1,
    wrapsNames: nameLines > 1,
  };
}
