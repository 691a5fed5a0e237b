// A seeded generator of programs with planted mistakes, in C and in Rust. Each program exports
// `plant(which, wrong)`, which makes mistake number `which`, or does the same work correctly.

import { seeded } from "../support/random.js";

type Random = (bound: number) => number;

export interface Mistake {
  kind: string;
  /** What the sanitizer should say, or nothing for a mistake that it is known not to see. */
  code: string | undefined;
  /** What the function does, for the message of a test that fails. */
  source: string;
}

/** The parts of a program that are spelt differently in each language. */
interface Language {
  /** Element types, with their sizes. */
  types: [name: string, bytes: number][];
  /** Each declares `p`, a block of `n` elements of type `T`, and `free(p)` then frees it. */
  allocations: Record<string, string>;
  /** `a` if the program is to be wrong, or else `b`. No optimiser can tell which. */
  pick(a: number, b: number): string;
  ifWrong(wrong: string, right?: string): string;
  read(index: string): string;
  write(index: string): string;
  fill(count: string): string;
  copyOut(count: string): string;
  /** Allocates a block that stays, so that `p` is not the last. */
  neighbour(size: number): string;
  /** Gives `q`, a larger block with the same contents. */
  grow: string;
  free: string;
  freeGrown: string;
  freeInside: string;
  freeStack: string;
  recurse(depth: string): string;
  overrunStackArray(index: string): string;
  /** Declares `other`, a second block like `p`, and writes to it through `p` if wrong. */
  jump: string;
  program(bodies: [type: string, count: number, code: string][]): string;
}

const C: Language = {
  types: [
    ["char", 1],
    ["short", 2],
    ["int", 4],
    ["float", 4],
    ["long long", 8],
    ["double", 8],
  ],
  allocations: {
    plain: "T *p = hide(malloc(n * sizeof(T)));",
    zeroed: "T *p = hide(calloc(n, sizeof(T)));",
    aligned: "void *a; posix_memalign(&a, 64, n * sizeof(T)); T *p = hide(a);",
    grown: "T *p = hide(realloc(hide(malloc(sizeof(T))), n * sizeof(T)));",
    shrunk: "T *p = hide(realloc(hide(malloc(3 * n * sizeof(T))), n * sizeof(T)));",
  },
  pick: (a, b) => `opaque(wrong ? ${a} : ${b})`,
  ifWrong: (wrong, right = "") => `if (wrong) { ${wrong} } else { ${right} }`,
  read: (index) => `sink = p[${index}];`,
  write: (index) => `p[${index}] = 7; hide(p);`,
  fill: (count) => `memset(p, 1, ${count} * sizeof(T)); hide(p);`,
  copyOut: (count) => `memcpy(hide(scratch), p, ${count} * sizeof(T)); hide(scratch);`,
  neighbour: (size) => `hide(malloc(${size}));`,
  grow: "T *q = hide(realloc(hide(p), 2 * n * sizeof(T) + 64));",
  free: "free(hide(p));",
  freeGrown: "free(q);",
  freeInside: "free(hide(p + 1));",
  freeStack: "T local[4] = {0}; free(hide(local + 2));",
  recurse: (depth) => `sink = recurse(${depth});`,
  overrunStackArray: (index) => `T local[4] = {0}; sink = ((T *)hide(local))[${index}];`,
  jump: "T *other = hide(malloc(n * sizeof(T))); (wrong ? p : other)[opaque(wrong ? other - p : 0)] = 7; free(hide(other));",
  program: (bodies) => `#include <stdlib.h>
#include <string.h>
static volatile double sink;
static char scratch[1 << 16];
__attribute__((noinline)) static void *hide(void *p) { void *volatile kept = p; return kept; }
__attribute__((noinline)) static int opaque(int n) { volatile int kept = n; return kept; }
__attribute__((noinline)) static int recurse(int depth) {
  char frame[8192];
  memset(hide(frame), depth, 16);
  return depth ? recurse(depth - 1) + ((char *)hide(frame))[3] : 0;
}
${bodies
  .map(
    ([type, count, code], at) =>
      `__attribute__((noinline)) static void mistake${at}(int wrong) { typedef ${type} T; int n = opaque(${count}); ${code} }`,
  )
  .join("\n")}
#ifdef __cplusplus
extern "C"
#endif
__attribute__((export_name("plant"), used)) void plant(int which, int wrong) {
${bodies.map((_, at) => `  if (which == ${at}) mistake${at}(wrong);`).join("\n")}
}`,
};

