// Steps at the edges of the API: odd arguments, related types, and calls made during other calls.

import type { StepWriter, Weighted } from "../draft.js";
import { assignment, copyOf, observe, placeOf, randomPlace } from "../places.js";
import { isA, isData, isRecord, knownOrLeaf, readsAsView } from "../shapes.js";
import { allocationOf, valueFor } from "../values.js";
import { isSole, withOwner } from "./owners.js";
import { atPlace } from "./views.js";

const ODD = [
  "undefined",
  "null",
  "0",
  "1",
  "-1",
  "3",
  "1.5",
  "NaN",
  "2 ** 32",
  "2n",
  '"2"',
  '""',
  "{}",
  "[]",
  "true",
  "i32",
];

/** In these, each `?` stands for an odd argument. */
const DEFINITIONS = [
  ...["array(u8, ?)", "array(?, 2)", "chars(?)", "struct(?, { a: u8 })", 'struct("Odd", ?)'],
  ...['struct("Odd", { a: ? })', 'struct("Odd", { a: u8 }, ?)', 'union("Odd", ?)', "pointer(?)"],
  ...["packed", "align", "extends", "destroy", "unknown"].map(
    (option) => `struct("Odd", { a: u8, b: i32 }, { ${option}: ? })`,
  ),
  ...["enumeration(?, { a: 1 })", "enumeration(u8, { a: ? })", "enumeration(u8, ?)", "owned(?)"],
];
const C_DEFINITIONS = [
  ...["aligned(u8, ?)", "bits(u8, ?)", 'text("utf-16", ?)', "text(?, 4)", "flags(u8, { a: ? })"],
  ...["flexible(u8, ?)", "functionPointer(?)", "functionPointer([], ?)", "slice(?)", "opaque(?)"],
];
const CALLS = [
  ...["alloc(?).value", "allocArray(u8, ?).value.length", "allocString(?).value", "empty(?).alive"],
  ...["allocArray(u8, 2).resize(?)", "alloc(u8).reset(?)", "alloc(u8).downcast(?).alive"],
  ...[
    "allocArray(u8, 4).value.assign([1], ?)",
    "allocArray(u8, 4).value.assign(?)",
    "scope(?) && 1",
  ],
  ...["keys.get(i32, ?)", "keys.set(?, heap.alloc(u16))", 'keys.set("odd", heap.alloc(u16), ?)'],
  ...["keys.entries(u16, ?).next().done", "keys.entries(u16, { prefix: ? }).next().done"],
  ...["dump(?).length >= 0", "dump({ type: ? }).length >= 0", "snapshot({ bytes: ? }).version"],
  ...["pool(?).reserve(1)", "pool(u16).reserve(?)", "adopt(u8, ?).alive", "scope().own(?)"],
  ...[
    "track({ free() {} }, { type: ? }).alive",
    'track({ free() {} }, { type: "Odd", size: ? }).alive',
  ],
  ...['track({ free() {} }, { type: "Odd", destroy: ? }).dispose()', "receive(u8, ?).alive"],
  ...["viewArray(u8, heap.allocArray(u8, 2).address, ?).length", "mutex.run(() => 1, ?)"],
];
const OPTIONS = [
  "maxBytes",
  "reserve",
  "debug",
  "sampleSites",
  "lockTimeout",
  "module",
  "onLostOwner",
  "unknown",
];

const passOddArgument: StepWriter = (draft) => {
  const template = draft.pickWeighted([
    [
      3,
      `((type) => [type.name, type.size, type.align])(${draft.pick([...DEFINITIONS, ...draft.ifSecondRelease(...C_DEFINITIONS)])})`,
    ],
    [4, `heap.${draft.pick(CALLS)}`],
    [
      1,
      draft.pick([
        "toObject(?)",
        "addressOf(?)",
        "take(?, 0)",
        "formatTable(?)",
        "findLeaks(?).blocks",
      ]),
    ],
    [1, `createHeap({ codegen, ${draft.pick(OPTIONS)}: ? }).alloc(u8, 1).dispose()`],
  ]);
  draft.add(template.replace("?", draft.pick(ODD)));
};

const allocateTextByLength: StepWriter = (draft) => {
  if (!draft.usesSecondRelease) return;
  const type = `text("${draft.pick(["utf-8", "utf-16", "utf-32"])}")`;
  const length = type.includes("32")
    ? draft.pick([0, 5, 2 ** 30 + 2])
    : draft.pick([0, 1, 5, 2 ** 32]);
  const owner = draft.define("text", `${draft.heap().name}.alloc(${type}, ${length})`);
  draft.add(`${owner}.type.size`, `${owner}.value = "four"`, `${owner}.value`);
};

