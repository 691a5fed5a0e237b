// Every entry in a realm that has only the language, and in realms that have less or other.

import { createContext, runInContext } from "node:vm";
import { build } from "esbuild";
import { beforeAll, expect, test } from "vitest";

const ENTRIES = ["declare", "guest", "inspector", "library", "script", "testing"];

/** Each use gives "ok", or the code of its `HeapError`. */
const PROGRAM = `
  import * as keyheap from "./src/index.ts";
  ${ENTRIES.map((name) => `import * as ${name} from "./src/${name}/index.ts";`).join("")}
  const { chars, createHeap, joinHeap, struct, text } = keyheap;
  const Label = struct("Label", { name: chars(8), wide: text("utf-16", 4) });
  // A module that exports a memory, and has nothing else.
  const BINARY = Uint8Array.of(0, 97, 115, 109, 1, 0, 0, 0, 5, 3, 1, 0, 1, 7, 5, 1, 1, 109, 2, 0);
  const uses = {
    heap() {
      const heap = createHeap({ debug: true });
      heap.keys.set("é", heap.alloc(Label, { name: "é", wide: "é" }));
      heap.mutex.run(() => keyheap.formatLeaks(keyheap.findLeaks(heap.snapshot())));
      heap.dispose();
    },
    refusal: () => createHeap().alloc(Label, { name: "far too long" }),
    async shared() {
      const heap = createHeap({ shared: true });
      joinHeap(heap.ticket()).mutex.lock();
      heap.mutex.lock(1);
    },
    legacyText: () => text("gbk"),
    declare: () => declare.toC({ Label }),
    guest: () => guest.instantiateGuest(BINARY),
    inspector: () => inspector.createInspector(),
    async library() {
      const watcher = library.watch();
      await WebAssembly.instantiate(BINARY).finally(() => watcher.dispose());
    },
    script: () => script.compileFilter("size >", ["size"]),
    testing() {
      const heap = createHeap();
      testing.assertNoLeaks(heap, () => heap.alloc(Label));
    },
  };
  globalThis.run = async () => {
    const outcomes = {};
    for (const [name, use] of Object.entries(uses)) {
      const outcome = (async () => use())().then(() => "ok");
      outcomes[name] = await outcome.catch((error) => error.code ?? error.name);
    }
    return JSON.stringify(outcomes);
  };`;

const USUAL = {
  heap: "ok",
  refusal: "INVALID_VALUE",
  shared: "LOCK_TIMEOUT",
  legacyText: "INVALID_VALUE",
  declare: "ok",
  guest: "ok",
  inspector: "INVALID_VALUE",
  library: "ok",
  script: "SYNTAX",
  testing: "LeakError",
};

const without = (...names: string[]): string =>
  names.map((name) => `delete globalThis.${name};`).join("");
const NO_HEAP = {
  heap: "INVALID_VALUE",
  shared: "INVALID_VALUE",
  guest: "INVALID_VALUE",
  testing: "INVALID_VALUE",
};

const HOSTS: [name: string, prelude: string, differences: object][] = [
  ["no timers, performance or TextDecoder", "", {}],
  ["no weak references", without("WeakRef", "FinalizationRegistry"), {}],
  ["no shared memory", without("SharedArrayBuffer", "Atomics"), { shared: "INVALID_VALUE" }],
  ["no console or Intl", without("console", "Intl"), {}],
  ["no WebAssembly", without("WebAssembly"), { ...NO_HEAP, library: "NOT_WATCHED" }],
  ["a prepareStackTrace that gives frames", "Error.prepareStackTrace = (_, frames) => frames;", {}],
  ["a prepareStackTrace that throws", "Error.prepareStackTrace = () => { throw 1; };", {}],
  [
    "frozen built-ins",
    "for (const Class of [Object, Error, Array, Function, Symbol]) [Class, Class.prototype].map(Object.freeze); Object.freeze(WebAssembly);",
    { library: "NOT_WATCHED" },
  ],
];

let bundle: string;
beforeAll(async () => {
  const stdin = { contents: PROGRAM, resolveDir: "." };
  const { outputFiles } = await build({
    stdin,
    bundle: true,
    write: false,
    target: "es2022",
    logLevel: "error",
  });
  bundle = outputFiles[0].text;
});

test.each(HOSTS)(
  "a host with %s works, or is told why not",
  async (_name, prelude, differences) => {
    const context = createContext();
    runInContext(prelude, context);
    runInContext(bundle, context);
    expect(JSON.parse(await context.run())).toEqual({ ...USUAL, ...differences });
  },
);
