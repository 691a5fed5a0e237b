// `keyheap run` on programs that are several processes or threads, and that are sent signals.

import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { project } from "./project.js";

const CLI = "node_modules/keyheap/dist/esm/cli/index.js";
const LOAD = `import initialize from "sql.js"; const { _malloc: malloc, _free: free } = await initialize();\n`;
const LEAK = "for (let run = 0; run < 30; run++) malloc(60);";

const { start, node } = project({
  "leaks.mjs": `${LOAD}${LEAK}`,
  "leaks.ts": `import initialize from "sql.js";\ninterface Unused {}\ninitialize().then(({ _malloc: malloc }: any) => {\n${LEAK}\n});`,
  "worker.mjs": `${LOAD}${LEAK}
    import { parentPort, workerData } from "node:worker_threads";
    parentPort.on("message", (message) => console.log("got", message));
    if (workerData !== "busy") parentPort.postMessage("ready");
    if (workerData === "blocked") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    if (workerData === "busy") for (let run = 0; ; run++) malloc(60), run === 99 && parentPort.postMessage("ready");`,
  "starts.mjs": `import { execFileSync, fork } from "node:child_process";
    import { once } from "node:events";
    import { SHARE_ENV, Worker } from "node:worker_threads";
    const ready = async (workerData) => {
      const worker = new Worker("./worker.mjs", { workerData });
      await once(worker, "message");
      return worker;
    };
    await {
      "a worker with its own env": () => new Worker("./leaks.mjs", { env: {}, execArgv: [] }),
      "a worker that shares the env": () => new Worker("./leaks.mjs", { env: SHARE_ENV }),
      "a worker that evaluates a string": () => new Worker('import("./leaks.mjs")', { eval: true }),
      "a fork with its own env": () => fork("leaks.mjs", { env: {}, execArgv: [] }),
      "a synchronous child": () => execFileSync(process.execPath, ["leaks.mjs"], { env: {} }),
      "a worker that is unreferenced": async () => (await ready()).unref(),
      "a worker that is terminated": async () => (await ready()).terminate(),
      "a worker that is terminated in Atomics.wait": async () => (await ready("blocked")).terminate(),
      "a worker that is terminated while it works": async () => (await ready("busy")).terminate(),
    }[process.argv[2]]();`,
  "tidy.test.mjs": `import { test } from "vitest";\n${LOAD}test("a request", () => free(malloc(60)));`,
  "killed.mjs": `${LOAD}process.kill(process.pid, "SIGKILL");`,
  "server.mjs": `${LOAD}import { createServer } from "node:http";
    const cache = [];
    let requests = 0;
    const server = createServer((request, response) => {
      const body = malloc(5000);
      cache.push(malloc(1000));
      if (cache.length > 20) free(cache.shift());
      if (++requests % 10) free(body);
      response.end("served");
    }).listen(0, "127.0.0.1", () => console.log(server.address().port, process.pid));
    process.on("SIGHUP", () => console.log("reloaded"));`,
  "checks.mjs": `import { watcher } from "keyheap/register";
    import { assertNoLeaks } from "keyheap/testing";
    import { once } from "node:events";
    import { Worker } from "node:worker_threads";
    const worker = new Worker("./jobs.mjs");
    const job = (isTidy) => () => (worker.postMessage(isTidy), once(worker, "message"));
    await job(true)();
    for (const options of [{}, { repeat: 6 }]) {
      await assertNoLeaks(watcher, job(true), options);
      const { report } = await assertNoLeaks(watcher, job(false), options).catch((error) => error);
      console.log(report.groups[0].thread, /\\w+\\.mjs:\\d+/.exec(report.groups[0].site)[0]);
    }
    await worker.terminate();
    try { watcher.dump(); } catch ({ code }) { console.log(code); }`,
  "jobs.mjs": `${LOAD}import { parentPort } from "node:worker_threads";
    parentPort.on("message", (isTidy) => {
      if (typeof isTidy !== "boolean") throw new Error("This message is not the program's.");
      const block = malloc(100);
      parentPort.postMessage(isTidy && free(block));
    });`,
});
const run = (...args: string[]) => node(CLI, "run", ...args);
const leakIn = (place: string) => ({
  code: 1,
  stdout: expect.stringMatching(
    new RegExp(`^${place}:\\d+ ran [\\d,]+ times, and left (59|60) B a run`, "m"),
  ),
});

