import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, readFile, rm, truncate, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { build } from "esbuild";
import { chromium } from "playwright";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { findLeaks, toHeapSnapshot } from "../../src/report/index.js";
import { CONTROLS, MARKUP, snapshotOf } from "../support/snapshots.js";
import { findTool } from "../support/tools.js";

const mesh = { type: "Mesh", size: 2048, site: "scène.ts:40:9" };
const snapshots = {
  "empty.json": snapshotOf([]),
  "before.json": snapshotOf([{}, mesh]),
  "after.json": snapshotOf([{}, mesh, { ...mesh, owns: [3] }, { holder: "parent" }]),
  "churned.json": snapshotOf([{ stamp: 91 }, { ...mesh, stamp: 93, site: "scène.ts:41:9" }]),
  "traded.json": snapshotOf([{}, {}]),
  "tracked.json": snapshotOf([{ type: "Mat", size: 0, address: 0, foreign: true }]),
  "names.json": snapshotOf(
    [MARKUP, CONTROLS].map((text) => ({ type: text, key: text, site: text })),
  ),
  "many.json": snapshotOf(Array.from({ length: 20_000 }, () => ({}))),
};
const after = JSON.stringify(snapshots["after.json"], null, 2);
let folder: string;

beforeAll(async () => {
  folder = await mkdtemp(join(tmpdir(), "keyheap-"));
  const outfile = join(folder, "keyheap.mjs");
  await build({
    entryPoints: ["src/cli/index.ts"],
    bundle: true,
    platform: "node",
    format: "esm",
    outfile,
  });
  for (const [name, snapshot] of Object.entries(snapshots)) {
    await writeFile(join(folder, name), JSON.stringify(snapshot));
  }
});
afterAll(() => rm(folder, { recursive: true }));

interface Outcome {
  code: number | null;
  stdout: string;
  stderr: string;
}

function keyheap(args: string | string[], input: string | Buffer = ""): Promise<Outcome> {
  const list = typeof args === "string" ? args.split(" ") : args;
  return new Promise((resolve) => {
    const child = execFile(
      process.execPath,
      ["keyheap.mjs", ...list],
      { cwd: folder },
      (_, stdout, stderr) => resolve({ code: child.exitCode, stdout, stderr }),
    );
    child.stdin?.on("error", () => {}).end(input);
  });
}

describe("keyheap report", () => {
  it("prints the report, and exits with 1 only if something is alive", async () => {
    const { code, stdout } = await keyheap("report after.json");
    expect(stdout).toMatch(
      /4\.0 KiB +2 +Mesh +an owner +0x00001040 +scène\.ts:40:9\n +16 B +1 +└ Node/,
    );
    expect(code).toBe(1);
    expect(await keyheap("report empty.json")).toEqual({
      code: 0,
      stdout: "No live blocks.\n",
      stderr: "",
    });
    expect((await keyheap("report tracked.json")).code).toBe(1);
  });

  it("exits with 0 up to an allowance", async () => {
    const allowances = ["4127", "4128", "4KiB", "4.2kB", "all"];
    const outcomes = await Promise.all(
      allowances.map((size) => keyheap(`report after.json --allow ${size}`)),
    );
    expect(outcomes.map(({ code }) => code)).toEqual([1, 0, 1, 0, 0]);
  });

  it("prints as JSON what findLeaks returns", async () => {
    const { stdout } = await keyheap("report --json names.json");
    expect(JSON.parse(stdout)).toEqual(findLeaks(snapshots["names.json"]));
  });

  it("reads standard input, also as PowerShell would save it", async () => {
    const expected = await keyheap("report after.json");
    const redirected = Buffer.from(`\ufeff${after.replaceAll("\n", "\r\n")}\r\n`, "utf16le");
    expect(await keyheap("report -", after)).toEqual(expected);
    expect(await keyheap("report", redirected)).toEqual(expected);
  });

  it("counts only what passes --where", async () => {
    const { stdout } = await keyheap([
      "report",
      "after.json",
      "--where",
      'type == "Mesh" && size > 1024',
    ]);
    expect(stdout).toMatch(/^2 live blocks, 4\.0 KiB\n/);
    expect((await keyheap(["report", "after.json", "--where", "size > 9999"])).code).toBe(0);
  });
});

