// The generated checks need `offset_of!`, from Rust 1.77, and the layouts need the wasm32 library.
// One rustc may not have both: Debian's has the library but is older. So an old compiler is lent
// the macro, and a compiler that has the real one also checks the code natively.

import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { anonymous, HeapError, struct, u8, union } from "keyheap";
import { toRust } from "keyheap/declare";
import { describe, expect, test } from "vitest";
import { inFolder, run } from "../support/compile.js";
import { findTool, hasOffsetOf } from "../support/tools.js";
import { type RandomRecord, randomRecords } from "./random-types.js";
import { comparisons, misread } from "./read-back.js";
import { scene, Vec3 } from "./scene.js";

const TARGET = "wasm32-unknown-unknown";

const LENT_MACRO = `#![feature(const_ptr_offset_from, decl_macro)]
mod core {
  pub mod mem {
    pub use std::mem::{align_of, size_of};
    pub macro offset_of($Type:ty, $field:ident) {{
      let room = std::mem::MaybeUninit::<$Type>::uninit();
      let start = room.as_ptr();
      unsafe { std::ptr::addr_of!((*start).$field).cast::<u8>().offset_from(start.cast()) as usize }
    }}
  }
}
`;

const wasmCompiler = findTool("rustc for wasm32");
const currentCompiler = findTool("rustc 1.77 or later");

function compileToWasm(source: string): Promise<Uint8Array<ArrayBuffer>> {
  const path = wasmCompiler as string;
  const hasMacro = hasOffsetOf(path);
  const env = hasMacro ? process.env : { ...process.env, RUSTC_BOOTSTRAP: "1" };
  return inFolder({ "guest.rs": (hasMacro ? "" : LENT_MACRO) + source }, async (cwd) => {
    const flags = ["--crate-type=cdylib", "-Clink-arg=--import-memory", "-Cdebug-assertions=off"];
    await run(path, ["--edition=2021", "--target", TARGET, ...flags, "guest.rs"], { cwd, env });
    return new Uint8Array(await readFile(join(cwd, "guest.wasm")));
  });
}

function isExpressible({ type }: RandomRecord): boolean {
  try {
    return toRust([type]) !== "";
  } catch (error) {
    if (error instanceof HeapError && error.message.startsWith("Rust cannot express")) return false;
    throw error;
  }
}

const records = randomRecords(3, 400).filter(isExpressible);
const items = toRust(records.map(({ type }) => type));

describe.skipIf(!wasmCompiler)("generated Rust, compiled for wasm32", () => {
  test("passes its checks for random types, and reads what TypeScript wrote", async () => {
    const functions = records.map((record) => {
      const body = comparisons(
        record,
        ({ path, kind, literal }) =>
          `({ (*value)${path} }) != ${kind === "pointer" ? "anchor" : literal}`,
      );
      return `#[no_mangle] #[allow(warnings)] pub unsafe extern "C"
        fn check_${record.name}(value: *const ${record.name}, anchor: *mut u32) -> u32 { ${body} 0 }`;
    });
    expect(records.length).toBeGreaterThan(300);
    expect(misread(await compileToWasm(items + functions.join("\n")), records)).toEqual([]);
  });

  test("has names for enumerations, keywords and pointers", async () => {
    const source = `pub unsafe fn is_plain(item: &Item) -> bool {
      item.r#type == Sign::minus && item.mask == Mask::all && *item.note == *item.title
        && (*item.shape).base_.colour == Colour::blue && (**item.word).whole == 1
        && (*(*item.next).points).x > 0.0 && item.grid[1][2] == 0
    }`;
    expect(WebAssembly.validate(await compileToWasm(toRust(scene) + source))).toBe(true);
  });

  test("fails with the name of a field that has moved", async () => {
    const changed = toRust(scene).replace("pub label: [u8; 8]", "pub label: [u8; 12]");
    await expect(compileToWasm(changed)).rejects.toThrow("Item.note must be at offset 28");
  });
});

describe.skipIf(!currentCompiler)("generated Rust, compiled natively by a current rustc", () => {
  const check = (source: string): Promise<string> =>
    inFolder({ "types.rs": source }, (cwd) => {
      const flags = ["--edition=2021", "--crate-type=lib", "--emit=metadata", "-Dwarnings"];
      return run(currentCompiler as string, [...flags, "types.rs"], { cwd });
    });

  test("needs no standard library and gives no warning", async () => {
    await expect(check(`#![no_std]\n${items}${toRust(scene)}`)).resolves.toBe("");
  });

  test("names an anonymous member whose key is no name in Rust", async () => {
    const Event = struct("Event", { kind: u8, _: anonymous(union("Data", { key: u8 })) });
    const use = "pub fn key(event: Event) -> u8 { unsafe { event.anonymous.key } }";
    await expect(check(`${toRust([Event])}${use}`)).resolves.toBe("");
  });

  test("fails with the name of a field that has moved", async () => {
    const changed = toRust([Vec3]).replace("pub x: f32", "pub x: f64");
    await expect(check(changed)).rejects.toThrow("Vec3.y must be at offset 4");
  });
});
