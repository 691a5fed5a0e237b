// Steps about a heap as a whole: its keys, pools, reports and workers.

import type { StepWriter, Weighted } from "../draft.js";
import { comparable, copyOf, observe } from "../places.js";
import { isA, isRecord, knownOrLeaf, readsAsView } from "../shapes.js";
import { allocationOf } from "../values.js";
import { blockShape, isSole, withOwner } from "./owners.js";

const KEYS = [
  '"a"',
  '"a"',
  '"a/b"',
  '"é"',
  '""',
  "new Uint8Array([97])",
  "new Uint8Array([255, 0])",
  '"k".repeat(300)',
];

const useKeys: StepWriter = (draft) => {
  const owner = draft.chance(50) ? draft.soleOwner() : undefined;
  const [shape, heap] = [owner?.shape ?? blockShape(draft), owner?.heap ?? draft.heap()];
  const [keys, type, first] = [`${heap.name}.keys`, shape.code, draft.pick(KEYS)];
  const copy = (code: string): string => comparable(shape, `plain(${code})`);
  draft.add(
    `${keys}.set(${first}, ${owner ? draft.spend(owner) : allocationOf(draft, shape, heap)})`,
  );
  for (let count = draft.below(5); count > 0; count--) {
    const key = draft.chance(60) ? first : draft.pick(KEYS);
    const replace = draft.pick(["", ", { replace: true }"]);
    const prefix = draft.pick(["", ', { prefix: "a" }']);
    draft.pick([
      () => draft.add(`${keys}.set(${key}, ${allocationOf(draft, shape, heap)}${replace})`),
      () => draft.add(copy(`${keys}.get(${type}, ${key})`)),
      () => readsAsView(shape) && draft.hold("view", shape, heap, `${keys}.get(${type}, ${key})`),
      () => draft.hold("owned", shape, heap, `${keys}.take(${type}, ${key})`),
      () => draft.add(`${keys}.delete(${type}, ${key})`),
      () =>
        draft.add(
          `[...${keys}.entries(${type}${prefix})].map(([key, view]) => [key, ${copy("view")}])`,
        ),
      ...draft.ifSecondRelease(() =>
        draft.add(`[${keys}.has(${type}, ${key}), ${keys}.count(${type})]`),
      ),
    ])();
  }
};

const usePool: StepWriter = (draft) => {
  const shape = knownOrLeaf(draft, isRecord);
  if (!isRecord(shape)) return;
  const pool = `${draft.heap().name}.pool(${shape.code})`;
  const steps = [
    `unordered([...${pool}].map(plain))`,
    `${pool}.reserve(${draft.pick([0, 1, 50, -1])})`,
    `typeof ${pool}.id`,
    ...draft.ifSecondRelease(
      `((copies) => (${pool}.each((view) => copies.push(plain(view))), unordered(copies)))([])`,
      `((last) => (${pool}.each((view) => (last = view)), typeof ${copyOf({ shape, code: "last" })}))()`,
    ),
  ];
  const isBorrowed = [...draft.borrowed].some(
    (target) => target.fields === shape.fields || isA(shape, target) || isA(target, shape),
  );
  if (!isBorrowed) steps.push(`${pool}.clear()`, `${pool}.clear()`);
  draft.add(draft.pick(steps));
};

const report: StepWriter = (draft) => {
  const { name } = draft.heap();
  const snapshot = `${name}.snapshot()`;
  const blocks = `${snapshot}.blocks.filter((block) => block.type !== "malloc")`;
  const where = `{ where: (block) => block.type !== "malloc" }`;
  draft.add(
    draft.pick([
      `rows(${name}.dump())`,
      `rows(${name}.dump())`,
      `rows(${name}.dump({ type: ${knownOrLeaf(draft).code} }))`,
      `${name}.stats().liveBlocks - ${name}.dump().length`,
      `${name}.verify()`,
      `unordered(${blocks}.map((block) => [block.type, block.holder, block.useCount, block.owns?.length, block.length]))`,
      `rows(parseSnapshot(JSON.stringify(${name}.snapshot({ bytes: 16 }))).blocks)`,
      `((leaks) => [leaks.blocks, leaks.cycles.length, typeof formatLeaks(leaks)])(findLeaks(${snapshot}, ${where}))`,
      `[typeof formatTable(${name}.dump()), typeof toHeapSnapshot(${snapshot})]`,
    ]),
  );
};

