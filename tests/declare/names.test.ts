// Whatever the names, a declaration is refused or it compiles.

import { array, enumeration, HeapError, pointer, struct, type Type, u8, u32, union } from "keyheap";
import { type TypeSet, toAssemblyScript, toC, toRust } from "keyheap/declare";
import { describe, expect, test } from "vitest";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { inFolder, run } from "../support/compile.js";
import { findTool } from "../support/tools.js";

const WORDS = `and and_eq bitand catch char8_t char16_t class class_ compl concept co_await decltype
  delete explicit export final friend import module mutable namespace new not operator or override
  private public requires std template this throw try typeid typename using virtual wchar_t xor
  unix linux i386 EMSCRIPTEN EOF I errno defined packed aligned T field offset size align is_float
  uint8_t uint32_t iovec timespec timeval time_t rsize_t main keyheap_empty _ _x
  Clone Copy Debug PartialEq Eq Option Some None Ok Err Result Box Vec String Sized Default str char
  usize isize u128 f16 other f fmt state rhs assert derive repr cfg allow union raw safe macro_rules
  size_of offset_of mem alloc clone eq room start
  SIZE ALIGN padding padding5 length get set toString valueOf prototype __proto__ name value index
  Object Array Math Map Error string number boolean symbol undefined NaN Infinity any never v128
  auto native inline unmanaged sizeof idof i31 externref abort trace seed start __new __data_end
  __heap_base ASC_TARGET infer unique require global arguments eval indexof valueof returnof nonnull
  u8 f32 heap memory load store changetype offsetof core bool`.split(/\s+/);

type Role = (word: string, index: number) => Record<string, Type>;

/** Each word in each place where a name can stand, beside what it might hide. */
const ROLES: Record<string, Role> = {
  "a struct": (word, index) => {
    const Named = struct(word, { a: u8, b: u32 });
    const fields = { a: Named, b: pointer(() => Named), c: array(Named, 2) };
    return { [word]: Named, [`User${index}`]: struct("", fields) };
  },
  "an enumeration": (word, index) => {
    const Named = enumeration(u8, ["one"]);
    return { [word]: Named, [`User${index}`]: struct("", { a: Named, b: array(Named, 2) }) };
  },
  "a field or a member": (word, index) => ({
    [`Plain${index}`]: struct("", { [word]: u8, a: u32, b: u8 }),
    [`Union${index}`]: union("", { [word]: array(u32, 2), a: u8 }),
    [`Kind${index}`]: enumeration(u8, [word]),
  }),
  "a field and its own type": (word, index) => {
    const Named = enumeration(u8, ["one"]);
    return { [word]: Named, [`User${index}`]: struct("", { [word]: Named, again: Named }) };
  },
};

/** One text for all the words that `declare` accepts. */
function declareAll(declare: (types: TypeSet) => string, role: Role): string {
  const accepted = [...new Set(WORDS)].flatMap((word, index) => {
    try {
      const types = role(word, index);
      declare(types);
      return [types];
    } catch (error) {
      if (!(error instanceof HeapError)) throw error;
      return [];
    }
  });
  expect(accepted.length).toBeGreaterThan(WORDS.length * 0.6);
  return declare(Object.fromEntries(accepted.flatMap(Object.entries)));
}

const WASI = "--target=wasm32-wasi";

function compile(source: string, flags: string[], compiler = "clang"): Promise<string> {
  return inFolder({ "main.c": source }, (cwd) =>
    run(compiler, ["-fsyntax-only", "-w", ...flags, "main.c"], { cwd }),
  );
}

describe.each(Object.entries(ROLES))("any word as %s", (_, role) => {
  test.skipIf(!findTool("clang++"))("compiles as C and as C++", async () => {
    const header = declareAll(toC, role);
    const after = "#define errno (*__errno())\n#define EOF (-1)\n";
    for (const language of ["-xc", "-xc++", "-xc++ -std=c++20"].map((text) => text.split(" "))) {
      await compile(after + header, [WASI, ...language]);
      await compile(header, ["--target=i386-linux-gnu", "-ffreestanding", ...language]);
    }
    if (findTool("emcc")) await compile(header, ["-xc++"], "emcc");
  });

  test.skipIf(!findTool("rustc"))("compiles as Rust", async () => {
    // Without the checks, which an old compiler lacks a macro for.
    const version = Number((await run("rustc", ["--version"])).split(".")[1]);
    const all = declareAll(toRust, role);
    const source = version >= 77 ? all : all.replace(/.*offset_of!.*\n/g, "");
    const flags = ["--edition=2021", "--crate-type=lib", "--emit=metadata", "types.rs"];
    await inFolder({ "types.rs": source }, (cwd) => run("rustc", flags, { cwd }));
  });

  test("compiles as AssemblyScript", async () => {
    const types = declareAll(toAssemblyScript, role);
    // A class is compiled only where it is used.
    const uses = [...types.matchAll(/^export class ((?:User|Plain|Union)\d+) \{\n(.*?)^\}/gms)].map(
      ([, name, body]) => {
        const members = [...body.matchAll(/^ {2}(?:@inline get )?(\w+)(?:\(\))?: /gm)];
        const reads = members.map(([, member]) => `it.${member};`).join(" ");
        return `import { ${name} } from "./types";
          export function use${name}(): void { const it = new ${name}(); ${reads} }`;
      },
    );
    expect(uses.length).toBeGreaterThan(50);
    const sources = { "types.ts": types, "main.ts": uses.join("\n") };
    await compileAssemblyScript(["main.ts", "--runtime", "stub", "--noEmit"], sources);
  });
});

describe.skipIf(!findTool("clang"))("a C header", () => {
  test("calls a field that C++ reserves by its own name in C, and adds _ in C++", async () => {
    const header = toC([struct("Node", { class: u8, new: u8, new_: u32 })]);
    await compile(`${header}int f(Node *n) { return n->class + n->new; }`, [WASI, "-xc"]);
    await compile(`${header}int f(Node *n) { return n->class_ + n->new__; }`, [WASI, "-xc++"]);
  });

  test("leaves the program's macros as they were", async () => {
    const header = toC([struct("Stamp", { unix: u32, EOF: u8 })]);
    const source = `#define unix 7\n${header}_Static_assert(unix == 7, "");\nint EOF;`;
    await compile(source, [WASI, "-xc"]);
  });

  test("gives an empty struct no size in C++ either", async () => {
    const Empty = struct("Empty", {});
    const header = toC([struct("Holder", { empty: Empty, none: union("None", {}), after: u8 })]);
    for (const language of ["-xc", "-xc++"]) await compile(header, [WASI, language]);
  });
});

test("a Set of types is refused, and not taken for none", () => {
  expect(() => toC(new Set([struct("Point", { x: u8 })]) as never)).toThrow("a list or an object");
});
