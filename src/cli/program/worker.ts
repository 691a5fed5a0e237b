// Runs in a worker, and answers the watcher in its parent.

import { onCall } from "../../library/recorder.js";
import type { ThreadedLibrary } from "../../library/threads.js";
import { Watcher, type WatchOptions } from "../../library/watcher.js";
import {
  Channel,
  type Link,
  type LinkAnswer,
  type Notice,
  Word,
  type WorkerQuestion,
  type WorkerReply,
} from "../../library/workers/link.js";
import type { RunSettings } from "../protocol.js";
import { RunThread } from "./thread.js";

/** How long a worker that is blocked in `Atomics.wait` takes to notice a question. */
const WAIT_SLICE_MILLISECONDS = 50;

export function serveParent({ channel: name, words, options, run, threaded }: Link): void {
  let isInUse = false;
  const onUse = (): void => {
    if (isInUse) return;
    isInUse = true;
    Atomics.store(words, Word.IsInUse, 1);
    onCall(poll);
  };
  const sharedByParent = (): ThreadedLibrary[] => {
    poll();
    return threaded;
  };
  const thread =
    run === undefined ? undefined : new RunThread(run as RunSettings, onUse, sharedByParent);
  const watcher =
    thread?.watcher ??
    new Watcher(options as WatchOptions, { onLibrary: onUse, onWorker: onUse, sharedByParent });
  /** This thread's marks, by the parent's. A mark from before it started has none. */
  const marks = new Map<number | undefined, number>();

  const answer = (question: WorkerQuestion): LinkAnswer => {
    if (thread) return thread.answer();
    if (question.kind === "end") return {};
    const since = marks.get(question.since);
    try {
      return question.kind === "report"
        ? { report: watcher.reportIfAny({ since }) }
        : { snapshot: watcher.snapshotIfAny({ since, bytes: question.bytes }) };
    } catch (error) {
      return { notWatched: (error as Error).message };
    }
  };
  let replies = 0;
  const reply = (to: number, work: () => LinkAnswer): void => {
    Atomics.store(words, Word.Answered, -1);
    channel.send({ ...work(), to });
    Atomics.store(words, Word.Answered, ++replies);
    Atomics.notify(words, Word.Answered);
  };
  const channel = new Channel<WorkerReply, (WorkerQuestion | Notice) & { id: number }>(
    name,
    (question) => {
      if (question.kind === "mark") marks.set(question.mark, watcher.mark());
      else if (question.kind === "threaded") threaded.push(question.library);
      else reply(question.id, () => answer(question));
    },
  );
  Atomics.store(words, Word.IsListening, 1);
  Atomics.notify(words, Word.IsListening);
  let seen = 0;
  function poll(): void {
    const asked = Atomics.load(words, Word.Asked);
    if (asked === seen) return;
    seen = asked;
    channel.drain();
  }

  pollWhileWaiting(() => isInUse, poll);
  if (thread) thread.onEnd(() => isInUse && reply(0, () => thread.answer()));
  else process.on("exit", () => reply(0, () => ({})));
}

/** A pool such as Piscina blocks its idle workers in `Atomics.wait`, where no message reaches them. */
function pollWhileWaiting(isNeeded: () => boolean, poll: () => void): void {
  const wait = Atomics.wait as (
    array: Int32Array,
    index: number,
    value: number,
    timeout?: number,
  ) => string;
  const { now } = Date;
  const slicedWait: typeof wait = (array, index, value, timeout) => {
    if (!isNeeded()) return wait(array, index, value, timeout);
    const deadline =
      now() + (Number.isNaN(Number(timeout)) ? Number.POSITIVE_INFINITY : Number(timeout));
    for (let isFirst = true; ; isFirst = false) {
      const left = deadline - now();
      const outcome = wait(array, index, value, Math.min(left, WAIT_SLICE_MILLISECONDS));
      // A value that changed between two slices would have come with a notification.
      if (outcome !== "timed-out") return isFirst ? outcome : "ok";
      if (left <= WAIT_SLICE_MILLISECONDS) return outcome;
      poll();
    }
  };
  Reflect.set(Atomics, "wait", slicedWait);
}