const rustBlock = (alignment: number, make: string): string =>
  `let layout = |n: usize| Layout::from_size_align_unchecked(n * size_of::<T>(), ${alignment}); let p = hide(${make} as *mut T);`;

const RUST: Language = {
  types: [
    ["u8", 1],
    ["i16", 2],
    ["u32", 4],
    ["f32", 4],
    ["u64", 8],
    ["f64", 8],
  ],
  allocations: {
    plain: rustBlock(8, "alloc(layout(n))"),
    zeroed: rustBlock(8, "alloc_zeroed(layout(n))"),
    aligned: rustBlock(64, "alloc(layout(n))"),
    grown: rustBlock(8, "realloc(hide(alloc(layout(1))), layout(1), n * size_of::<T>())"),
    shrunk: rustBlock(8, "realloc(hide(alloc(layout(3 * n))), layout(3 * n), n * size_of::<T>())"),
  },
  pick: (a, b) => `opaque(if wrong { ${a} } else { ${b} })`,
  ifWrong: (wrong, right = "") => `if wrong { ${wrong} } else { ${right} }`,
  read: (index) => `write_volatile(addr_of_mut!(SINK), *p.offset(${index}) as f64);`,
  write: (index) => `*p.offset(${index}) = 7 as T; hide(p);`,
  fill: (count) => `write_bytes(p, 1, ${count} as usize); hide(p);`,
  copyOut: (count) =>
    `let to = hide(addr_of_mut!(SCRATCH) as *mut T); copy_nonoverlapping(p, to, ${count} as usize); hide(to);`,
  grow: "let q = hide(realloc(hide(p) as *mut u8, layout(n), (2 * n + 64) * size_of::<T>()));",
  free: "dealloc(hide(p) as *mut u8, layout(n));",
  neighbour: (size) => `hide(alloc(Layout::from_size_align_unchecked(${size}, 1)));`,
  freeGrown: "dealloc(q, layout(2 * n + 64));",
  freeInside: "dealloc(hide(p.add(1)) as *mut u8, layout(n));",
  freeStack:
    "let mut local = [0 as T; 4]; dealloc(hide(local.as_mut_ptr().add(2)) as *mut u8, layout(n));",
  recurse: (depth) => `write_volatile(addr_of_mut!(SINK), recurse(${depth}) as f64);`,
  overrunStackArray: (index) =>
    `let mut local = [0 as T; 4]; write_volatile(addr_of_mut!(SINK), *hide(local.as_mut_ptr()).offset(${index}) as f64);`,
  jump: `let other = hide(alloc(layout(n)) as *mut T);
    let apart = (other as isize - p as isize) / size_of::<T>() as isize;
    *(if wrong { p.wrapping_offset(opaque(apart)) } else { other }) = 7 as T;
    dealloc(hide(other) as *mut u8, layout(n));`,
  program: (bodies) => `#![allow(unused)]
use std::{alloc::*, mem::size_of, ptr::*};
static mut SINK: f64 = 0.0;
static mut SCRATCH: [u64; 1 << 13] = [0; 1 << 13];
#[inline(never)] unsafe fn hide<T>(p: *mut T) -> *mut T { read_volatile(&p) }
#[inline(never)] unsafe fn opaque(n: isize) -> isize { read_volatile(&n) }
#[inline(never)] unsafe fn recurse(depth: isize) -> isize {
  let mut frame = [depth as u8; 8192];
  hide(frame.as_mut_ptr());
  if depth == 0 { 0 } else { recurse(depth - 1) + *hide(frame.as_mut_ptr()) as isize }
}
${bodies
  .map(
    ([type, count, code], at) =>
      `#[inline(never)] unsafe fn mistake${at}(wrong: bool) { type T = ${type}; let n = opaque(${count}) as usize; ${code} }`,
  )
  .join("\n")}
