// The public API, as the built declarations give it. Whatever is listed here must keep working.

import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";

const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
const words = (text: string): string[] => text.match(/[\w.[\]]+/g)?.sort() ?? [];

const ENTRIES: Record<string, { values: string; types: string }> = {
  ".": {
    values: `createHeap attachHeap joinHeap allocInGuest HeapError addressOf take toObject
      i8 u8 i16 u16 i32 u32 i64 u64 f32 f64 bool array chars cstring enumeration owned pointer struct union
      aligned anonymous bindFunctions passed bits callable callback cstrings f16 flags flexible functionPointer opaque slice tagged text voidPointer
      diffSnapshots findLeaks formatDiff formatLeaks formatTable parseSnapshot toHeapSnapshot`,
    types: `Allocator AttachOptions HeapOptions JoinOptions TrackOptions HeapErrorCode
      Heap Key Keys Mutex Pool Ticket Owned Scope Shared Token Weak
      Type ArrayType CharsType ForeignType OwnedType PointerType ScalarType StructType
      Anonymous Callback CallbackType FlexibleArrayType FunctionType GuestFunction OpaqueType SliceType SliceView Span StringsType TaggedType UnionType
      Argument Declarations Elements Handle Named PassOptions PassedType PointerTo Returned StructView
      ArrayView Cell Child ChildValue Infer Init Value View Row Snapshot SnapshotBlock Stats
      DiffGroup FormatOptions LeakCycle LeakGroup LeakReport ReportOptions SnapshotDiff`,
  },
  "./declare": { values: "toAssemblyScript toC toRust", types: "COptions TypeSet" },
  "./testing": {
    values: "assertNoLeaks toHaveNoLeaks",
    types: "AssertOptions LeakCheckOptions LeakMatchers",
  },
  "./inspector": { values: "createInspector defineInspector", types: "Inspector InspectorSource" },
  "./script": {
    values: "ScriptError compileFilter createRuntime math typed",
    types: `FilterFields Library Runtime RuntimeOptions ScriptErrorCode ScriptFunction ScriptModule
      ScriptValue TypedFunction`,
  },
  "./guest": {
    values: "instantiateEmscripten instantiateGuest reserveOf",
    types: "EmscriptenGuest Guest GuestOptions GuestSource WasiHost WasiOptions",
  },
  "./library": {
    values: "attachLibrary watch",
    types:
      "AttachedLibrary Finding LibraryAccount MemoryReport MemoryReportOptions Guest LibraryScope Watcher WatchOptions",
  },
  "./register": { values: "watcher", types: "" },
  "./vite": { values: "default keyheap", types: "PluginOptions" },
  "./playwright": { values: "watchPage", types: "PageWatcher WatchedPage WatchPageOptions" },
};

const CLASSES = [
  [
    "heap/heap",
    "Heap",
    `memory table allocator keys mutex shared worker alloc allocArray allocString adopt track empty retain
      view viewArray scope pool dump stats mark snapshot verify ticket receive reclaim dispose
      [Symbol.dispose]`,
  ],
  ["heap/keys", "Keys", "lookup set get has count take delete entries"],
  ["heap/mutex", "Mutex", "tryLock lock lockAsync unlock run"],
  ["heap/pool", "Pool", "id reserve each clear [Symbol.iterator]"],
  ["pointers/pointer", "Pointer", "type alive address value asChild dispose [Symbol.dispose]"],
  ["pointers/owned", "Owned", "dispose move downcast release reset swap resize share transfer"],
  ["pointers/shared", "Shared", "useCount clone move downcast weak transfer"],
  ["pointers/shared", "Weak", "lock"],
  [
    "pointers/scope",
    "Scope",
    "alloc allocArray allocString adopt track own dispose [Symbol.dispose]",
  ],
  ["types/type", "Type", "name size align"],
];

function declaredIn(path: string): string[] {
  const text = readFileSync(path.replace(/\.js$/, ".d.ts"), "utf8");
  return [...text.matchAll(/^export (?:type )?(?:\{(.*?)\}|\*) from "(.*?)"/gm)].flatMap(
    ([, names, from]) =>
      names ? words(names.replaceAll("type ", "")) : declaredIn(join(dirname(path), from)),
  );
}

test("the package has these entries and no others", () => {
  const files = ["keyheap.wasm", "keyheap.shared.wasm", "guest/keyheap.h", "package.json"];
  expect(Object.keys(exports)).toEqual([
    ...Object.keys(ENTRIES),
    ...files.map((file) => `./${file}`),
  ]);
});

test.each(Object.entries(ENTRIES))("%s exports these names", async (entry, { values, types }) => {
  const path = exports[entry].import;
  expect(Object.keys(await import(join(process.cwd(), path))).sort()).toEqual(words(values));
  expect(declaredIn(path).sort()).toEqual(words(`${values} ${types}`));
});

test.each(CLASSES)("%s declares these members of %s", (file, name, members) => {
  const text = readFileSync(`dist/esm/${file}.d.ts`, "utf8");
  const [body] = new RegExp(`class ${name}\\b.*?^}`, "ms").exec(text) ?? [""];
  const found = body.match(/(?<=^ {4}(readonly |get |set )?)[\w.[\]]+(?=[(<:])/gm);
  expect([...new Set(found)].sort()).toEqual(words(members));
});
