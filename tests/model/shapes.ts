// The types that the model allocates, and what it knows of each without asking the heap.

import { array, chars, f64, i32, owned, struct, type Type, u8, u32 } from "../../src/index.js";

/** Every struct starts with these. */
const header = { id: u32, weight: i32 };
export const ID = 0;
export const WEIGHT = 4;

/** The destructor of a struct with this weight throws `GRUMBLE`. */
export const GRUMPY = -1;
export const GRUMBLE = new Error("A destructor threw.");

/** Destructors report to whichever model is running. */
export const observer = { destroyed(_entry: string): void {} };

function reporting(name: string): (view: { id: number; weight: number }) => void {
  return ({ id, weight }) => {
    observer.destroyed(`${name} ${id}`);
    if (weight === GRUMPY) throw GRUMBLE;
  };
}

export const Point = struct("Point", { ...header, mass: f64 });
export const Odd = struct("Odd", { ...header, flag: u8 }, { packed: true });
export const Wide = struct("Wide", { ...header, bytes: array(u8, 5000) });
export const Aligned = struct("Aligned", header, { align: 256 });
export const Paged = struct("Paged", header, { align: 4096 });
export const Resource = struct("Resource", header, { destroy: reporting("Resource") });
export const Node = struct(
  "Node",
  { ...header, left: owned(() => Node), right: owned(() => Node) },
  { destroy: reporting("Node") },
);
export const Link = owned(() => Node);
export const Branch = struct(
  "Branch",
  {
    label: owned(() => chars()),
    numbers: owned(() => array(i32)),
    nodes: owned(() => array(Link)),
  },
  { extends: Node, destroy: reporting("Branch") },
);

export interface Shape {
  kind: "struct" | "array" | "string" | "tracked" | "malloc" | "envelope";
  /** In the table. An array's is its element's. */
  name: string;
  /** What the key index and `heap.pool` take. An array's and a string's leave the length open. */
  type: Type;
  element?: Type;
  /** The size of a struct, or of an array's element. */
  stride: number;
  base?: Shape;
  /** For a struct, or for each element of an array. */
  destructors: string[];
  links: { name: string; offset: number; target: () => Shape }[];
}

function structure(type: Type, more: Partial<Shape> = {}): Shape {
  const { name, size } = type;
  return { kind: "struct", name, type, stride: size, destructors: [], links: [], ...more };
}

function arrayOf(element: Type, more: Partial<Shape> = {}): Shape {
  return structure(element, { kind: "array", type: array(element), element, ...more });
}

export const POINT = structure(Point);
export const RESOURCE = structure(Resource, { destructors: ["Resource"] });
export const NODE: Shape = structure(Node, {
  destructors: ["Node"],
  links: (["left", "right"] as const).map((name) => ({
    name,
    offset: Node.offsetOf(name),
    target: () => NODE,
  })),
});
export const NUMBERS = arrayOf(i32);
export const RESOURCES = arrayOf(Resource, { destructors: ["Resource"] });
export const NODES = arrayOf(Link, { links: [{ name: "", offset: 0, target: () => NODE }] });
export const STRING = structure(chars(), { kind: "string", name: "string", stride: 1 });
export const BRANCH = structure(Branch, {
  base: NODE,
  destructors: ["Branch", "Node"],
  links: [
    ...NODE.links,
    { name: "label", offset: Branch.offsetOf("label"), target: () => STRING },
    { name: "numbers", offset: Branch.offsetOf("numbers"), target: () => NUMBERS },
    { name: "nodes", offset: Branch.offsetOf("nodes"), target: () => NODES },
  ],
});
export const MALLOC = structure(u8, { kind: "malloc", name: "malloc" });
export const TRACKED = structure(u8, { kind: "tracked", name: "Texture" });
/** What holds a count while it is in transit. */
export const ENVELOPE = structure(u32, {
  kind: "envelope",
  name: "owned<u8>",
  links: [{ name: "", offset: 0, target: () => MALLOC }],
});

const RARE = [Odd, Wide, Aligned, Paged].map((type) => structure(type));
export const STRUCTS = [POINT, POINT, POINT, RESOURCE, NODE, NODE, NODE, BRANCH, BRANCH, ...RARE];
export const ARRAYS = [NUMBERS, RESOURCES, NODES];
export const TYPED = [...STRUCTS, ...ARRAYS, STRING];

export function fits(shape: Shape, wanted: Shape): boolean {
  return shape === wanted || shape.base === wanted;
}
