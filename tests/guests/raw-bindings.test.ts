// The bindings that `asc --bindings raw` writes, given structs of the host's.

import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { f32, struct, toObject, u8 } from "keyheap";
import { toAssemblyScript } from "keyheap/declare";
import { instantiateGuest } from "keyheap/guest";
import { beforeAll, expect, test } from "vitest";
import { run } from "../support/compile.js";
import { refused } from "../support/refusals.js";

/** The bindings copy the first, whose class has plain fields, and want an `Internref` for the second. */
const Vec = struct("Vec", { x: f32, y: f32 });
const Body = struct("Body", { at: Vec, lives: u8 });

const SOURCE = `${toAssemblyScript({ Vec, Body })}
  export function nudge(label: string, vec: Vec, by: f32, twice: bool): string {
    vec.x += twice ? 2 * by : by;
    return label + vec.x.toString();
  }
  export function follow(body: Body, leader: Body, steps: i32): i32 {
    body.at.y = leader.at.y;
    return ++body.lives + steps;
  }
  export function refuse(label: string): void {
    const parts = [label, label + "!"];
    assert(parts.join("").length < 2, "too long");
  }
  export function level(): usize { return __stack_pointer; }`;

let guest: Awaited<ReturnType<typeof instantiateGuest>>;
beforeAll(async () => {
  const folder = resolve("build/guests/raw-bindings");
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/asconfig.json`, "{}");
  writeFileSync(`${folder}/guest.ts`, SOURCE);
  const flags = ["guest.ts", "--runtime", "../../../guest/runtime", "--bindings", "raw"];
  const asc = resolve("node_modules/assemblyscript/bin/asc.js");
  await run(process.execPath, [asc, ...flags, "-o", "guest.wasm"], { cwd: folder });
  const { instantiate } = await import(`${folder}/guest.js`);
  guest = await instantiateGuest(readFileSync(`${folder}/guest.wasm`), {
    instantiate,
    debug: true,
  });
});

test("an address, an owner and a view are changed in place, and a plain object is still copied", () => {
  const { heap, exports } = guest;
  using vec = heap.alloc(Vec, { x: 5 });
  const given = [vec.address, vec, vec.value, { x: 0, y: 0 }];
  expect(given.map((one) => exports.nudge("x=", one, 0.5, 7))).toEqual([
    "x=6.0",
    "x=7.0",
    "x=8.0",
    "x=1.0",
  ]);
  expect(vec.value.x).toBe(8);
  const { address } = vec;
  vec.dispose();
  refused("USE_AFTER_FREE", () => exports.nudge("", address, 1, false));
});

test("so is a struct whose class has accessors, and no neighbour is taken for its header", () => {
  const { heap, exports } = guest;
  using body = heap.alloc(Body);
  using leader = heap.alloc(Body, { at: { y: 3 } });
  expect([
    exports.follow(body, leader, 5000),
    exports.follow(body.address, leader.value, -1),
  ]).toEqual([5001, 1]);
  expect(toObject(body.value)).toEqual({ at: { x: 0, y: 3 }, lives: 2 });
  expect(Object.hasOwn(Number, Symbol.hasInstance)).toBe(false);
  heap.verify();
});

test("an abort costs the guest none of its stack", () => {
  const { exports } = guest;
  const level = exports.level();
  expect(() => exports.refuse("label")).toThrow("too long");
  expect(exports.level()).toBe(level);
});
