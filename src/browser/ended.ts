// Answers for the workers that have ended, from what they said last.

import { select } from "../report/select.js";
import { finish } from "../report/steps.js";
import type { AgentAnswer, AgentQuestion, Farewell } from "./protocol.js";

/** An application may start a worker for each job. Those that found a fault are kept longest. */
const MOST_KEPT = 32;

interface Ended extends AgentAnswer {
  value?: Farewell;
  /** The newest mark when it ended. */
  lastMark: number;
}

function recall(
  { lastMark, ...answer }: Ended,
  { kind, mark, isLive }: AgentQuestion,
): AgentAnswer[] {
  const { thread, value: farewell } = answer;
  const isWanted = kind === "report" || kind === "farewell" || (kind === "snapshot" && !isLive);
  if (!isWanted || (mark !== undefined && mark > lastMark)) return [];
  if (!farewell || kind === "farewell") return [answer];
  if (kind === "report") {
    return [{ thread, value: mark === lastMark ? farewell.sinceMark : farewell.report }];
  }
  const { snapshot, marks } = farewell;
  const since = marks.get(mark as number) ?? -1;
  const blocks = finish(select(snapshot.blocks, ({ stamp }) => stamp > since));
  return [{ thread, value: { ...snapshot, blocks } }];
}

export class EndedWorkers {
  readonly #ended: Ended[] = [];
  /** Resolves when every farewell that is on its way has come. */
  #arrivals: Promise<unknown> = Promise.resolve();

  add(farewells: Promise<AgentAnswer[]>, lastMark: number): void {
    const keep = (answers: AgentAnswer[]): void => {
      for (const answer of answers) this.#ended.push({ ...answer, lastMark } as Ended);
      while (this.#ended.length > MOST_KEPT) {
        const harmless = this.#ended.findIndex(({ value }) => value?.report.verdict === "clean");
        this.#ended.splice(Math.max(harmless, 0), 1);
      }
    };
    this.#arrivals = this.#arrivals.then(() => farewells).then(keep);
  }

  async ask(question: AgentQuestion): Promise<AgentAnswer[]> {
    await this.#arrivals;
    return this.askNow(question);
  }

  /** Leaves out the farewells that are still on their way. */
  askNow(question: AgentQuestion): AgentAnswer[] {
    return this.#ended.flatMap((ended) => recall(ended, question));
  }
}
