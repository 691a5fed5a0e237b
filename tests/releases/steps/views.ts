// Steps that read, write and copy through views.

import type { Draft, StepWriter, Weighted } from "../draft.js";
import {
  assignment,
  comparable,
  copyOf,
  fieldAccess,
  observe,
  type Place,
  randomPlace,
} from "../places.js";
import { arrayShape, isData, isRecord, keyOf, readsAsView } from "../shapes.js";
import { valueFor } from "../values.js";

const isWritable = (place: Place): boolean => !place.isReadOnly;
const isView = (place: Place): boolean => readsAsView(place.shape);
const isArray = (place: Place): boolean => place.shape.kind === "array";

/** Makes a writer of steps about one place, which writes nothing if no place suits. */
export function atPlace(
  suits: (place: Place) => unknown,
  write: (draft: Draft, place: Place) => unknown,
): StepWriter {
  return (draft) => {
    const place = randomPlace(draft, suits);
    if (place) write(draft, place);
  };
}

function change(draft: Draft, place: Place, step: string): void {
  draft.add(step);
  observe(draft, place.root);
}

const read = atPlace(Boolean, (draft, place) => draft.add(copyOf(place)));

const readEveryField = atPlace(
  ({ shape }) => isRecord(shape),
  (draft, { code, shape }) => {
    const reads = shape.fields.map((field) =>
      copyOf({ shape: field.shape, code: code + fieldAccess(field.name) }),
    );
    draft.add(`[${reads.join(", ")}]`);
  },
);

const write = atPlace(isWritable, (draft, place) => {
  change(draft, place, assignment(place, valueFor(draft, place.shape, place.root.heap)));
});

/** Code that is specialised once it has run often must behave as it did at first. */
const writeOften = atPlace(
  (place) => isWritable(place) && isData(place.shape),
  (draft, place) => {
    const step = assignment(place, valueFor(draft, place.shape, place.root.heap));
    change(
      draft,
      place,
      `repeat(${draft.pick([3, 20, 70, 300])}, () => (${step}, ${copyOf(place)}))`,
    );
  },
);

const writeWhileArgumentInterferes = atPlace(
  (place) => isWritable(place) && place.shape.fields?.length && place.root.kind !== "view",
  (draft, place) => {
    const { heap, name } = place.root;
    const field = draft.pick(place.shape.fields);
    const effect = draft.pick([
      `${name}.dispose()`,
      `attempt(() => ${heap.name}.memory.grow(1))`,
      "raise()",
    ]);
    const value = valueFor(draft, field.shape, heap, 1);
    change(
      draft,
      place,
      assignment(place, `{ get ${keyOf(field.name)}() { ${effect}; return ${value}; } }`),
    );
  },
);

const copy = atPlace(isWritable, (draft, target) => {
  const { shape, root } = target;
  // A copied address means nothing in another heap, and a copied function's entry may be reused.
  const suits = (place: Place): boolean =>
    place.shape === shape &&
    (isData(shape) || (place.root.heap === root.heap && !draft.hasFunctions));
  const source = randomPlace(draft, suits);
  if (!source) return;
  const plain = `plain(${source.code})`;
  const forms = [source.code, source.code, plain, plain, `structuredClone(${plain})`];
  if (isData(shape)) forms.push(`JSON.parse(JSON.stringify(${source.code}))`);
  if (shape.fields?.length) {
    const field = draft.pick(shape.fields);
    const changed = `${keyOf(field.name)}: ${valueFor(draft, field.shape, root.heap, 1)}`;
    forms.push(
      `{ ...${plain} }`,
      `{ ...${plain}, ${changed} }`,
      `Object.assign(${plain}, { ${changed} })`,
    );
  }
  const value = draft.pick(forms);
  if (draft.chance(70) || !isView(target) || /^flexible/.test(shape.code))
    return change(draft, target, assignment(target, value));
  observe(
    draft,
    draft.hold("owned", shape, root.heap, `${root.heap.name}.alloc(${shape.code}, ${value})`),
  );
});

const keepView = atPlace(isView, (draft, { shape, root, code }) =>
  draft.hold("view", shape, root.heap, code),
);

const viewByAddress = atPlace(isView, (draft, { shape, root, code }) => {
  const { name } = root.heap;
  const address = `addressOf(${code})`;
  const view =
    shape.kind === "array" && (shape.length === undefined || draft.chance(50))
      ? `${name}.viewArray(${shape.inner.code}, ${address}, ${code}.length)`
      : `${name}.view(${shape.code}, ${address})`;
  observe(draft, draft.hold("view", shape, root.heap, view));
});

/** Views a block as another type, or from an offset that is still inside it. */
const reinterpret: StepWriter = (draft) => {
  const owner = draft.owner(({ shape }) => isData(shape) && !shape.madeWith);
  if (!owner) return;
  const { heap, name } = owner;
  const other = draft.pick(draft.shapes.filter(isData));
  const type =
    other && draft.chance(40)
      ? other.code
      : draft.pick(["u8", "u8", "i32", "f32", "f64", "chars(2)"]);
  const address = `${name}.address + (${name}.type.size > 8 ? ${draft.pick([0, 0, 0, 1, 4, 8])} : 0)`;
  const view = draft.pick([
    `view(${type}, ${address})`,
    `viewArray(${type}, ${address}, ${draft.below(4)})`,
  ]);
  draft.add(`toObject(${heap.name}.${view})`);
};

