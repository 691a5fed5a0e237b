import { createHeap, HeapError, struct, toObject, u8 } from "keyheap";
import { toAssemblyScript } from "keyheap/declare";
import { expect, test } from "vitest";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { instantiate } from "../support/compile.js";
import { randomRecords } from "./random-types.js";
import { comparisons, misread, RESERVE } from "./read-back.js";
import { Circle, Item, Shape, scene, Vec3 } from "./scene.js";

function compile(types: string, main: string): Promise<Uint8Array<ArrayBuffer>> {
  const flags = ["--runtime", "stub", "--importMemory", "--use", "abort="];
  return compileAssemblyScript(["main.ts", ...flags], { "types.ts": types, "main.ts": main });
}

test("classes for 300 random types compile, and read what TypeScript wrote", async () => {
  const records = randomRecords(4, 300);
  const functions = records.map((record) => {
    const body = comparisons(
      record,
      ({ path, kind, literal }) => `value${path} != ${kind === "pointer" ? "anchor" : literal}`,
    );
    return `export function check_${record.name}(value: ${record.name}, anchor: usize): i32 {
      ${body} return 0;
    }`;
  });
  const main = `import { ${records.map(({ name }) => name)} } from "./types";${functions.join("\n")}`;
  const binary = await compile(toAssemblyScript(records.map(({ type }) => type)), main);
  expect(misread(binary, records)).toEqual([]);
});

test("a guest writes through fields, arrays, pointers and a base, within bounds", async () => {
  const binary = await compile(
    toAssemblyScript(scene),
    `import { Colour, Item, Mask, Sign } from "./types";
    export function fill(item: Item, column: i32): usize {
      item.type = Sign.minus;
      item.mask = Mask.all;
      item.position.y = 2.5;
      item.label[0] = 65;
      item.shape!.base_.colour = Colour.blue;
      item.shape!.area = 3;
      item.grid[1][column] = <u16>item.grid[0].length;
      return Item.SIZE;
    }`,
  );
  const heap = createHeap({ reserve: RESERVE });
  const { fill } = instantiate<{ fill(item: number, column: number): number }>(binary, {
    env: { memory: heap.memory },
  });
  const circle = heap.alloc(Circle);
  const item = heap.alloc(Item, { shape: circle });

  expect(fill(item.address, 2)).toBe(Item.size);
  expect(toObject(circle.value)).toMatchObject({ colour: "blue", area: 3 });
  expect(toObject(item.value)).toMatchObject({
    type: "minus",
    mask: "all",
    position: { x: 0, y: 2.5, z: 0 },
    label: "A",
    grid: [
      [0, 0, 0],
      [0, 0, 3],
    ],
  });
  expect(() => fill(item.address, 3)).toThrow(WebAssembly.RuntimeError);
  expect(() => fill(item.address, -1)).toThrow(WebAssembly.RuntimeError);
});

test("a changed class fails with the name of a field that has moved", async () => {
  const changed = toAssemblyScript([Vec3]).replace("x: f32", "x: f64");
  await expect(compile(changed, 'import "./types";')).rejects.toThrow("Vec3.y must be at offset 4");
});

test("`new` allocates the whole of a class, with its padding and what it holds in place", async () => {
  const binary = await compile(
    toAssemblyScript(scene),
    `import { Item, Shape } from "./types";
    export function item(): usize { return changetype<usize>(new Item()); }
    export function shapeSize(): usize { return offsetof<Shape>(); }`,
  );
  const guest = instantiate<{ item(): number; shapeSize(): number }>(binary, {
    env: { memory: new WebAssembly.Memory({ initial: 1 }) },
  });
  const [first, second] = [guest.item(), guest.item()];
  expect(second - first).toBeGreaterThanOrEqual(Item.size);
  expect(guest.shapeSize()).toBe(Shape.size);
});

test("`new` does not compile for a class that it could not align", async () => {
  const types = toAssemblyScript([struct("Line", { first: u8 }, { align: 64 })]);
  const main = 'import { Line } from "./types"; new Line();';
  await expect(compile(types, main)).rejects.toThrow("new cannot align a Line to 64 bytes");
});

test("every word of the language is either refused or compiles, as a field or a type", async () => {
  const words =
    `abstract as async await class const constructor declare default delete from function
    get if in index is keyof let load module namespace new null of override private protected public
    readonly set static store string super this true type value void Array String SIZE ALIGN length
    padding1 memory heap`.split(/\s+/);
  const accepted = words
    .flatMap((word, index) => [
      struct(`Plain${index}`, { first: u8, [word]: u8 }),
      struct(`Accessed${index}`, { [word]: u8, nested: Vec3 }),
      struct(word, { nested: Vec3, other: u8 }),
    ])
    .filter((type) => {
      try {
        return toAssemblyScript([type]);
      } catch (error) {
        if (error instanceof HeapError) return false;
        throw error;
      }
    });
  const uses = words.flatMap((word, index) =>
    [`Plain${index}`, `Accessed${index}`]
      .filter((name) => accepted.some((type) => type.name === name))
      .map((name) => `export function use${name}(it: ${name}): void { it.${word} += 1; }`),
  );
  expect(uses.length).toBeGreaterThan(40);
  const binary = await compile("", toAssemblyScript(accepted) + uses.join("\n"));
  expect(WebAssembly.validate(binary)).toBe(true);
});
