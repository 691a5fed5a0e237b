// The wrong results of a release that the current source has corrected. This is the only place
// where a difference is excused. Something that worked on a release never belongs here.

import type { Difference } from "./judge.js";

export interface Correction {
  release: string;
  /** What the release did, and why that was wrong. */
  reason: string;
  /** This should be narrow, since it also excuses any fault that looks the same. */
  explains(difference: Difference): boolean;
}

const FIRST_RELEASE: Omit<Correction, "release">[] = [
  {
    reason: "A view of a tracked address could still write to it after its owner had freed it.",
    explains: (difference) =>
      difference.actual.text === "USE_AFTER_FREE" && isViewOfDisposedAddress(difference),
  },
  {
    reason: "A copy had U+FFFD for a stray byte of text, so writing it back changed the bytes.",
    explains: ({ expected, actual }) =>
      actual.text.includes("\\udc") &&
      markStrayBytes(actual.text) === markStrayBytes(expected.text),
  },
  {
    reason:
      "A copy that was written back changed bytes that its values do not tell, such as a bool of 2.",
    explains: ({ step, history }) =>
      step.startsWith("bytesAt(") &&
      history.includes("bytes[index] = ") &&
      history
        .split("\n")
        .slice(-3, -1)
        .some((earlier) => /(= |, )plain\(/.test(earlier)),
  },
  {
    reason: "A type that was defined twice silently missed the keys and blocks of its twin.",
    explains: ({ step, context, expected, actual }) =>
      /\.keys\.(get|take|delete|entries)\(|\.pool\(/.test(step) &&
      (step.includes("enumeration(") || context.includes('struct("Reloaded')) &&
      /^(undefined|false|0|\[\])$/.test(expected.text) &&
      actual.text === "TYPE_MISMATCH",
  },
  {
    reason:
      "A change to a union's copy was lost when it was written back, unless it was to the last member.",
    explains: ({ context, history, actual }) =>
      actual.kind === "returned" &&
      context.includes("union(") &&
      /= (Object\.assign\(|\{ \.\.\.)plain\(/.test(history.split("\n").at(-2)),
  },
  {
    reason: "An option of the wrong type was ignored or taken for true, and is now refused.",
    explains: ({ step, actual }) =>
      /"Odd".*packed: |"Odd", \{ a: u8 \}, \[|(entries\(u16, |dump\(|heap\.alloc\(u16\), )\[\]/.test(
        step,
      ) && actual.text === "INVALID_VALUE",
  },
  {
    reason:
      "When a guest had freed an owner's block, reset took the new block although it refused.",
    explains: ({ step, history }) => {
      const owner = /^\[(\w+)\.alive, /.exec(step)?.[1];
      return history.includes(`.free(${owner}.address)`) && history.includes(`${owner}.reset(`);
    },
  },
];

const SECOND_RELEASE: Omit<Correction, "release">[] = [
  {
    reason: "An owner behind a proxy was refused, although e3294af took it.",
    explains: ({ context, expected }) =>
      /new Proxy\((owned|shared)\d/.test(context) && expected.text === "INVALID_VALUE",
  },
  {
    reason: "Owners of different blocks were deeply equal, which they were not on e3294af.",
    explains: ({ step, actual }) => step.includes("isDeepStrictEqual") && actual.text === "false",
  },
  {
    reason:
      "A child that a guest had moved to another element counted as freed, unlike on e3294af.",
    explains: ({ step, history, expected, actual }) =>
      history.includes(`${/list\d+/.exec(step)?.[0]}.address, 3)`) &&
      /^(USE_AFTER_FREE|DOUBLE_FREE)/.test(expected.text) &&
      actual.kind !== "refused",
  },
  {
    reason:
      "After downcast(Base), assigning the value left the derived fields as they were, unlike on e3294af.",
    explains: ({ history, actual }) => {
      const assigned = /^void \((\w+)\.value = .*(\n.*){0,2}$/m;
      const lastSteps = history.split("\n").slice(-3).join("\n");
      const owner = assigned.exec(lastSteps)?.[1];
      return (
        actual.kind === "returned" && new RegExp(`^${owner} = \\w+\\.downcast`, "m").test(history)
      );
    },
  },
  {
    reason:
      "A tracked address's size was taken for its extent, so views of its neighbours shared its life.",
    explains: (difference) =>
      difference.history.includes("size: 4096") &&
      difference.step.startsWith("++cell") &&
      (difference.actual.text === "USE_AFTER_FREE") === isViewOfDisposedAddress(difference),
  },
  {
    reason: "A record and its tagged or aligned form were refused as two types with one name.",
    explains: ({ history, expected, actual }) =>
      expected.text.startsWith("TYPE_MISMATCH") &&
      /= (tagged|aligned)\(/.test(history) &&
      (actual.kind === "returned" || actual.text === "OUT_OF_BOUNDS"),
  },
  {
    reason: "A union refused a value whose members disagreed, although e3294af took it.",
    explains: ({ context, expected, actual }) =>
      context.includes("union(") && expected.text === "INVALID_VALUE" && actual.kind === "returned",
  },
  {
    reason: "During heap.dispose(), a destructor could not call its block's function pointer.",
    explains: ({ step, history, expected }) =>
      /^rows\(\w+\.dispose/.test(step) &&
      history.includes('"]?.()') &&
      /USE_AFTER_FREE/.test(expected.text),
  },
  {
    reason: "A pointer or a slice refused an owner from allocInGuest.",
    explains: ({ step, expected }) =>
      /\W.*[ [(]allocInGuest\(/.test(step) && expected.text === "TYPE_MISMATCH",
  },
  {
    reason: "A text of more than 4 GiB got a small block, because its size wrapped around.",
    explains: ({ step, actual }) => step.includes(`${2 ** 30 + 2}`) && actual.kind === "refused",
  },
  {
    reason:
      "The view that a pool's each gave outlived the call, in debug mode and for adopted blocks.",
    explains: ({ step, actual }) =>
      step.includes(".each((view) => (last = view))") && actual.text === "USE_AFTER_FREE",
  },
];

export const CORRECTIONS: Correction[] = [
  ...FIRST_RELEASE.map((correction) => ({ release: "e3294af", ...correction })),
  ...SECOND_RELEASE.map((correction) => ({ release: "c81a845", ...correction })),
];

function markStrayBytes(text: string): string {
  return text.replace(/(\\udc[89a-f][0-9a-f]|\ufffd)+/g, "\ufffd");
}

function isViewOfDisposedAddress({ step, history }: Difference): boolean {
  const view = /^\+\+(cell\d+)/.exec(step)?.[1];
  const address = new RegExp(`^${view} = \\w+\\.view\\(i32, (\\w+)\\)`, "m").exec(history)?.[1];
  const owner = new RegExp(`^(\\w+) = \\w+\\.track\\(${address},`, "m").exec(history)?.[1];
  return history.includes(`\n${owner}.dispose()`);
}