const useArray = atPlace(isArray, (draft, place) => {
  const { code, shape, root } = place;
  const values = valueFor(draft, arrayShape(shape.inner, draft.below(3)), root.heap);
  const steps = [
    `${code}.length`,
    comparable(shape, `[...${code}].map(plain)`),
    `${code}.assign(${values})`,
    `${code}.assign(${values}, ${draft.pick([0, 1, 1, 2, -1])})`,
    `${code}.get(${draft.pick(['"0"', "-0", "NaN", "0n", "undefined", "2 ** 32", "null"])}) === undefined`,
  ];
  if (isData(shape)) {
    steps.push(`${code}.typedArray().slice()`, `void ${code}.typedArray().reverse()`);
    steps.push(
      `${code}.assign([...${code}].reverse())`,
      `${code}.assign(${code}.typedArray().subarray(0, -1), 1)`,
    );
  }
  change(draft, place, draft.pick(steps));
});

const iterate = atPlace(isArray, (draft, place) => {
  const { code, shape, root } = place;
  const { inner } = shape;
  const field = inner.fields?.length ? draft.pick(inner.fields) : undefined;
  const part = field
    ? { shape: field.shape, code: `item${fieldAccess(field.name)}` }
    : { shape: inner, code: "item" };
  const kept = draft.pick([part, { shape: inner, code: "item" }]);
  const bodies = [
    `events.push([index, ${copyOf({ shape: inner, code: "item" })}])`,
    `(events.push(${copyOf({ shape: kept.shape, code: "last" })}), last = ${kept.code})`,
    `(last = ${kept.code})`,
    `(last = ${kept.code}, raise())`,
    `(attempt(() => ${root.heap.name}.memory.grow(1)), events.push(${copyOf(part)}))`,
  ];
  if (field) bodies.push(`(${part.code} = ${valueFor(draft, field.shape, root.heap, 2)})`);
  if (root.kind !== "view") bodies.push(`(${root.name}.dispose(), events.push(${copyOf(part)}))`);
  const visit = `(item, index) => ${draft.pick(bodies)}`;
  const loop =
    draft.usesSecondRelease && draft.chance(75)
      ? `${code}.each(${visit})`
      : `{ let index = 0; for (const item of ${code}) (${visit})(item, index++); }`;
  const afterwards = copyOf({ shape: kept.shape, code: "last" });
  change(
    draft,
    place,
    `(() => { let last; try { ${loop} } catch (error) { events.push(error.code); } return ${afterwards}; })()`,
  );
});

/** What generic JavaScript does with an object that it is handed. */
const treatAsObject = atPlace(isView, (draft, place) => {
  const { code, shape, root } = place;
  const steps = [
    comparable(shape, `JSON.parse(JSON.stringify(${code}))`),
    comparable(shape, `toObject(new Proxy(${code}, {}))`),
    comparable(shape, `toObject(Object.freeze(${code}))`),
    `Object.keys(${code})`,
    `typeof inspect(${code})`,
    `addressOf(${code}) - addressOf(${code})`,
  ];
  if (shape.fields?.length) {
    const field = draft.pick(shape.fields);
    const access = fieldAccess(field.name);
    const value = valueFor(draft, field.shape, root.heap, 1);
    steps.push(
      `${JSON.stringify(field.name)} in ${code}`,
      `void Object.assign(${code}, { ${keyOf(field.name)}: ${value} })`,
      `void (Object.freeze(${code})${access} = ${value})`,
      copyOf({ shape: field.shape, code: `new Proxy(${code}, {})${access}` }),
      copyOf({ shape: field.shape, code: `Object.create(${code})${access}` }),
    );
  }
  change(draft, place, draft.pick(steps));
});

const callField = atPlace(
  ({ shape }) => shape.kind === "function",
  (draft, { code, shape, root }) => {
    const given = shape.parameters.map((parameter) => valueFor(draft, parameter, root.heap, 1));
    draft.add(`${code}?.(${given.join(", ")})`);
  },
);

/** The pointer is cleared before anything else is allocated, since that could reuse the address. */
const followDanglingPointer = atPlace(
  (place) => isWritable(place) && place.shape.kind === "pointer" && place.shape.inner?.fields,
  (draft, place) => {
    const target = draft.define(
      "target",
      `${place.root.heap.name}.alloc(${place.shape.inner.code})`,
    );
    draft.add(
      assignment(place, target),
      `${target}.dispose()`,
      copyOf(place),
      assignment(place, "null"),
    );
  },
);

export const VIEW_STEPS: Weighted<StepWriter> = [
  [8, read],
  [4, readEveryField],
  [16, write],
  [2, writeOften],
  [1, writeWhileArgumentInterferes],
  [8, copy],
  [4, keepView],
  [3, viewByAddress],
  [2, reinterpret],
  [6, useArray],
  [4, iterate],
  [3, treatAsObject],
  [3, callField],
  [1, followDanglingPointer],
];
