// Steps that make, move, share and dispose owning pointers.

import type { Draft, StepWriter, Variable, Weighted } from "../draft.js";
import { randomText } from "../leaves.js";
import { assignment, copyOf, observe, randomPlace } from "../places.js";
import {
  arrayShape,
  elementShape,
  functionShape,
  isA,
  isData,
  knownOrLeaf,
  leafShape,
  ownedShape,
  type Shape,
} from "../shapes.js";
import { allocationOf, functionFor, valueFor } from "../values.js";

/** Makes a writer of steps about one owner, which writes nothing if no owner suits. */
export function withOwner(
  suits: (owner: Variable) => unknown,
  write: (draft: Draft, owner: Variable) => unknown,
): StepWriter {
  return (draft) => {
    const owner = draft.owner(suits);
    if (owner) write(draft, owner);
  };
}

export const isSole = ({ kind }: Variable): boolean => kind === "owned";

/** The type of a block, which may be one that has no length. */
export function blockShape(draft: Draft): Shape {
  return draft.pickWeighted<() => Shape>([
    [12, () => knownOrLeaf(draft)],
    [4, () => arrayShape(elementShape(draft))],
    [1, () => arrayShape(ownedShape(knownOrLeaf(draft)))],
    [1, () => leafShape(randomText(draft))],
  ])();
}

export const allocate: StepWriter = (draft) => {
  const [shape, heap] = [blockShape(draft), draft.heap()];
  observe(draft, draft.hold("owned", shape, heap, allocationOf(draft, shape, heap)));
};

const allocateByLength: StepWriter = (draft) => {
  const [inner, heap] = [elementShape(draft), draft.heap()];
  const length = draft.pick(draft.chance(90) ? [0, 1, 2, 3, 5, 33, 70] : [-1, 1.5, 2 ** 32]);
  draft.hold("owned", arrayShape(inner), heap, `${heap.name}.allocArray(${inner.code}, ${length})`);
};

const allocateOften: StepWriter = (draft) => {
  const [shape, heap] = [blockShape(draft), draft.heap()];
  const allocation = allocationOf(draft, shape, heap, 2);
  const count = draft.pick([3, 20, 70]);
  draft.add(`repeat(${count}, () => ${allocation}.dispose())`);
  observe(draft, draft.hold("owned", shape, heap, allocation));
};

const dispose = withOwner(Boolean, (draft, owner) => {
  draft.add(
    `${draft.spend(owner)}${draft.pick([".dispose()", ".dispose()", "[Symbol.dispose]()"])}`,
  );
});

const describe = withOwner(Boolean, (draft, { name, kind }) => {
  draft.add(
    draft.pick([
      `${name}.alive`,
      `[${name}.type.name, ${name}.type.size, ${name}.type.align]`,
      `${name}.address % ${name}.type.align === 0`,
      kind === "shared" ? `${name}.useCount` : `${name}.asChild() === ${name}`,
    ]),
  );
});

const move = withOwner(Boolean, (draft, owner) => {
  const { kind, shape, heap } = owner;
  const derived =
    draft.chance(40) &&
    draft.pick(draft.shapes.filter((other) => isA(other, shape) || isA(shape, other)));
  const call = derived ? `downcast(${derived.code})` : "move()";
  draft.hold(kind, derived || shape, heap, `${draft.spend(owner)}.${call}`);
});

const releaseAndAdopt = withOwner(isSole, (draft, owner) => {
  const { shape, heap, name } = owner;
  const [kind, method] = draft.pick([
    ["owned", "adopt"],
    ["owned", "adopt"],
    ["shared", "retain"],
  ] as const);
  const address = draft.chance(85) ? `${draft.spend(owner)}.release()` : `${name}.address`;
  observe(
    draft,
    draft.hold(kind, shape, heap, `${heap.name}.${method}(${shape.code}, ${address})`),
  );
});

