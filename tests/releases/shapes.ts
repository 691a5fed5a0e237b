// Random types. A shape is what the generator knows of a type: how to spell it, and what is in it.

import type { Draft, Weighted } from "./draft.js";
import { type Leaf, randomBitField, randomLeaf, randomText, scalar } from "./leaves.js";

export interface Field {
  name: string;
  shape: Shape;
  isInUnion?: boolean;
}

export interface Shape {
  /** An expression for the type. */
  code: string;
  kind: "leaf" | "struct" | "union" | "array" | "owned" | "pointer" | "slice" | "function";
  /** For a leaf, expressions for values that it takes. */
  samples?: string[];
  /** For a string of any length, the type that `heap.alloc` makes it with, or "allocString". */
  madeWith?: string;
  fields?: Field[];
  base?: Shape;
  hasDestructor?: boolean;
  /** For a tagged record, the tag's field, and the fields of the union in the order of its values. */
  tag?: { name: string; members: Field[] };
  /** An array's element, or what a pointer or a slice leads to. */
  inner?: Shape;
  /** An array without one is a flexible member, or a block of any length. */
  length?: number;
  /** For a struct with a flexible member, the names of that member and of its count. */
  flexible?: { member: string; count?: string };
  /** For a function pointer. */
  parameters?: Shape[];
  result?: Shape;
}

/** Names that a view, an owner or every object might also want for itself. */
const AWKWARD_NAMES = [
  ...["value", "length", "type", "constructor", "toString", "toJSON", "then", "get", "dispose"],
  ...["each", "0", "7", "class", "a b", "é", "$", "_", "valueOf", "hasOwnProperty", "size"],
];

export function isRecord({ kind }: Shape): boolean {
  return kind === "struct" || kind === "union";
}

/** Whether a value of the shape reads as a view, and not as a number, a string or a list. */
export function readsAsView(shape: Shape): boolean {
  return isRecord(shape) || shape.kind === "array";
}

function contains(shape: Shape, matches: (part: Shape) => unknown): boolean {
  if (matches(shape)) return true;
  if (shape.kind === "array") return contains(shape.inner, matches);
  return shape.fields?.some((field) => contains(field.shape, matches)) ?? false;
}

/** Whether its bytes hold no address, and so are the same in every build. */
export function isData(shape: Shape): boolean {
  return !contains(shape, (part) => part.kind !== "leaf" && !readsAsView(part));
}

/** Whether a copy of it has an address that is not inside a record. */
export function copiesAsAddress({ kind, inner }: Shape): boolean {
  if (kind === "array" || kind === "owned") return copiesAsAddress(inner);
  return kind === "pointer" || kind === "function";
}

export function isA(shape: Shape | undefined, base: Shape): boolean {
  return shape !== undefined && (shape === base || isA(shape.base, base));
}

export function keyOf(name: string): string {
  return /^[a-z]\w*$/i.test(name) ? name : JSON.stringify(name);
}

export function leafShape(leaf: Leaf): Shape {
  return { kind: "leaf", ...leaf };
}

export function arrayShape(inner: Shape, length?: number): Shape {
  const code = `array(${inner.code}${length === undefined ? "" : `, ${length}`})`;
  return { kind: "array", code, inner, length };
}

export function ownedShape(inner: Shape): Shape {
  return { kind: "owned", code: `owned(() => ${inner.code})`, inner };
}

/** Gives the type a variable, so that the rest of the program can use it. */
function declare(draft: Draft, shape: Shape, name = draft.newName("Type")): Shape {
  draft.add(`${name} = ${shape.code}`);
  shape.code = name;
  draft.shapes.push(shape);
  return shape;
}

export function knownOrLeaf(draft: Draft, suits: (shape: Shape) => unknown = () => true): Shape {
  const known = draft.chance(75) && draft.pick(draft.shapes.filter(suits));
  return known || leafShape(randomLeaf(draft));
}

export function elementShape(draft: Draft): Shape {
  return knownOrLeaf(draft, (shape) => !shape.flexible);
}

function targetShape(draft: Draft): Shape {
  return draft.pickWeighted<() => Shape>([
    [7, () => knownOrLeaf(draft)],
    [1, () => arrayShape(elementShape(draft))],
    [1, () => leafShape(randomText(draft))],
  ])();
}

function pointerShape(draft: Draft): Shape {
  const inner = targetShape(draft);
  draft.borrowed.add(inner);
  const text = leafShape({ ...randomText(draft), code: "chars()", madeWith: "allocString" });
  return draft.pick<Shape>([
    { kind: "pointer", code: `pointer(() => ${inner.code})`, inner },
    { kind: "pointer", code: `pointer(() => ${inner.code})`, inner },
    { kind: "pointer", code: "cstring", inner: text },
    ...draft.ifSecondRelease<Shape>({
      kind: "pointer",
      code: draft.pick(["voidPointer", `pointer(() => opaque("db"))`]),
    }),
  ]);
}

