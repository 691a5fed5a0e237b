// The wrong results of a release that the current source has corrected. This is the only place
// where a difference is excused. Something that worked on a release never belongs here.

import type { Difference } from "./judge.js";

export interface Correction {
  /** What the release did, and why that was wrong. */
  reason: string;
  explains(difference: Difference): boolean;
}

export const CORRECTIONS: Correction[] = [
  {
    reason:
      "e3294af let a view of a tracked address read and write it after its owner had freed it.",
    explains: ({ from, step, actual, history }) =>
      from === "e3294af" &&
      actual.text === "USE_AFTER_FREE" &&
      wasTrackedAndDisposed(/^\+\+(cell\d+)/.exec(step)?.[1], history),
  },
  {
    reason:
      "e3294af copied each stray byte of a text as U+FFFD, so that writing the copy back changed the bytes.",
    explains: ({ from, expected, actual }) =>
      from === "e3294af" &&
      actual.text.includes("\\udc") &&
      withOneMarkForStrayBytes(actual.text) === withOneMarkForStrayBytes(expected.text),
  },
  {
    reason:
      "e3294af found no key when it was given a second definition of the type that the key was filed under.",
    explains: ({ from, step, expected, actual }) =>
      from === "e3294af" &&
      /\.keys\.(get|take|delete|entries)\([\w(=> )]*enumeration\(/.test(step) &&
      /^(undefined|false|\[\])$/.test(expected.text) &&
      actual.text === "TYPE_MISMATCH",
  },
];

function withOneMarkForStrayBytes(text: string): string {
  return text.replace(/(\\udc[89a-f][0-9a-f]|\ufffd)+/g, "\ufffd");
}

function wasTrackedAndDisposed(view: string | undefined, history: string): boolean {
  const address = new RegExp(`^${view} = \\w+\\.view\\(i32, (\\w+)\\)`, "m").exec(history)?.[1];
  const owner = new RegExp(`^(\\w+) = \\w+\\.track\\(${address},`, "m").exec(history)?.[1];
  return history.includes(`\n${owner}.dispose()`);
}