const resetOrSwap = withOwner(isSole, (draft, owner) => {
  const { name, shape, heap } = owner;
  const other = draft.soleOwner((one) => one.shape === shape)?.name ?? name;
  const fresh = allocationOf(draft, shape, heap);
  const calls = ["reset()", `reset(${other})`, `reset(${fresh})`];
  draft.add(
    `${name}.${draft.pick([...calls, ...draft.ifSecondRelease(`swap(${other})`, `swap(${fresh})`)])}`,
  );
  draft.add(`[${name}.alive, ${other}.alive]`);
  observe(draft, owner);
});

const startEmpty: StepWriter = (draft) => {
  const [shape, heap] = [blockShape(draft), draft.heap()];
  const { name } = draft.hold("owned", shape, heap, `${heap.name}.empty(${shape.code})`);
  draft.add(`${name}.reset(${allocationOf(draft, shape, heap)})`);
};

const resize = withOwner(
  (owner) => isSole(owner) && owner.shape.kind === "array",
  (draft, owner) => {
    draft.add(`${owner.name}.resize(${draft.pick([0, 1, 2, 3, 4, 7, 40, 130, -1])})`);
    observe(draft, owner);
  },
);

const share = withOwner(Boolean, (draft, owner) => {
  const { name, shape, heap } = owner;
  if (isSole(owner)) return draft.hold("shared", shape, heap, `${draft.spend(owner)}.share()`);
  if (draft.chance(60)) {
    const call = draft.pick([
      `${name}.clone()`,
      `${heap.name}.retain(${shape.code}, ${name}.address)`,
    ]);
    return draft.add(`${draft.hold("shared", shape, heap, call).name}.useCount`);
  }
  const weak = draft.define("weak", `${name}.weak()`);
  if (draft.chance(50)) draft.add(`${draft.spend(owner)}.dispose()`);
  draft.hold("shared", shape, heap, `${weak}.lock()`);
});

const takeChild: StepWriter = (draft) => {
  const place = randomPlace(draft, ({ shape, parent }) => shape.kind === "owned" && parent);
  if (!place) return;
  const { parent, shape, root } = place;
  const taken = `take(${parent.code}, ${JSON.stringify(parent.key)})`;
  const target =
    draft.chance(30) &&
    randomPlace(
      draft,
      (other) =>
        other.shape.kind === "owned" && other.shape.inner === shape.inner && !other.isReadOnly,
    );
  if (target) draft.add(assignment(target, taken));
  else observe(draft, draft.hold("owned", shape.inner, root.heap, taken));
  observe(draft, root);
};

const useScope: StepWriter = (draft) => {
  const [shape, heap] = [blockShape(draft), draft.heap()];
  const isCallback = draft.chance(60);
  const scope = isCallback ? "scope" : draft.define("scope", `${heap.name}.scope()`);
  const other = draft.owner();
  const calls = draft.several(draft.below(3), () =>
    allocationOf(draft, blockShape(draft), heap, 1, scope),
  );
  if (other && draft.chance(40)) calls.push(`${scope}.own(${draft.spend(other)})`);
  if (draft.chance(30))
    calls.push(`${scope}.own({ [Symbol.dispose]: () => events.push("disposed") })`);
  if (draft.chance(15)) calls.push(`${scope}.adopt(i32, ${heap.name}.alloc(i32).release())`);
  if (draft.chance(15))
    calls.push(`${scope}.track({ free: () => events.push("freed") }, { type: "Resource" })`);
  const last = allocationOf(draft, shape, heap, 0, scope) + draft.pick(["", ".move()", ".move()"]);
  if (isCallback) {
    if (draft.chance(10)) calls.push("raise()");
    return observe(
      draft,
      draft.hold(
        "owned",
        shape,
        heap,
        `${heap.name}.scope((scope) => [${[...calls, last].join(", ")}].at(-1))`,
      ),
    );
  }
  draft.add(...calls.map((call) => `void ${call}`));
  const kept = draft.hold("owned", shape, heap, last);
  draft.add(`${scope}.dispose()`, `${scope}.alloc(i32).value`);
  observe(draft, kept);
};

