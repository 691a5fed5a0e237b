// A watcher on modules that have AssemblyScript's own runtime.

import { assertNoLeaks } from "keyheap/testing";
import { beforeAll, describe, expect, test } from "vitest";
import { compileAssemblyScript } from "../../scripts/assemblyscript.mjs";
import { instantiate } from "../support/compile.js";
import { refused } from "../support/refusals.js";
import { siteMarked, watching } from "./support.js";

const SOURCE = `class Session { constructor(public id: i32) {} }
  const sessions = new Array<Session>();
  export function open(id: i32, keeps: bool): i32 {
    const session = new Session(id);
    if (keeps) sessions.push(session);
    return id.toString().repeat(100).length;
  }`;
const ARRAY_BUFFER = 1;
const at = (name: string) => expect.stringMatching(siteMarked(import.meta.url, name));
const build = (...flags: string[]) =>
  compileAssemblyScript(["guest.ts", "--exportRuntime", ...flags], { "guest.ts": SOURCE });
const start = (binary) => instantiate(binary, { env: { abort: expect.unreachable } });

describe.each([
  ["incremental", "--debug", "Session"],
  ["minimal", "-O3", expect.stringMatching(/^class #\d+$/)],
])("with the %s runtime and %s", (runtime, flag, type) => {
  let binary: Uint8Array;
  beforeAll(async () => {
    binary = await build("--runtime", runtime, flag);
  });

  test("garbage is no leak, and what a global still reaches is listed by line and class", () => {
    const watcher = watching();
    const guest = start(binary);
    assertNoLeaks(watcher, () => guest.open(1, false), { repeat: 3000 });
    expect(watcher.report().findings.filter(({ isFault }) => isFault)).toEqual([]);
    const since = watcher.mark();
    for (let id = 0; id < 50; id++) guest.open(id, true); // reachable
    const { groups, findings } = watcher.report({ since });
    expect(groups).toContainEqual(
      expect.objectContaining({ type, blocks: 50, site: at("reachable") }),
    );
    expect(findings[0].message).toContain("still reachable after a collection");
  });

  test("what is pinned is listed until it is unpinned", () => {
    const watcher = watching();
    const { __new, __pin, __unpin } = start(binary);
    const buffers = Array.from({ length: 20 }, () => __pin(__new(1000, ARRAY_BUFFER))); // pinned
    expect(watcher.report().findings).toMatchObject([
      {
        type: "ArrayBuffer",
        bytes: 20_000,
        site: at("pinned"),
        message: expect.stringContaining("20 pinned objects"),
      },
    ]);
    for (const buffer of buffers) __unpin(buffer);
    expect(watcher.report().verdict).toBe("clean");
  });
});

test("the stub runtime, which never frees, is refused", async () => {
  const binary = await build("--runtime", "stub");
  const watcher = watching();
  start(binary).open(1, false);
  expect(refused("NOT_WATCHED", () => watcher.dump())).toContain("AssemblyScript");
});