test.each([
  ["a worker with its own env", "leaks.mjs:2"],
  ["a worker that shares the env", "leaks.mjs:2"],
  ["a worker that evaluates a string", "leaks.mjs:2"],
  ["a fork with its own env", "leaks.mjs:2"],
  ["a synchronous child", "leaks.mjs:2"],
  ["a worker that is unreferenced", "worker.mjs:2"],
  ["a worker that is terminated", "worker.mjs:2"],
  ["a worker that is terminated in Atomics.wait", "worker.mjs:2"],
  ["a worker that is terminated while it works", "worker.mjs:7"],
])("a leak is found in %s", async (way, place) => {
  const outcome = await run("starts.mjs", way);
  expect(outcome).toMatchObject(leakIn(place));
  expect(outcome.stdout).not.toContain("got");
});

test("a command is followed through the launcher that it starts", async () => {
  expect(await run("--", "node", "node_modules/tsx/dist/cli.mjs", "leaks.ts")).toMatchObject(
    leakIn("leaks.ts:4"),
  );
});

test("a test runner's own wasm is not taken for the program's", async () => {
  expect(await run("--", "node", "node_modules/vitest/vitest.mjs", "run")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^No leaks in sql\.js\.$/m),
  });
});

test("a script after -- is still a script, and a command that does not exist is named", async () => {
  expect(await run("--", "leaks.mjs")).toMatchObject(leakIn("leaks.mjs:2"));
  expect(await run("--", "no-such-command")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("no such command"),
  });
});

test("a process that is killed before it can report is named, and does not pass", async () => {
  expect(await run("killed.mjs")).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(
      /NOT_WATCHED: Process \d+ .*killed before it could report.*SIGKILL/,
    ),
  });
});

test("a watcher's checks cover the workers that were started under it", async () => {
  expect(await node("checks.mjs")).toEqual({
    code: 0,
    stdout: "worker 1 jobs.mjs:5\nworker 1 jobs.mjs:5\nNOT_WATCHED\n",
    stderr: "",
  });
});

describe.skipIf(process.platform === "win32")("a server", () => {
  async function startServer(...command: string[]) {
    const { child, ended } = start(CLI, "run", ...command);
    onTestFinished(
      () => void (child.exitCode ?? child.signalCode ?? process.kill(-child.pid, "SIGKILL")),
    );
    const [port, pid] = (await once(child.stdout, "data"))[0].split(" ").map(Number);
    let printed = "";
    child.stdout.on("data", (text) => (printed += text));
    const signal = async (target: number, name: string, last: RegExp) => {
      printed = "";
      process.kill(target, name);
      await vi.waitFor(() => expect(printed).toMatch(last), 20_000);
      return printed;
    };
    const serve = async (requests: number) => {
      while (requests--)
        expect(await (await fetch(`http://127.0.0.1:${port}`)).text()).toBe("served");
    };
    return { child, ended, pid, signal, serve };
  }

  test("with a rare leak and a bounded cache is diagnosed by signal while it serves", async () => {
    const { child, ended, pid, signal, serve } = await startServer("server.mjs");
    await serve(150);
    const first = await signal(child.pid, "SIGUSR2", /Not counted/);
    expect(first).toMatch(
      /^Leaks in sql\.js: 15 live blocks.*server\.mjs:6:\d+ ran 150 times.*bounded +server\.mjs:7:/s,
    );
    await serve(50);
    await sleep(200);
    const second = await signal(pid, "SIGUSR2", /Since the last signal/);
    expect(second).toMatch(/Grown by +Blocks +Site\n\+24\.4 KiB +\+5 +server\.mjs:6:\d+\n$/);
    await signal(child.pid, "SIGHUP", /reloaded/);
    await serve(10);
    child.kill("SIGTERM");
    expect(await ended).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("ran 210 times"),
    });
  });

  test.each(["SIGTERM", "SIGKILL"])("under a shell is not orphaned by %s", async (name) => {
    const { child, ended, pid } = await startServer("--", "sh", "-c", "node server.mjs; exit");
    child.kill(name);
    // The pipes close only once every process that has inherited them has ended.
    const { code } = await ended;
    expect([code, pid > 0]).toEqual([name === "SIGTERM" ? 0 : null, true]);
  });
});
