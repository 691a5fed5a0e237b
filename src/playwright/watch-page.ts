import {
  agentScript,
  answerWorkerRequest,
  isMarked,
  WORKER_HEADERS,
} from "../browser/bootstrap.js";
import { PageWatcher } from "../browser/page-watcher.js";
import { AGENT_KEY, type AgentAnswer, type AgentQuestion } from "../browser/protocol.js";
import { AGENT_SOURCE } from "../browser/scripts.generated.js";
import { checkWatchOptions, type WatchOptions } from "../library/watcher.js";
import { checkInteger, fail, refuse } from "../types/error.js";

export interface WatchPageOptions extends WatchOptions {
  /** How many milliseconds a check waits for a worker that is busy. The default is 10,000. */
  timeout?: number;
}

interface Frame {
  url(): string;
  isDetached(): boolean;
  evaluate(expression: string): Promise<unknown>;
}

interface Route {
  request(): { url(): string };
  fulfill(response: { headers: Record<string, string>; body: string }): Promise<void>;
}

/** What is used of Playwright's `Page`. Its own type is in one of three packages, so it is not named. */
export interface WatchedPage {
  addInitScript(script: string): Promise<unknown>;
  route(matches: (url: URL) => boolean, handle: (route: Route) => Promise<void>): Promise<unknown>;
  mainFrame(): Frame;
  frames(): Frame[];
}

const DEFAULT_TIMEOUT = 10_000;

/** Returns undefined if no agent runs in the frame. */
async function askFrame(frame: Frame, question: AgentQuestion): Promise<AgentAnswer[] | undefined> {
  const agent = `globalThis[Symbol.for(${JSON.stringify(AGENT_KEY)})]`;
  // Playwright takes far longer to carry many objects than one string.
  const json = await frame.evaluate(
    `${agent}?.ask(${JSON.stringify(question)}).then(JSON.stringify)`,
  );
  return json === undefined ? undefined : JSON.parse(json as string);
}

/** Puts questions to the agent of each frame of a page. */
class Frames {
  readonly #page: WatchedPage;
  readonly #labels = new WeakMap<Frame, string>();
  #count = 0;

  constructor(page: WatchedPage) {
    this.#page = page;
  }

  async ask(question: AgentQuestion): Promise<AgentAnswer[]> {
    const main = this.#page.mainFrame();
    const answers = await askFrame(main, question);
    // A mark may be set before the first `goto`.
    if (!answers && main.url() !== "about:blank") {
      fail("NOT_WATCHED", "The page was loaded before watchPage. Await watchPage before goto.");
    }
    // A frame that loads lazily has no URL yet, and would never answer.
    const inner = this.#page.frames().filter((frame) => frame !== main && frame.url());
    const others = await Promise.all(inner.map((frame) => this.#askInner(frame, question)));
    return [...(answers ?? []), ...others.flat()];
  }

  async #askInner(frame: Frame, question: AgentQuestion): Promise<AgentAnswer[]> {
    const label = this.#labels.get(frame) ?? `frame ${++this.#count}`;
    this.#labels.set(frame, label);
    try {
      return ((await askFrame(frame, question)) ?? []).map((answer) => ({
        ...answer,
        thread: answer.thread === "page" ? label : `${label}, ${answer.thread}`,
      }));
    } catch (error) {
      const failure = `${label} could not be asked: ${(error as Error).message}`;
      return frame.isDetached() ? [] : [{ thread: label, failure }];
    }
  }
}

/**
 * Watches the wasm libraries of a page, its frames and its workers, with no change to the application.
 * Await it before `page.goto`. The result has async `mark`, `dump`, `snapshot` and `report`, and
 * `assertNoLeaks` takes it.
 */
export async function watchPage(
  page: WatchedPage,
  options: WatchPageOptions = {},
): Promise<PageWatcher> {
  if (typeof page?.mainFrame !== "function" || typeof page.addInitScript !== "function") {
    refuse("The first argument of watchPage", "a page of Playwright", page);
  }
  checkWatchOptions(options, "watchPage", "timeout");
  const { timeout = DEFAULT_TIMEOUT, ...watchOptions } = options;
  const patience = checkInteger(timeout, "timeout", 1, 2 ** 31 - 1);

  await page.addInitScript(
    agentScript(AGENT_SOURCE, { options: watchOptions, hostStartsWorkers: true }),
  );
  await page.route(
    ({ pathname, search }) => isMarked(pathname + search),
    (route) => {
      const [url] = route.request().url().split("#");
      return route.fulfill({
        headers: WORKER_HEADERS,
        body: answerWorkerRequest(url, AGENT_SOURCE, watchOptions),
      });
    },
  );
  return new PageWatcher(new Frames(page), { patience });
}
