import { jobs } from "./jobs.js";
import { answer } from "./thread.js";

// The browser gives this lock up when the worker has ended, which nothing else reports.
const isHeld = new Promise<void>((resolve) => {
  navigator.locks.request(self.name, () => new Promise(() => resolve()));
});

self.onmessage = async ({ data }) => {
  await isHeld;
  postMessage(answer(jobs, data));
};
