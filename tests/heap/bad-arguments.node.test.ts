// Every public method, spoilt in every way that tests/model/spoil.ts knows.

import { readdirSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { attachHeap, createHeap, type Heap, HeapError, i32 } from "../../src/index.js";
import { CALLS, type Call, WITHOUT_CALLS } from "../model/calls.js";
import {
  Item,
  onDestroy,
  outlineOf,
  Pair,
  type Scene,
  Slot,
  sceneOn,
  stateOf,
} from "../model/scene.js";
import {
  attempt,
  attemptUnder,
  placesIn,
  replaced,
  stackWords,
  watched,
  wrongValues,
} from "../model/spoil.js";

function abort(): never {
  throw new WebAssembly.RuntimeError("Aborted(OOM)");
}

const HEAPS: Record<string, () => Heap> = {
  "in its own memory": () => createHeap({ maxBytes: 1 << 22 }),
  "without eval": () => createHeap({ maxBytes: 1 << 22, codegen: false }),
  shared: () => createHeap({ maxBytes: 1 << 22, shared: true, lockTimeout: 50 }),
  "attached, in debug mode"() {
    const { memory, allocator } = createHeap({ maxBytes: 1 << 22 });
    // As Emscripten's does, where it is built to abort.
    const malloc = (size: number): number => allocator.malloc(size) || abort();
    return attachHeap({ memory, malloc, free: allocator.free, debug: true, onLostOwner() {} });
  },
};

const INJECTED = new Error("An argument threw.");

test("every public member has a call", () => {
  const classes = "Heap Keys Mutex Pool Pointer Owned Shared Weak Scope".split(" ");
  const files = readdirSync("dist/esm", { recursive: true, encoding: "utf8" });
  const text = files
    .filter((file) => /^(heap|pointers)\/.*\.d\.ts$/.test(file))
    .map((file) => readFileSync(`dist/esm/${file}`, "utf8"))
    .join("");
  const members = classes.flatMap((name) => {
    const [body] = new RegExp(`class ${name}\\b.*?^}`, "ms").exec(text) as string[];
    return (
      body
        .match(/(?<=^ {4}(readonly |get |set )?)\w+(?=[(<:])/gm)
        ?.map((one) => `${name}.${one}`) ?? []
    );
  });
  const known = [...Object.keys(CALLS).map((name) => name.split(/[ ,]/)[0]), ...WITHOUT_CALLS];
  expect(members.length).toBeGreaterThan(50);
  expect(members.filter((member) => !known.includes(member))).toEqual([]);
});

/** What is wrong with the heap's own structures, or with ending it. */
function damageTo({ heap }: Scene, end = false): string | undefined {
  const { threw, error } = attempt([() => [heap.verify(), end && heap.dispose()]]);
  return threw && (error as HeapError).code !== "HEAP_DISPOSED" ? `then ${error}` : undefined;
}

describe.each(Object.entries(HEAPS))("on a heap %s", (kind, makeHeap) => {
  // A scope allocates with the heap's own functions, so one kind of heap is enough for it.
  const names = Object.keys(CALLS)
    .filter((name) => kind === "in its own memory" || !/^Scope\.a/.test(name))
    .filter((name) => CALLS[name](sceneOn(makeHeap())));

  function stage(name: string) {
    const scene = sceneOn(makeHeap());
    const call = CALLS[name](scene) as Call;
    const wrong = wrongValues(scene);
    return { scene, call, wrong, before: stateOf(scene) };
  }

  /** `find` gives the faults of one call. They are listed together, since one cause makes many. */
  function forEveryCall(title: string, find: (name: string) => Iterable<string | undefined>): void {
    test(title, () => {
      const faults = names.flatMap((name) =>
        [...find(name)].flatMap((fault) => (fault ? `${name}: ${fault}` : [])).slice(0, 3),
      );
      expect(faults).toEqual([]);
    });
  }

  forEveryCall("a wrong argument gets a HeapError, and changes nothing", function* (name) {
    // Wasm converts its arguments by rules of its own.
    if (name.startsWith("Heap.allocator")) return;
    let current = stage(name);
    for (const place of placesIn(current.call).slice(1)) {
      for (const label of Object.keys(current.wrong)) {
        const { scene, call, wrong, before } = current;
        const { threw, error } = attempt(replaced(call, place, wrong[label]));
        const isSame = stateOf(scene) === before;
        const where = `with ${label} at ${place.join(".")}`;
        if (threw && !(error instanceof HeapError)) yield `${where}, threw ${error}`;
        else if (threw && !isSame) yield `${where}, was refused (${error}) but changed the heap`;
        if (threw && isSame) continue;
        const damage = damageTo(scene, true);
        yield damage && `${where}, ${damage}`;
        current = stage(name);
      }
    }
    const { threw, error } = attempt(current.call);
    if (threw) yield `after the refusals, threw ${error}`;
    yield damageTo(current.scene, true);
  });

  /** Yields the faults that `judge` finds after `act` has run at each read of an argument in turn. */
  function* atEveryRead(
    name: string,
    act: (scene: Scene) => void,
    judge: (staged: ReturnType<typeof stage>, error: unknown) => string | false | undefined,
  ): Iterable<string | undefined> {
    for (let target = 0, reads = 1; target < reads; target++) {
      const staged = stage(name);
      reads = 0;
      const { error } = attempt(
        watched(staged.call, () => reads++ === target && act(staged.scene)),
      );
      if (reads <= target) return;
      reads = target + 2;
      const isExpected = error === undefined || error === INJECTED || error instanceof HeapError;
      const fault =
        (isExpected ? judge(staged, error) : `threw ${error}`) || damageTo(staged.scene, true);
      yield fault && `at read ${target}, ${fault}`;
    }
  }

  forEveryCall("an argument that throws when it is read changes nothing", (name) =>
    atEveryRead(
      name,
      () => {
        throw INJECTED;
      },
      ({ scene, before }, error) => !!error && stateOf(scene) !== before && "changed the heap",
    ),
  );

  forEveryCall("an argument that grows memory when it is read makes no difference", (name) => {
    const { scene, call } = stage(name);
    attempt(call);
    const expected = outlineOf(scene);
    return atEveryRead(
      name,
      ({ heap }) => heap.allocator.free(heap.allocator.malloc(300_000)),
      (staged, error) => (error || outlineOf(staged.scene) !== expected) && `differs: ${error}`,
    );
  });

  forEveryCall("an argument that replaces every block when it is read harms no new one", (name) => {
    let newcomers: [address: number, bytes: string | undefined][] = [];
    const contents = ({ heap }: Scene) =>
      new Map(
        heap.snapshot().blocks.map(({ address, bytes, holder }) => [address, bytes + holder]),
      );
    return atEveryRead(
      name,
      (scene) => {
        const { heap, scope, pointers } = scene;
        for (const held of [scope, ...Object.values(pointers)]) held.dispose();
        const made = Array.from({ length: 12 }, () => [
          heap.alloc(Item, { id: -5 }),
          heap.alloc(Pair, { x: -5 }),
          heap.allocArray(i32, [-5, -5, -5, -5]),
          heap.allocArray(Pair, 2),
          heap.allocArray(Slot, 3),
        ]);
        const all = contents(scene);
        newcomers = made.flat().map(({ address }) => [address, all.get(address)]);
      },
      ({ scene }) => {
        const all = contents(scene);
        return newcomers.some(([address, bytes]) => all.get(address) !== bytes) && "changed one";
      },
    );
  });

  forEveryCall("an argument that ends the heap when it is read gets a HeapError", (name) =>
    atEveryRead(
      name,
      ({ heap }) => heap.dispose(),
      () => undefined,
    ),
  );

  forEveryCall("a destructor that throws stops nothing", function* (name) {
    const sound = stage(name);
    attempt(sound.call);
    const { scene, call } = stage(name);
    onDestroy.run = () => {
      throw INJECTED;
    };
    attempt(call);
    onDestroy.run = undefined;
    yield outlineOf(scene) === outlineOf(sound.scene) ? damageTo(scene, true) : "differs";
  });

  forEveryCall("a call that runs out of memory changes nothing", function* (name) {
    if (name.startsWith("Heap.allocator")) return;
    const { scene, call } = stage(name);
    const { malloc, free } = scene.heap.allocator;
    const filling: number[] = [];
    for (let size = 1 << 20; size >= 8; size = Math.floor(size * 0.8)) {
      for (let address = malloc(size); address; address = malloc(size)) filling.push(address);
    }
    // Each round gives it more room, so that it gets a step further.
    for (let count = 1; ; count *= 2) {
      const before = stateOf(scene);
      const { threw, error } = attempt(call);
      if (!threw) break;
      if ((error as HeapError).code !== "OUT_OF_MEMORY" || !filling.length)
        return yield `threw ${error}`;
      if (stateOf(scene) !== before) return yield `was refused (${error}) but changed the heap`;
      for (const address of filling.splice(-count)) free(address);
    }
    yield damageTo(scene, true);
  });

  forEveryCall("a call that runs out of stack happens whole or not at all", function* (name) {
    const sound = stage(name);
    const untouched = outlineOf(sound.scene);
    attempt(sound.call);
    const expected = outlineOf(sound.scene);
    let { scene, call, before } = stage(name);
    let words = stackWords();
    // Small steps where the stack may end inside the call, and long ones across a probe's margin.
    for (let step = 0; words > 0; words -= 4 + (((step++) ** 2) >> 7)) {
      const { threw } = attemptUnder(words, call);
      if (threw && stateOf(scene) === before) continue;
      // What a scope had no room to dispose is left to the next one that ends.
      if (name === "Scope.dispose") attempt(call);
      const found = outlineOf(scene);
      const isWhole = found === expected || (threw && found === untouched);
      yield isWhole ? damageTo(scene, true) : `was left half done at step ${step}`;
      if (!threw) return;
      ({ scene, call, before } = stage(name));
    }
  });
});
