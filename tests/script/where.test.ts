import { expect, test } from "vitest";
import { compileWhere } from "../../src/script/where.js";
import { failure } from "../support/script.js";

const SITES = [
  "http://localhost:5173/src/scene.ts:56:29",
  "http://localhost:5173/src/old-scene.ts:56:29",
  "file:///home/my%20app/scene.ts:5:1",
  "C:\\app\\sky.ts:9:2",
  undefined,
];

test.each([
  ['site == "scene.ts:56:29"', [0]],
  ['"src/scene.ts:56:29" == site', [0]],
  [`site == "${SITES[1]}"`, [1]],
  ['site == "scene.ts:5"', [2]],
  ['site == "scene.ts"', [0, 2]],
  ['site == "my app/scene.ts:5:1"', [2]],
  ['site == "sky.ts:9:2"', [3]],
  ['site != "scene.ts"', [1, 3, 4]],
  ['!(site == "scene.ts") && contains(site, "localhost")', [1]],
  ['size > 99 || site == "sky.ts" || site == "old-scene.ts"', [1, 3]],
  ['startsWith(site, "src/")', [0, 1]],
  ['startsWith(site, "http")', [0, 1]],
  ["site", [0, 1, 2, 3]],
  ["size % 2", [1, 3]],
  ["size + 1 > 4", [4]],
])("%s passes the rows %j", (filter, expected) => {
  const passes = compileWhere(filter);
  const rows = SITES.map((site, size) => ({ address: 16, size, type: "Mesh", site }));
  expect(rows.filter(passes).map(({ size }) => size)).toEqual(expected);
});

test.each([
  '"Mesh"',
  "4096",
  "size + 1",
  "-size",
  "lower(type)",
  'type == "Mesh" || "Sky"',
  "size * 2 && size > 1",
  '!"Mesh"',
])("%s is refused, since it is no condition", (filter) => {
  expect(failure(() => compileWhere(filter)).message).toContain("a value and not a condition");
});