/** Uses a block as its base type, or as a type derived from its own. */
const useAsRelative = withOwner(
  ({ shape }) => isRecord(shape),
  (draft, owner) => {
    const { name, shape, heap } = owner;
    const relative = draft.pick(
      draft.shapes.filter((other) => other !== shape && (isA(other, shape) || isA(shape, other))),
    );
    if (!relative) return;
    if (draft.chance(50)) {
      const view = draft.hold(
        "view",
        relative,
        heap,
        `${heap.name}.view(${relative.code}, ${name}.address)`,
      );
      return observe(draft, view);
    }
    const target = randomPlace(draft, (place) => place.shape === relative && !place.isReadOnly);
    if (!target || !isData(shape)) return;
    draft.add(assignment(target, draft.pick([`${name}.value`, `toObject(${name}.value)`])));
    observe(draft, target.root);
  },
);

/** C points at the inside of a block, and at a block as if it were of another type. */
const pointInside: StepWriter = (draft) => {
  const heap = draft.heap();
  const shape = knownOrLeaf(draft, (one) => isData(one) && !one.flexible);
  const target = draft.define("target", allocationOf(draft, shape, heap, 1));
  const field =
    shape.fields && draft.pick(shape.fields.filter((one) => !one.shape.code.startsWith("bits")));
  const [inner, offset] = field
    ? [field.shape, `${shape.code}.offsetOf(${JSON.stringify(field.name)})`]
    : [shape.inner ?? shape, "0"];
  const code = draft.pick([
    inner.code,
    inner.code,
    inner.code,
    "u8",
    "i32",
    "chars()",
    "array(u8)",
  ]);
  const address = `${target}.address + (${offset} < ${shape.code}.size ? ${offset} : 0)`;
  const value = draft.pick([address, `(${address}) | 0`, target]);
  draft.add(
    `${heap.name}.scope((scope) => plain(scope.alloc(pointer(() => ${code}), ${value}).value))`,
    `toObject(${heap.name}.view(${code}, ${address}))`,
  );
};

/** Defines a struct twice, as a hot reload does. */
const defineAgain: StepWriter = (draft) => {
  const { name: heap } = draft.heap();
  const name = draft.newName("Reloaded");
  const first = draft.define("First", `struct("${name}", { id: i32 })`);
  const second = draft.define(
    "Second",
    `struct("${name}", { id: ${draft.pick(["i32", "i32", "f64"])} })`,
  );
  const owner = draft.define("old", `${heap}.alloc(${first}, { id: 1 })`);
  const steps = [
    `${heap}.alloc(${second}, { id: 2 }).value.id`,
    `${heap}.alloc(${second}, ${owner}.value).value.id`,
    `${heap}.view(${second}, ${owner}.address).id`,
    `${heap}.alloc(owned(() => ${second}), ${heap}.alloc(${first})).value.id`,
    `[...${heap}.pool(${second})].length`,
    `${heap}.keys.set("twin", ${heap}.alloc(${draft.pick([first, second])}))`,
    `${heap}.keys.get(${draft.pick([first, second])}, "twin")?.id`,
  ];
  draft.add(...draft.several(4, () => draft.pick(steps)));
};

/** Destroys a small tree whose destructors call back into the heap. */
const reenterFromDestructor: StepWriter = (draft) => {
  const { name: heap } = draft.heap();
  const [node, root, bystander] = ["Node", "root", "bystander"].map((prefix) =>
    draft.newName(prefix),
  );
  const action = draft.pick([
    "self.left?.id",
    "toObject(self)",
    'take(self, "left")?.dispose()',
    'take(self, "right")?.value.id',
    "(self.left = null)",
    "++self.id",
    `void (self.left = ${heap}.alloc(${node}, { id: 0 }))`,
    `${root}.alive`,
    `${root}.dispose()`,
    `${root}.value.id`,
    `${bystander}.dispose()`,
    `${bystander}.value.id`,
    `${heap}.view(${node}, addressOf(self)).id`,
    `${heap}.retain(${node}, addressOf(self)).useCount`,
    `${heap}.keys.delete(${node}, "tree")`,
    `${heap}.dump({ type: ${node} }).length`,
    `[...${heap}.pool(${node})].length`,
    `${heap}.verify()`,
  ]);
  const destroy = `(self) => events.push([self.id, self.id === ${draft.pick([1, 2])} && attempt(() => ${action})])`;
  const child = `owned(() => ${node})`;
  const make = (fields: string): string => `${heap}.alloc(${node}, { ${fields} })`;
  draft.add(
    `${node} = struct("${node}", { id: i32, left: ${child}, right: ${child} }, { destroy: ${destroy} })`,
    `${bystander} = ${make("id: 9")}`,
    `${root} = ${make(`id: 1, left: ${make(`id: 2, left: ${make("id: 4")}`)}, right: ${make("id: 3")}`)}`,
    draft.pick([
      `${root}.dispose()`,
      `${root}.reset(${make("id: 5")})`,
      `void (${root}.value.left = ${make("id: 5")})`,
      `void (${root}.value = { id: 5 })`,
      `void (${root}.value.left = take(${root}.value.left, "left"))`,
      `${root}.share().dispose()`,
      `(${heap}.keys.set("tree", ${root}), ${heap}.keys.delete(${node}, "tree"))`,
    ]),
    `toObject(${root}.value)`,
    `${root}.dispose()`,
    `${bystander}.dispose()`,
    `${heap}.dump({ type: ${node} }).length`,
  );
};