const reportSince: StepWriter = (draft) => {
  const [shape, heap] = [blockShape(draft), draft.heap()];
  const isMark = draft.chance(60);
  const before = draft.define("before", `${heap.name}.${isMark ? "mark" : "snapshot"}()`);
  draft.hold("owned", shape, heap, allocationOf(draft, shape, heap));
  const diff = `diffSnapshots(${before}, ${heap.name}.snapshot())`;
  draft.add(
    isMark ? `rows(${heap.name}.dump({ since: ${before} }))` : `typeof formatDiff(${diff})`,
  );
};

const describeType: StepWriter = (draft) => {
  const { code, fields = [] } = knownOrLeaf(draft);
  const offsets = fields.map(({ name }) => `${code}.offsetOf(${JSON.stringify(name)})`);
  draft.add(`[${[`${code}.name`, `${code}.size`, `${code}.align`, ...offsets].join(", ")}]`);
};

/** A second `Heap` on the same memory stands in for another worker. */
const sendToWorker = withOwner(
  ({ heap }) => heap.isShared,
  (draft, owner) => {
    const { kind, shape, heap } = owner;
    const allocator = heap.guest ? `, ${heap.guest}` : "";
    const worker = draft.define("worker", `joinHeap(${heap.name}.ticket()${allocator})`);
    const token = draft.define("token", `structuredClone(${draft.spend(owner)}.transfer())`);
    const received = draft.define("received", `${worker}.receive(${shape.code}, ${token})`);
    if (!draft.hasFunctions) draft.add(copyOf({ shape, code: `${received}.value` }));
    if (draft.chance(20)) draft.add(`${heap.name}.receive(${shape.code}, ${token}).alive`);
    if (draft.chance(30)) draft.add(`${received}.dispose()`);
    else
      observe(
        draft,
        draft.hold(
          kind,
          shape,
          heap,
          `${heap.name}.receive(${shape.code}, ${received}.transfer())`,
        ),
      );
    if (draft.chance(50)) return;
    const id = draft.define("id", `${worker}.worker`);
    draft.add(`${worker}.alloc(i32, 3).value`, `${worker}.dispose().length >= 0`);
    draft.add(`rows(${heap.name}.reclaim(${id}, { keep: ${draft.chance(30)} }))`);
  },
);

const sendToSelf = withOwner(isSole, (draft, owner) => {
  const { shape, heap } = owner;
  observe(
    draft,
    draft.hold(
      "owned",
      shape,
      heap,
      `${heap.name}.receive(${shape.code}, ${draft.spend(owner)}.transfer())`,
    ),
  );
});

const useMutex: StepWriter = (draft) => {
  const { name } = draft.heap();
  const calls = ["tryLock()", "unlock()", "lock(0)", "run(() => 5)", "run(raise)"];
  draft.add(`${name}.shared`, ...draft.several(2, () => `${name}.mutex.${draft.pick(calls)}`));
};

/** Wide types, deep types and long lists meet the limits of the engine and of generated code. */
const useSomethingLarge: StepWriter = (draft) => {
  if (!draft.chance(8)) return;
  const { name: heap } = draft.heap();
  if (draft.chance(40)) {
    const link = draft.newName("Link");
    draft.add(`${link} = struct("${link}", { id: i32, next: owned(() => ${link}) })`);
    const prepend = `(id) => (head = ${heap}.alloc(${link}, { id, next: head }))`;
    const list = draft.define(
      "list",
      `((head) => repeat(${draft.pick([100, 1500])}, ${prepend}))(null)`,
    );
    return draft.add(`toObject(${list}.value).next.id`, `${list}.dispose()`);
  }
  const [width, depth] = draft.pick([
    [600, 1],
    [40, 2],
    [12, 3],
    [1, 60],
    [2, 9],
    ...(draft.chance(10) ? [[50, 3]] : []),
  ]);
  const nest = `(level) => (type = struct("${draft.newName("Level")}_" + level, fieldsOf(${width}, type)))`;
  const type = draft.define("Large", `((type) => repeat(${depth}, ${nest}))(u8)`);
  const owner = draft.define("large", `${heap}.alloc(${type})`);
  const path = `.m${width - 1}`.repeat(depth);
  draft.add(`void (${owner}.value${path} = 7)`, `toObject(${owner}.value)${path}`);
  draft.add(
    `void (${owner}.value = toObject(${owner}.value))`,
    `${owner}.value${path}`,
    `${owner}.dispose()`,
  );
};

export const HEAP_STEPS: Weighted<StepWriter> = [
  [4, useKeys],
  [4, usePool],
  [4, report],
  [1, reportSince],
  [2, describeType],
  [3, sendToWorker],
  [1, sendToSelf],
  [1, useMutex],
  [1, useSomethingLarge],
];