function sliceShape(draft: Draft): Shape {
  const inner = draft.chance(25) ? leafShape(randomText(draft)) : elementShape(draft);
  draft.borrowed.add(inner);
  return { kind: "slice", code: `slice(() => ${inner.code})`, inner };
}

export function functionShape(draft: Draft): Shape {
  const passed = (): Shape =>
    (draft.chance(30) && draft.pick(draft.shapes.filter(canBePassed))) || leafShape(scalar(draft));
  const canBePassed = (shape: Shape): boolean => isRecord(shape) && fitsUnion(shape);
  const parameters = draft.several(draft.below(3), passed);
  const result = draft.chance(70) ? passed() : undefined;
  const list = `[${parameters.map((shape) => shape.code).join(", ")}]`;
  const code = `functionPointer(${list}${result ? `, ${result.code}` : ""})`;
  draft.hasFunctions = true;
  return { kind: "function", code, parameters, result };
}

function alignedShape(draft: Draft, shape: Shape): Shape {
  return { ...shape, code: `aligned(${shape.code}, ${draft.pick([1, 1, 2, 4, 8, 16, 64])})` };
}

function fitsUnion(shape: Shape): boolean {
  return isData(shape) && !contains(shape, (part) => part.hasDestructor || part.flexible);
}

/** A type for a field or an element. */
function memberShape(draft: Draft, depth = 0): Shape {
  const nested = (): Shape => (depth < 2 ? memberShape(draft, depth + 1) : elementShape(draft));
  const choices: Weighted<() => Shape> = [
    [10, () => leafShape(randomLeaf(draft))],
    [5, () => elementShape(draft)],
    [4, () => arrayShape(nested(), draft.pick([0, 1, 1, 2, 2, 3, 3, 4, 9]))],
    [4, () => ownedShape(targetShape(draft))],
    [2, () => pointerShape(draft)],
  ];
  if (draft.usesSecondRelease) {
    choices.push([2, () => alignedShape(draft, nested())]);
    choices.push([1, () => sliceShape(draft)], [2, () => functionShape(draft)]);
  }
  return draft.pickWeighted(choices)();
}

function dataShape(draft: Draft): Shape {
  const shape = memberShape(draft);
  return fitsUnion(shape) ? shape : leafShape(randomLeaf(draft));
}

/** The fields of a record, and the entries of the object that declares them. */
class Members {
  readonly fields: Field[] = [];
  readonly entries: string[] = [];

  constructor(readonly draft: Draft) {}

  add(shape: Shape): Field {
    const { draft } = this;
    const awkward = draft.chance(4) && draft.pick(AWKWARD_NAMES);
    let name = draft.newName("f");
    if (copiesAsAddress(shape)) name = draft.newName("ptr");
    else if (awkward && !this.fields.some((field) => field.name === awkward)) name = awkward;
    this.entries.push(`${keyOf(name)}: ${shape.code}`);
    this.fields.push({ name, shape });
    return { name, shape };
  }

  addAnonymous({ code, fields = [] }: Pick<Shape, "code" | "fields">): void {
    this.entries.push(`${this.draft.newName("_")}: anonymous(${code})`);
    this.fields.push(...fields);
  }

  addRandom(count: number, member: (draft: Draft) => Shape): this {
    const { draft } = this;
    for (let index = 0; index < count; index++) {
      const roll = draft.usesSecondRelease ? draft.below(100) : 100;
      if (roll < 12) this.add(leafShape(randomBitField(draft)));
      else if (roll < 14) this.addAnonymous({ code: `bits(u32, ${draft.below(6)})` });
      else if (roll < 17) this.addAnonymous(unionShape(draft));
      else if (roll < 20)
        this.addAnonymous(new Members(draft).addRandom(2, member).record("struct"));
      else this.add(member(draft));
    }
    return this;
  }

  record(kind: "struct" | "union", options: string[] = [], name = this.draft.newName("R")): Shape {
    const rest = options.length ? `, { ${options.join(", ")} }` : "";
    const code = `${kind}("${name}", { ${this.entries.join(", ")} }${rest})`;
    if (kind === "union") for (const field of this.fields) field.isInUnion = true;
    return { kind, code, fields: this.fields };
  }
}

function layoutOptions(draft: Draft): string[] {
  const packed = draft.pick(["true", ...draft.ifSecondRelease("1", "2", "4")]);
  return [
    ...(draft.chance(15) ? [`packed: ${packed}`] : []),
    ...(draft.chance(10) ? [`align: ${draft.pick([8, 16, 32, 64, 256])}`] : []),
  ];
}

