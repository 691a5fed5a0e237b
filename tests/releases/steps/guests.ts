// Steps that do what a guest does: they call the C allocator and write to memory directly.

import type { StepWriter, Weighted } from "../draft.js";
import { addressOfPointer, copyOf, observe } from "../places.js";
import { isData, isRecord, knownOrLeaf } from "../shapes.js";
import { allocationOf, valueFor } from "../values.js";
import { isSole, withOwner } from "./owners.js";
import { atPlace } from "./views.js";

const growMemory: StepWriter = (draft) => {
  draft.add(`void attempt(() => ${draft.heap().name}.memory.grow(1))`);
};

/** Leaves bytes that no assignment would: a NaN's payload, a `bool` of 2, text that is not valid. */
const scribble = withOwner(
  ({ shape }) => isData(shape) && !shape.madeWith && !shape.flexible,
  (draft, owner) => {
    const { name, heap } = owner;
    const [start, stride] = [draft.pick([2, 65, 128, 255]), draft.pick([0, 0, 1, 37])];
    const bytes = `bytesAt(${heap.name}, ${name}.address, ${name}.type.size ?? 0)`;
    draft.add(
      `${bytes}.forEach((_, index, bytes) => (bytes[index] = ${start} + index * ${stride}))`,
    );
    observe(draft, owner);
  },
);

const freeOwnedBlock = withOwner(isSole, (draft, owner) => {
  draft.add(
    `${owner.heap.name}.allocator.free(${draft.spend(owner)}.address)`,
    `${owner.name}.alive`,
  );
});

const adoptFromMalloc: StepWriter = (draft) => {
  const [shape, heap] = [knownOrLeaf(draft, ({ flexible }) => !flexible), draft.heap()];
  const block = draft.define(
    "block",
    `mallocZeroed(${heap.name}, ${shape.code}.size, ${shape.code}.align)`,
  );
  const [kind, method] = draft.pick([
    ["owned", "adopt"],
    ["shared", "retain"],
    ["view", "view"],
  ] as const);
  observe(draft, draft.hold(kind, shape, heap, `${heap.name}.${method}(${shape.code}, ${block})`));
};

const useAllocator: StepWriter = (draft) => {
  const { name } = draft.heap();
  const allocator = `${name}.allocator`;
  const [size, next] = draft.several(2, () => draft.pick([1, 8, 9, 24, 100, 1000, 5000, 40_000]));
  const block = draft.define(
    "block",
    `${allocator}.calloc(1, ${size}) || mallocZeroed(${name}, ${size}, 8)`,
  );
  const view = draft.define("cell", `${name}.view(u8, ${block})`);
  draft.add(
    `${view}.value++`,
    `[${block} % ${size > 8 ? 16 : 8}, ${allocator}.malloc_usable_size(${block}) >= ${size}]`,
  );
  const moved = `${name}.view(u8, ${allocator}.realloc(${block}, ${next}) || mallocZeroed(${name}, 2 ** 30, 8)).value`;
  const twice = `(${allocator}.free(${block}), ${allocator}.free(${block}))`;
  draft.add(
    draft.pick([moved, `${allocator}.free(${block})`, twice, `${allocator}.free(${block} + 1)`]),
    `${view}.value`,
  );
};

