import { scenarios } from "./scenarios.js";
import { type Spawn, withThreads } from "./thread.js";

const spawn: Spawn = (onReply) => {
  const name = crypto.randomUUID();
  const worker = new Worker("/worker.js", { name });
  worker.onmessage = ({ data }) => onReply(data);
  worker.onerror = ({ message }) => onReply({ error: message });
  return {
    send: (request) => worker.postMessage(request),
    kill() {
      worker.terminate();
      return navigator.locks.request(name, () => {});
    },
  };
};

Object.assign(globalThis, {
  play: (name: keyof typeof scenarios, options: never) =>
    withThreads<unknown>(spawn, (start) => scenarios[name](start, options)),
});
