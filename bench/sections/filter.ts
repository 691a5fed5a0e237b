import { Parser } from "expr-eval-fork";
import { compileFilter } from "keyheap/script";
import { interleaved, type Table } from "../support/measure.js";

type Row = { address: number; size: number; type: string; key: string };

interface Query {
  source: string;
  inExprEval: string;
  inJavaScript: (row: Row) => boolean;
}

const ROW_COUNT = 1_000_000;
const TYPES = ["Mesh", "Vec3", "Body", "malloc", "string"];

const QUERIES: Query[] = [
  {
    source: 'type == "Mesh" && size > 1024',
    inExprEval: 'type == "Mesh" and size > 1024',
    inJavaScript: (row) => row.type === "Mesh" && row.size > 1024,
  },
  {
    source: "(address + size) % 64 == 0 || size / 16 < 4",
    inExprEval: "(address + size) % 64 == 0 or size / 16 < 4",
    inJavaScript: (row) => (row.address + row.size) % 64 === 0 || row.size / 16 < 4,
  },
  {
    source: 'startsWith(key, "level/3")',
    inExprEval: 'startsWith(key, "level/3")',
    inJavaScript: (row) => row.key.startsWith("level/3"),
  },
];

function makeRows(): Row[] {
  const keys = Array.from({ length: 1000 }, (_, index) => `level/${index % 10}/item/${index}`);
  let address = 0x10000;
  return Array.from({ length: ROW_COUNT }, (_, index) => {
    const mixed = Math.imul(index, 0x9e3779b1) >>> 8;
    const size = 16 * (1 + (mixed % 128));
    address += size;
    return { address, size, type: TYPES[mixed % TYPES.length], key: keys[mixed % keys.length] };
  });
}

export default function filter(): Table[] {
  const rows = makeRows();
  const parser = new Parser();
  parser.functions.startsWith = (text: string, part: string): boolean => text.startsWith(part);
  const count = (test: (row: Row) => unknown): number => {
    let matches = 0;
    for (const row of rows) if (test(row)) matches++;
    return matches;
  };

  const results = QUERIES.map(({ source, inExprEval, inJavaScript }) => {
    const expression = parser.parse(inExprEval);
    const expected = count(inJavaScript);
    const contestant = (name: string, test: (row: Row) => unknown) => (): void => {
      if (count(test) !== expected) throw new Error(`${name} kept the wrong rows for ${source}`);
    };
    const times = interleaved(
      {
        keyheap: contestant("keyheap", compileFilter(source, Object.keys(rows[0]))),
        exprEval: contestant("expr-eval", (row) => expression.evaluate(row)),
        javaScript: contestant("JavaScript", inJavaScript),
      },
      5,
      1,
    );
    const { keyheap, exprEval, javaScript } = times;
    const figures = [keyheap, exprEval, javaScript, exprEval / keyheap];
    return [source, ...figures.map((figure) => Number(figure.toFixed(1)))];
  });

  return [
    {
      title: "Filtering a million rows",
      columns: ["Filter", "keyheap, ms", "expr-eval-fork, ms", "JavaScript, ms", "× expr-eval"],
      rows: results,
    },
  ];
}