#[no_mangle] pub unsafe extern "C" fn plant(which: i32, wrong: i32) {
${bodies.map((_, at) => `  if which == ${at} { mistake${at}(wrong != 0) }`).join("\n")}
}`,
};

/** Frames of 8 KiB, enough of them for any toolchain's stack. */
const TOO_DEEP = 1500;

type Kind = [code: string | undefined, plant: (l: Language, n: number, past: number) => string];

/** `past` is an index at most 8 bytes beyond the end. */
const KINDS: Record<string, Kind> = {
  "read past the end": ["OUT_OF_BOUNDS", (l, n, past) => l.read(l.pick(past, n - 1)) + l.free],
  "write past the end": ["OUT_OF_BOUNDS", (l, n, past) => l.write(l.pick(past, n - 1)) + l.free],
  "read before the start": ["OUT_OF_BOUNDS", (l) => l.read(l.pick(-1, 0)) + l.free],
  "write before the start": ["OUT_OF_BOUNDS", (l) => l.write(l.pick(-1, 0)) + l.free],
  "fill past the end": ["OUT_OF_BOUNDS", (l, n, past) => l.fill(l.pick(past + 1, n)) + l.free],
  "copy from past the end": ["OUT_OF_BOUNDS", (l, n) => l.copyOut(l.pick(n + 4, n)) + l.free],
  "read after free": [
    "USE_AFTER_FREE",
    (l, n) => l.ifWrong(l.free) + l.read(l.pick(n >> 1, 0)) + l.ifWrong("", l.free),
  ],
  "write after free": [
    "USE_AFTER_FREE",
    (l, n) => l.ifWrong(l.free) + l.write(l.pick(n - 1, 0)) + l.ifWrong("", l.free),
  ],
  "read after realloc": [
    "USE_AFTER_FREE",
    (l) => l.grow + l.ifWrong(l.read(l.pick(0, 0))) + l.freeGrown,
  ],
  "double free": ["DOUBLE_FREE", (l) => l.free + l.ifWrong(l.free)],
  "free of an inner address": ["INVALID_ADDRESS", (l) => l.ifWrong(l.freeInside, l.free)],
  "free of a stack address": ["INVALID_ADDRESS", (l) => l.ifWrong(l.freeStack) + l.free],
  "stack overflow": ["STACK_OVERFLOW", (l) => l.recurse(l.pick(TOO_DEEP, 3)) + l.free],
  "overrun of an array on the stack": [
    undefined,
    (l) => l.overrunStackArray(l.pick(4, 3)) + l.free,
  ],
  "jump into another block": [undefined, (l) => l.jump + l.free],
};

function choose<Item>(random: Random, items: Item[]): Item {
  return items[random(items.length)];
}

/** A program with `rounds` mistakes of each kind. */
export function plantMistakes(
  name: "C" | "Rust",
  seed: number,
  rounds: number,
): { source: string; mistakes: Mistake[] } {
  const language = name === "C" ? C : RUST;
  const random = seeded(seed);
  const allocations = Object.values(language.allocations);
  const bodies: [string, number, string][] = [];
  const mistakes: Mistake[] = [];
  for (let round = 0; round < rounds; round++) {
    for (const [kind, [code, plant]] of Object.entries(KINDS)) {
      const [type, bytes] = choose(random, language.types);
      const count = 2 + random(choose(random, [8, 60, 1500]));
      const past = count + random(8 / bytes);
      // In turn, so that five rounds pair each kind of mistake with each way to allocate.
      const allocate = allocations[round % allocations.length];
      const neighbour = random(3) ? language.neighbour(1 + random(40)) : "";
      const body = `${allocate} ${neighbour} ${language.fill("n")} ${plant(language, count, past)}`;
      bodies.push([type, count, body]);
      mistakes.push({ kind, code, source: `T = ${type}, n = ${count}: ${body}` });
    }
  }
  return { source: language.program(bodies), mistakes };
}
