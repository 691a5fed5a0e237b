import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { chromium } from "playwright";
import { expect, it, onTestFinished } from "vitest";
import { findTool } from "../support/tools.js";
import { rowsOf } from "./page.js";

const executablePath = findTool("chromium");

it.skipIf(!executablePath)(
  "the demo's leak leads to its type and line in the inspector",
  async () => {
    const server = spawn(process.execPath, ["examples/demo/serve.mjs"], {
      env: { ...process.env, PORT: "0" },
      stdio: ["ignore", "pipe", "inherit"],
    });
    onTestFinished(() => void server.kill());
    const [address] = /http:\/\/127\.0\.0\.1\S+/.exec(`${await once(server.stdout, "data")}`) ?? [];
    const browser = await chromium.launch({ executablePath });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const faults: string[] = [];
    page.on("pageerror", ({ message }) => faults.push(message));
    await page.clock.install();
    await page.goto(address as string);
    await page.getByRole("gridcell", { name: "Spark" }).waitFor();

    const growth = async (): Promise<string[][]> => {
      await page.getByRole("button", { name: "Mark", exact: true }).click();
      await page.clock.runFor(4000);
      await page.getByRole("button", { name: "Refresh" }).click();
      // Lifetimes are random, so a steady count wanders by a few tens.
      return (await rowsOf(page)).filter(([, , blocks]) => Number(blocks.replace(",", "")) > 150);
    };
    expect(await growth()).toEqual([]);
    await page.getByLabel("Leak memory").check();
    expect((await growth()).map(([type]) => type)).toEqual(["Spark", "Trail"]);

    await page.getByRole("tab", { name: "Summary" }).click();
    await page.getByLabel("Only new").check();
    await page.getByLabel("Filter").fill('type != "Droplet"');
    const [root, child] = await rowsOf(page);
    const source = (await readFile("examples/demo/simulation.js", "utf8")).split("\n");
    const line = 1 + source.findIndex((text) => text.includes("heap.alloc(Spark"));
    expect([root[0], root[4], child[0]]).toEqual(["Spark", "an owner", "Trail"]);
    expect(root[5]).toMatch(new RegExp(`^simulation\\.js:${line}:\\d+$`));
    expect(faults).toEqual([]);
  },
  120_000,
);