describe("keyheap diff", () => {
  it("lists what grew and exits with 1", async () => {
    const { code, stdout } = await keyheap("diff before.json -", after);
    expect(stdout).toMatch(/^\+2 blocks, \+2\.0 KiB: 2 new, 0 freed/);
    expect(stdout).toMatch(/\+2\.0 KiB +\+1 +1 +0 +2 +Mesh +scène\.ts:40:9/);
    expect(code).toBe(1);
  });

  it("takes neither turnover nor shrinking for a leak, but lets no type hide another", async () => {
    expect((await keyheap("diff before.json churned.json")).code).toBe(0);
    expect((await keyheap("diff after.json before.json")).code).toBe(0);
    const traded = await keyheap("diff before.json traded.json --json");
    expect(JSON.parse(traded.stdout).bytesChange).toBeLessThan(0);
    expect(traded.code).toBe(1);
  });
});

describe("output", () => {
  it("is a table or JSON for list, and a .heapsnapshot for export", async () => {
    expect((await keyheap("list before.json")).stdout).toMatch(/0x00001040 +2,048 +Mesh/);
    expect(JSON.parse((await keyheap("list before.json --json")).stdout)[1]).toMatchObject(mesh);
    expect(await keyheap("export after.json -o after.heapsnapshot")).toEqual({
      code: 0,
      stdout: "",
      stderr: "",
    });
    expect(await readFile(join(folder, "after.heapsnapshot"), "utf8")).toBe(
      toHeapSnapshot(snapshots["after.json"]),
    );
  });

  it.each(["report", "report --json", "list", "list --json", "export", "diff empty.json"])(
    "of %s holds no control character",
    async (command) => {
      const { stdout } = await keyheap(`${command} names.json`);
      expect(stdout).toContain("\\u009b31m");
      expect(stdout.replaceAll("\n", "")).not.toMatch(/[\p{Cc}\u202e]/u);
    },
  );

  it("ends quietly when its reader stops", async () => {
    const child = spawn(process.execPath, ["keyheap.mjs", "list", "many.json"], { cwd: folder });
    child.stdout.once("data", () => child.stdout.destroy());
    expect(await once(child, "exit")).toEqual([0, null]);
  });

  const executablePath = findTool("chromium");
  it.skipIf(!executablePath)("keeps names as text in the HTML page", async () => {
    const browser = await chromium.launch({ executablePath });
    try {
      for (const command of ["report", "diff empty.json"]) {
        const page = await browser.newPage();
        await page.setContent((await keyheap(`${command} names.json --html`)).stdout);
        expect(await page.locator("td").allTextContents()).toContain(MARKUP);
        expect(await page.locator("img, script").count()).toBe(0);
      }
    } finally {
      await browser.close();
    }
  });

  it("of --help names every command and the exit codes", async () => {
    const { code, stdout } = await keyheap("report --help");
    expect(stdout).toMatch(/report FILE.*diff BEFORE AFTER.*list FILE.*export FILE.*Exit code/s);
    expect(code).toBe(0);
    expect(await keyheap([])).toEqual({ code: 2, stdout: "", stderr: stdout });
  });
});

describe("a fault gets a message and exit code 2", () => {
  it.each<[string, RegExp, string?]>([
    ["repot after.json", /"repot" is not a command/],
    ["report after.json --jsno", /--jsno is not an option/],
    ["report after.json --where", /--where.*missing/],
    ["report after.json --where size --where key", /--where is given twice/],
    ["report after.json --where type==Mesh", /--where: .*needs quotes.*\n.*type==Mesh\n.*\^{4}/],
    ['report after.json --where size>"big"', /--where: /],
    ["report after.json --json --html", /one of --json and --html/],
    ["report after.json --limit 0", /--limit must be/],
    ["report after.json --allow much", /--allow must be a size/],
    ["list after.json --html", /list does not take --html/],
    ["diff after.json", /diff takes two files, not 1/],
    ["diff - -", /Only one file/],
    ["report missing.json", /missing\.json: There is no such file/],
    ["report .", /This is a folder/],
    ["report after.json -o missing/report.txt", /report\.txt: There is no such file or folder/],
    ["export after.json -o ./after.json", /would replace the snapshot/],
    ["report -", /standard input: This snapshot is cut short/, after.slice(0, 300)],
    ["report -", /newer than this keyheap reads/, after.replace('"version": 1', '"version": 2')],
    ["diff after.json keyheap.mjs", /keyheap\.mjs: This is not a keyheap snapshot/],
  ])("keyheap %s says %s", async (args, message, input) => {
    const { code, stdout, stderr } = await keyheap(args, input);
    expect(stderr).toMatch(message);
    expect(stderr).not.toContain("    at ");
    expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
  });

  it("a file past the limit is refused without being read", async () => {
    await writeFile(join(folder, "vast.json"), "{");
    await truncate(join(folder, "vast.json"), 2 ** 32);
    expect(await keyheap("report vast.json")).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("too large"),
    });
  });
});