function unionShape(draft: Draft): Shape {
  const members = new Members(draft).addRandom(1 + draft.below(3), dataShape);
  return members.record("union", draft.usesSecondRelease ? layoutOptions(draft) : []);
}

function destructorOf(draft: Draft, name: string, fields: Field[]): string {
  const reports = fields.flatMap(({ name: field, shape }) => {
    const read = `self[${JSON.stringify(field)}]`;
    if (isData(shape)) return `plain(${read})`;
    if (shape.kind === "function" && !shape.parameters.length) return `${read}?.()`;
    return shape.kind === "owned" ? `${read} === null` : [];
  });
  const afterwards = draft.pickWeighted([
    [10, ""],
    [1, ", raise()"],
    [1, ", heap.alloc(i32, 1).dispose()"],
    [1, ", attempt(() => heap.memory.grow(1))"],
  ]);
  return `destroy: (self) => (events.push([${[`"${name}"`, ...reports.slice(0, 3)].join(", ")}])${afterwards})`;
}

function addFlexibleMember(draft: Draft, members: Members): Shape["flexible"] {
  const counter = leafShape({ code: draft.pick(["u8", "i32", "u32"]), samples: ["0", "1"] });
  const count = draft.chance(65) ? members.add(counter).name : undefined;
  const isText = draft.chance(25);
  const inner = isText ? leafShape(randomText(draft)) : memberShape(draft, 1);
  const code = `flexible(${inner.code}${count ? `, "${count}"` : ""})`;
  const shape = isText
    ? leafShape({ code, samples: inner.samples })
    : { ...arrayShape(inner), code };
  return { member: members.add(shape).name, count };
}

function declareStruct(draft: Draft): void {
  const name = draft.newName("Struct");
  const shape: Shape = { kind: "struct", code: name };
  const count = draft.chance(3) ? draft.pick([0, 20, 40]) : 1 + draft.below(4);
  const members = new Members(draft).addRandom(count, draft.chance(25) ? dataShape : memberShape);
  if (draft.chance(20)) members.add(ownedShape(shape));
  if (draft.chance(5)) members.add(arrayShape(ownedShape(shape), 2));
  if (draft.usesSecondRelease && draft.chance(18))
    shape.flexible = addFlexibleMember(draft, members);
  const options = layoutOptions(draft);
  const bases = draft.shapes.filter(
    ({ kind, flexible, tag }) => kind === "struct" && !flexible && !tag,
  );
  shape.base = draft.chance(25) ? draft.pick(bases) : undefined;
  if (shape.base) options.push(`extends: ${shape.base.code}`);
  const fields = [...(shape.base?.fields ?? []), ...members.fields];
  const destroys = draft.chance(25);
  if (destroys) options.push(destructorOf(draft, name, fields));
  const hasDestructor = destroys || shape.base?.hasDestructor;
  Object.assign(shape, members.record("struct", options, name), { fields, hasDestructor });
  declare(draft, shape, name);
}

function declareTagged(draft: Draft): void {
  const variants = new Members(draft);
  const members = draft.several(2 + draft.below(2), () => variants.add(dataShape(draft)));
  const record = new Members(draft);
  const names = JSON.stringify(members.map((member) => member.name));
  const isNamed = draft.chance(50);
  const tagCode = isNamed ? `enumeration(u8, ${names})` : draft.pick(["u8", "i32", "bits(u32, 3)"]);
  const { name } = record.add(leafShape({ code: tagCode, samples: ["0", "1"] }));
  record.addAnonymous(variants.record("union"));
  record.addRandom(draft.below(2), memberShape);
  const raw = declare(draft, record.record("struct"));
  const cases = members.map((member, index) => `${index}: "${member.name}"`).join(", ");
  const code = `tagged(${raw.code}, "${name}"${isNamed ? "" : `, { ${cases} }`})`;
  declare(draft, { ...raw, code, base: raw, tag: { name, members } });
}

export function declareRandomType(draft: Draft): void {
  const choices: Weighted<() => unknown> = [
    [10, () => declareStruct(draft)],
    [2, () => declare(draft, unionShape(draft))],
    [4, () => declare(draft, { ...memberShape(draft) })],
    [1, () => declare(draft, arrayShape(ownedShape(knownOrLeaf(draft)), 3))],
  ];
  if (draft.usesSecondRelease) {
    choices.push([2, () => declareTagged(draft)]);
    choices.push([2, () => declare(draft, alignedShape(draft, memberShape(draft)))]);
  }
  draft.pickWeighted(choices)();
}