const changeWhileIterating: StepWriter = (draft) => {
  const { name: heap } = draft.heap();
  const item = draft.define("Item", `struct("${draft.newName("Item")}", { id: i32 })`);
  draft.add(`repeat(4, (id) => ${heap}.keys.set("item" + id, ${heap}.alloc(${item}, { id })))`);
  const change = draft.pick([
    `${heap}.keys.delete(${item}, key)`,
    `${heap}.keys.delete(${item}, "item2")`,
    `${heap}.keys.set("item9", ${heap}.alloc(${item}), { replace: true })`,
    `attempt(() => ${heap}.memory.grow(1))`,
  ]);
  draft.add(
    `Array.from(${heap}.keys.entries(${item}), ([key, view]) => [key, view.id, void ${change}])`,
    `unordered(Array.from(${heap}.pool(${item}), ({ id }) => [id, ${heap}.keys.delete(${item}, "item" + id)]))`,
  );
};

/** Gives one count of a shared block to each of two fields. */
const shareChild = atPlace(
  (place) => place.shape.kind === "owned" && !place.isReadOnly,
  (draft, place) => {
    const { inner } = place.shape;
    const { heap } = place.root;
    const child = draft.hold(
      "shared",
      inner,
      heap,
      `${allocationOf(draft, inner, heap, 2)}.share()`,
    );
    const other = randomPlace(
      draft,
      ({ shape, isReadOnly }) => shape.kind === "owned" && shape.inner === inner && !isReadOnly,
    );
    for (const field of [place, other ?? place])
      draft.add(assignment(field, `${child.name}.clone()`));
    draft.add(`${child.name}.useCount`, copyOf(place));
  },
);

/** A view that was taken before its owner was moved, shared or replaced. */
const keepViewAcrossChange = withOwner(
  (owner) => isSole(owner) && readsAsView(owner.shape),
  (draft, owner) => {
    const { shape, heap, name } = owner;
    const view = draft.hold("view", shape, heap, `${name}.value`);
    draft.pick([
      () => draft.hold("owned", shape, heap, `${draft.spend(owner)}.move()`),
      () => draft.hold("shared", shape, heap, `${draft.spend(owner)}.share()`),
      () => draft.add(`${draft.spend(owner)}.release() > 0`),
      () => draft.add(`${heap.name}.keys.set("kept", ${draft.spend(owner)}, { replace: true })`),
      () =>
        draft.add(`${draft.spend(owner)}.dispose()`, `void ${allocationOf(draft, shape, heap)}`),
      () => draft.add(assignment(placeOf(owner), valueFor(draft, shape, heap))),
    ])();
    observe(draft, view);
  },
);

/** What generic JavaScript does with a heap or a type that it is handed. */
const wrapHeapOrType: StepWriter = (draft) => {
  const [shape, heap] = [knownOrLeaf(draft), draft.heap()];
  const wrap = (code: string): string =>
    draft.pick([`new Proxy(${code}, {})`, `Object.create(${code})`, code]);
  const value = valueFor(draft, shape, heap);
  const allocation = draft.pick([
    `${wrap(heap.name)}.alloc(${shape.code}, ${value})`,
    `${heap.name}.alloc.bind(${heap.name}, ${shape.code})(${value})`,
    `${heap.name}.scope((scope) => ${wrap("scope")}.alloc(${shape.code}, ${value}).move())`,
    `${heap.name}.alloc(Object.freeze(struct("${draft.newName("Frozen")}", { id: i32 }))) && ${heap.name}.alloc(${shape.code})`,
  ]);
  observe(draft, draft.hold("owned", shape, heap, allocation));
};

export const EDGE_STEPS: Weighted<StepWriter> = [
  [4, passOddArgument],
  [1, allocateTextByLength],
  [4, useAsRelative],
  [2, pointInside],
  [1, defineAgain],
  [2, reenterFromDestructor],
  [1, changeWhileIterating],
  [2, shareChild],
  [2, keepViewAcrossChange],
  [1, wrapHeapOrType],
];