const trackObject: StepWriter = (draft) => {
  const { name: heap } = draft.heap();
  const method = draft.pick(["free", "delete", "destroy", "dispose", "[Symbol.dispose]", "close"]);
  const options = draft.pick([
    "",
    ", size: 100",
    ', destroy: ({ id }) => events.push(["custom", id])',
  ]);
  const resource = draft.define("resource", `{ id: 7, ${method}() { events.push(this.id); } }`);
  const owner = draft.define(
    "tracked",
    `${heap}.track(${resource}, { type: "Resource"${options} })`,
  );
  const steps = [
    `[${owner}.alive, ${owner}.value.id, ${owner}.type.name]`,
    `${owner}.dispose()`,
    `${owner}.move().dispose()`,
    `${owner}.share().clone().useCount`,
    `typeof ${owner}.release()`,
    `${heap}.track(${resource}, { type: "Resource" }).alive`,
    `${heap}.keys.set("resource", ${owner})`,
    `${heap}.keys.get("Resource", "resource")?.id`,
    `${heap}.keys.take("Resource", "resource")?.dispose()`,
    `${heap}.keys.delete("Resource", "resource")`,
  ];
  draft.add(...draft.several(4, () => draft.pick(steps)));
};

/** What generic JavaScript does with an object that it is handed. */
const treatAsObject = withOwner(Boolean, (draft, owner) => {
  const { name, kind, shape, heap } = owner;
  if (draft.chance(50)) {
    const wrapped = draft.pick([
      `new Proxy(${name}, {})`,
      `Object.seal(${name})`,
      `Object.preventExtensions(${name})`,
    ]);
    return observe(draft, draft.hold(kind, shape, heap, wrapped));
  }
  const other = draft.owner((one) => one !== owner && one.kind === kind)?.name ?? name;
  const steps = [
    `${name}.address !== ${other}.address && isDeepStrictEqual(${name}, ${other})`,
    `typeof inspect(${name})`,
    `typeof String(${name})`,
    `(${name}.note = 1, ${name}.note)`,
    `${name}.dispose.call(${other})`,
    copyOf({ shape, code: `(({ value }) => value)(${name})` }),
  ];
  if (isData(shape)) steps.push(`typeof JSON.stringify(${name})`);
  draft.add(draft.pick(steps));
});

const callThroughTable: StepWriter = (draft) => {
  if (!draft.usesSecondRelease) return;
  const [shape, heap] = [functionShape(draft), draft.heap()];
  const type = draft.define("Signature", shape.code);
  const entry = draft.define(
    "entry",
    `callback(${heap.name}, ${type}, ${functionFor(draft, shape, heap)})`,
  );
  const given = shape.parameters.map((parameter) => valueFor(draft, parameter, heap, 1));
  draft.add(`callable(${heap.name}, ${type}, ${entry}.address)(${given.join(", ")})`);
  if (draft.chance(70)) draft.add(`${entry}.dispose()`);
};

const allocateArguments: StepWriter = (draft) => {
  if (!draft.usesSecondRelease) return;
  const { samples } = randomText(draft);
  const list = draft.several(draft.below(4), () => draft.pick(samples));
  draft.add(
    `${draft.heap().name}.scope((scope) => scope.alloc(cstrings, [${list.join(", ")}]).value)`,
  );
};

export const OWNER_STEPS: Weighted<StepWriter> = [
  [12, allocate],
  [2, allocateByLength],
  [1, allocateOften],
  [5, dispose],
  [4, describe],
  [3, move],
  [3, releaseAndAdopt],
  [3, resetOrSwap],
  [1, startEmpty],
  [3, resize],
  [5, share],
  [4, takeChild],
  [3, useScope],
  [1, trackObject],
  [2, treatAsObject],
  [1, callThroughTable],
  [1, allocateArguments],
];