const relink = atPlace(
  ({ shape, parent }) =>
    shape.kind === "owned" &&
    parent &&
    !/[(]/.test(typeof parent.key === "string" ? parent.shape.code : ""),
  (draft, place) => {
    const { heap } = place.root;
    const { inner } = place.shape;
    const field = draft.define("field", addressOfPointer(place));
    const child = `peek(${heap.name}, ${field})`;
    const link = (address: string): string => `poke(${heap.name}, ${field}, ${address})`;
    const free = `${heap.name}.allocator.free(${child})`;
    // If the first step failed, `field` is undefined, and nothing may be written.
    const asGuest = (code: string): void => draft.add(`${field} && (${code})`);
    // Freeing a child that another field shares would leave that field dangling.
    const mayBeShared = draft.steps.some((step) => /clone\(\)|retain\(|\.lock\(\)/.test(step));
    draft.pick([
      () => mayBeShared || asGuest(`${free}, ${link("0")}`),
      () => asGuest(link(`${allocationOf(draft, inner, heap, DEEP)}.release()`)),
      () =>
        isRecord(inner) &&
        asGuest(link(`mallocZeroed(${heap.name}, ${inner.code}.size, ${inner.code}.align)`)),
      () => {
        const unlink = `((address) => (${link("0")}, ${heap.name}.adopt(${inner.code}, address)))(${child})`;
        observe(draft, draft.hold("owned", inner, heap, `${field} && ${unlink}`));
      },
      () =>
        mayBeShared ||
        asGuest(`${free}, events.push(attempt(() => ${copyOf(place)})), ${link("0")}`),
    ])();
    observe(draft, place.root);
  },
);
/** At this depth a value has no children, and so moves no variable. */
const DEEP = 4;

/** Reorders an array of children as C does, by moving their addresses. */
const reorderChildren: StepWriter = (draft) => {
  const [inner, heap] = [knownOrLeaf(draft), draft.heap()];
  const children = draft.several(3, () => allocationOf(draft, inner, heap, DEEP));
  const list = draft.define(
    "list",
    `${heap.name}.allocArray(owned(() => ${inner.code}), [${children.join(", ")}])`,
  );
  const free = `${heap.name}.allocator.free(words[0])`;
  const edit = draft.pick([
    "words.reverse()",
    `${free}, words[0] = words[2]`,
    `${free}, words[0] = words[2], words[2] = 0`,
    `${free}, words.copyWithin(0, 1)`,
  ]);
  draft.add(
    `void ((words) => (${edit}))(new Uint32Array(${heap.name}.memory.buffer, ${list}.address, 3))`,
  );
  const first = copyOf({ shape: { kind: "owned", code: "", inner }, code: `${list}.value.get(0)` });
  draft.add(first);
  if (edit.endsWith("0") || edit.endsWith("reverse()"))
    draft.add(
      draft.pick([
        `take(${list}.value, 0).dispose()`,
        `${list}.value.set(1, null)`,
        `${list}.resize(1)`,
      ]),
    );
  draft.add(`${list}.dispose()`, `rows(${heap.name}.dump())`);
};

/** Tracks and views neighbouring blocks of the guest's own allocator. */
const useGuestMemory: StepWriter = (draft) => {
  const heap = draft.heap();
  if (!heap.guest) return;
  const addresses = draft.several(2, () => draft.define("block", `${heap.guest}.malloc(16)`));
  const size = draft.pick(["", ", size: 4", ", size: 16", ", size: 4096"]);
  const owners = addresses
    .slice(0, 1 + draft.below(2))
    .map((address) =>
      draft.define(
        "tracked",
        `${heap.name}.track(${address}, { type: "Image"${size}, destroy: ${heap.guest}.free })`,
      ),
    );
  const views = addresses.map((address) =>
    draft.define("cell", `${heap.name}.view(i32, ${address})`),
  );
  draft.add(`${draft.pick(owners)}.dispose()`, ...views.map((view) => `++${view}.value`));
};

const allocateInGuest: StepWriter = (draft) => {
  const [shape, heap] = [knownOrLeaf(draft, isData), draft.heap()];
  if (!heap.guest || !draft.usesSecondRelease) return;
  const owner = draft.define(
    "foreign",
    `allocInGuest(${heap.name}, ${shape.code}, ${valueFor(draft, shape, heap)})`,
  );
  const view = draft.hold("view", shape, heap, `${owner}.value`);
  if (draft.chance(40))
    draft.add(draft.pick([`${owner}.dispose()`, `${heap.guest}.free(${owner}.release())`]));
  observe(draft, view);
};

export const GUEST_STEPS: Weighted<StepWriter> = [
  [2, growMemory],
  [3, scribble],
  [1, freeOwnedBlock],
  [2, adoptFromMalloc],
  [1, useAllocator],
  [4, relink],
  [1, reorderChildren],
  [2, useGuestMemory],
  [2, allocateInGuest],
];
