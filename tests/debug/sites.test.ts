import { afterEach, expect, test } from "vitest";
import { siteAbove, siteIn } from "../../src/core/sites.js";

const { prepareStackTrace, stackTraceLimit } = Error;
afterEach(() => {
  Error.prepareStackTrace = prepareStackTrace;
});

function entry() {
  return [deeper()][0];
}
function deeper() {
  return [siteAbove(entry)][0];
}
const lineOf = (site) => Number(/:(\d+):\d+$/.exec(site)?.[1]);

test("a site is the caller of the entry, however deep the question is asked", () => {
  const first = entry();
  const second = [0].map(entry)[0];
  expect(first).toContain("sites.test.ts");
  expect(lineOf(second)).toBe(lineOf(first) + 1);
  expect(Error.stackTraceLimit).toBe(stackTraceLimit);
});

test("an entry that is not running has no site", () => {
  expect(deeper()).toBe("unknown");
});

test.each([
  ["returns frames", (_error, frames) => frames],
  ["returns other text", () => "nothing to see"],
  ["returns nothing", () => undefined],
  ["throws", () => JSON.parse("{")],
])("a site is found when prepareStackTrace %s", (_name, custom) => {
  Error.prepareStackTrace = custom;
  expect(entry()).toContain("sites.test.ts");
  expect(Error.prepareStackTrace).toBe(custom);
});

test.each([
  "keyheap",
  "m.wasm.operator new[](unsigned long, std::nothrow_t const&)",
  "m.wasm.void* std::__2::__libcpp_operator_new<unsigned long>(unsigned long)",
  "m.std::__2::allocator<int>::allocate(unsigned long)",
  "m._Znwm",
  "m.__rust_alloc_zeroed",
  "m.alloc::raw_vec::finish_grow::h0123",
  "m.xmalloc",
  "~lib/rt/itcms/__new",
])("%s is never a site", (name) => {
  const frame = (name, index) => `\n    at ${name} (wasm://wasm/1a:wasm-function[${index}]:0x10)`;
  const caller = "m.Mesh::operator+(std::__2::vector<int> const&)";
  expect(siteIn(frame(name, 1) + frame(caller, 2), 0)).toBe(`${caller} (wasm-function[2]:0x10)`);
});
